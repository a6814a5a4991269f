"""Made-up rhythms and artefacts, since the recordings hold few wearers with ventricular ones.

Beats are real medians, real ectopic beats or sums of bells, laid out in random rhythms. The same
shapes appear in fast rhythms that are not ventricular, so that speed alone teaches nothing.
"""

from dataclasses import dataclass

import numpy as np

from benchmarks.rhythm.strips import EITHER, QUIVER, RATE_HZ, RUN, Strip
from pipelines.signals import Floats

LENGTH = 8 * RATE_HZ + 24
TIMES_S = np.arange(LENGTH) / RATE_HZ
_AROUND_S = np.arange(-0.32, 0.64, 1 / RATE_HZ)


@dataclass(frozen=True)
class Shape:
    times_s: Floats  # from the R peak
    leads: Floats
    rr_s: float  # the interval that its P and T waves belong to

    def add_to(self, leads: Floats, at_s: float, rr_s: float, gain: Floats) -> None:
        complex_s = np.clip(self.times_s, -0.08, 0.08)
        squeeze = np.clip(rr_s / self.rr_s, 0.3, 1.3) ** 0.6
        times_s = at_s + complex_s + (self.times_s - complex_s) * squeeze
        for lead, shape, factor in zip(leads, self.leads, gain, strict=True):
            lead += factor * np.interp(TIMES_S, times_s, shape, 0, 0)


def _shape(times_s: Floats, leads: Floats, rr_s: float) -> Shape:
    leads = leads - np.linspace(leads[:, 0], leads[:, -1], leads.shape[1]).T
    return Shape(times_s, leads / (np.ptp(leads, axis=1, keepdims=True) + 1e-6), rr_s)


def _cut(strip: Strip, beats_s: Floats, before_s: float, after_s: float) -> tuple[Floats, Floats]:
    offsets = np.arange(-round(before_s * RATE_HZ), round(after_s * RATE_HZ))
    rows = np.round(beats_s * RATE_HZ).astype(int)[:, None] + offsets
    beats = strip.leads.take(rows, axis=1, mode="clip").astype(float)
    return offsets / RATE_HZ, beats - beats.mean(axis=2, keepdims=True)


def usual_shape(strip: Strip) -> Shape | None:
    if len(strip.usual_s) < 6:
        return None
    rr_s = float(np.clip(np.median(np.diff(strip.usual_s)), 0.35, 1.0))
    times_s, beats = _cut(strip, strip.usual_s[:80], 0.33 * rr_s, 0.64 * rr_s)
    median = np.median(beats, axis=1)
    unlike = np.median(np.std(beats - median[:, None], axis=2), axis=1)
    return _shape(times_s, median, rr_s) if all(unlike < 0.6 * median.std(axis=1)) else None


def ectopic_shapes(strip: Strip, rng: np.random.Generator) -> list[Shape]:
    if len(strip.ectopic_s) < 2:
        return []
    times_s, beats = _cut(strip, rng.choice(strip.ectopic_s, 12), 0.12, 0.44)
    return [_shape(times_s, beat, 0.6) for beat in beats.swapaxes(0, 1)]


def _bell(at_s: float, width_s: float) -> Floats:
    return np.exp(-0.5 * ((_AROUND_S - at_s) / width_s) ** 2)


def narrow_shape(rng: np.random.Generator) -> Shape:
    u = rng.uniform
    width_s, t_s = u(0.007, 0.017), u(0.22, 0.32)
    leads = [
        u(0, 0.2) * _bell(-u(0.14, 0.2), 0.025)
        - u(0, 0.2) * _bell(-2.5 * width_s, width_s)
        + _bell(0, width_s)
        - u(0, 1) ** 2 * _bell(2.5 * width_s, width_s)
        + u(-0.2, 0.55) * _bell(t_s, u(0.035, 0.07))
        for _ in range(2)
    ]
    return _shape(_AROUND_S, np.array(leads), 0.85)


def wide_shape(rng: np.random.Generator) -> Shape:
    u = rng.uniform
    width_s, t_s = u(0.022, 0.05), u(0.2, 0.3)
    leads = [
        _bell(u(-0.02, 0.02), width_s * u(0.7, 1.1))
        + u(-0.7, 0.7) * _bell(u(0.03, 0.07), u(0.012, 0.035))
        + u(-0.35, 0.3) * _bell(-u(0.03, 0.07), u(0.01, 0.03))
        - u(0, 0.3) * _bell(0.6 * t_s, 0.05)
        - u(0.15, 0.65) * _bell(t_s, u(0.045, 0.08))
        for _ in range(2)
    ]
    return _shape(_AROUND_S, np.array(leads), 0.6)


def widened(shape: Shape, rng: np.random.Generator) -> Shape:
    """Another wearer's beat, slower and without its P wave: a focus near the normal pathway."""
    keep = (shape.times_s > -0.09) & (shape.times_s < 0.4)
    times_s = shape.times_s[keep]
    times_s = times_s + np.clip(times_s, -0.06, 0.06) * rng.uniform(0.4, 1.2)
    return _shape(times_s, shape.leads[:, keep], shape.rr_s)


def _drift(rng: np.random.Generator, knots: int) -> Floats:
    return np.interp(TIMES_S, np.linspace(0, TIMES_S[-1], knots), rng.normal(size=knots))


def oscillation(rng: np.random.Generator, hz: float, disorder: float) -> Floats:
    """From a pure sine (disorder 0) to coarse fibrillation (1)."""
    phase = 2 * np.pi * np.cumsum(hz * (1 + 0.15 * disorder * _drift(rng, 25))) / RATE_HZ
    leads = []
    for _ in range(2):
        own = phase + rng.uniform(0, 6.3) + 0.6 * disorder * _drift(rng, 20)
        wave = np.sin(own) + disorder * rng.uniform(0, 0.4) * np.sin(2 * own + rng.uniform(0, 6.3))
        leads.append(wave * np.exp(0.4 * disorder * _drift(rng, 12)))
    return np.array(leads)


def artefact(rng: np.random.Generator) -> Floats:
    """Tremor, tapping, electrode pops or hiss, with a standard deviation of 1."""
    kind = rng.random()
    if kind < 0.35:
        leads = oscillation(rng, rng.uniform(1.5, 9), rng.uniform(0.5, 2))
    elif kind < 0.6:
        jumps = rng.normal(size=(2, LENGTH)) * (rng.random(LENGTH) < rng.uniform(0.005, 0.04))
        decay = np.exp(-TIMES_S[:150] / rng.uniform(0.03, 0.5))
        decay *= 1 - np.exp(-TIMES_S[:150] / rng.uniform(0.002, 0.05))
        leads = np.array([np.convolve(row, decay)[:LENGTH] for row in jumps])
    else:
        spectrum = np.fft.rfft(rng.normal(size=(2, LENGTH)))
        leads = np.fft.irfft(spectrum / np.arange(4, LENGTH // 2 + 5) ** rng.uniform(0, 1.5))
    if rng.random() < 0.4:  # the electrode that both leads share
        leads[1] = leads[0] * rng.choice([-1, 1])
    scaled: Floats = leads / (leads.std() + 1e-9)
    return scaled


def rhythm(rng: np.random.Generator, usual: Shape, ectopic: Shape) -> tuple[Floats, Floats]:
    """Leads and targets of a usual rhythm that something interrupts."""
    leads, targets = np.zeros((2, 2, LENGTH))
    event = rng.choice(
        ["none", "atrial run", "run", "fibrillation", "standstill"], p=[0.2, 0.17, 0.47, 0.12, 0.04]
    )
    usual_s = 60 / (rng.uniform(25, 210) if event == "none" else rng.uniform(50, 125))
    unrest = rng.choice([0.02, 0.18], p=[0.75, 0.25])
    ectopy = rng.choice([0, 0.15, 0.7], p=[0.6, 0.25, 0.15]) * (usual_s > 0.45)
    gain = rng.choice([-1, 1], 2) * np.exp(rng.normal(0.25, 0.45, 2))
    event_s = rng.uniform(-2, 6.5) if event != "none" else np.inf

    def usual_beats(time_s: float, until_s: float) -> float:
        while True:
            usual.add_to(leads, time_s, usual_s, rng.normal(1, 0.05, 2))
            if time_s + usual_s > until_s:
                return time_s
            if rng.random() < ectopy and time_s + 2.5 * usual_s < until_s:
                for _ in range(1 + (rng.random() < 0.25)):
                    time_s += max(0.33, usual_s * rng.uniform(0.55, 0.75))
                    ectopic.add_to(leads, time_s, 0.6, gain)
                time_s += 0.35 * usual_s
            time_s += max(0.27, usual_s * rng.normal(1, unrest))

    time_s = usual_beats(-rng.uniform(2, 4), min(event_s, 9))
    if event in ("run", "atrial run"):
        slow = event == "run" and rng.random() < 0.15
        rr_s = 60 / (rng.uniform(60, 100) if slow else rng.triangular(100, 135, 250))
        beats = rng.integers(3, 9) if slow or rng.random() < 0.7 else 40
        steps_s = rr_s * np.exp(rng.normal(0, rng.uniform(0.01, 0.16), beats))
        times_s = time_s + max(0, usual_s * rng.uniform(0.5, 0.9) - rr_s) + np.cumsum(steps_s)
        shape, factor = (ectopic, gain) if event == "run" else (usual, np.ones(2))
        change = rng.uniform(0.03, 0.25 if event == "run" else 0.1)
        for at_s in times_s[times_s < 9]:
            shape.add_to(leads, at_s, rr_s, factor * rng.normal(1, change, 2))
        if event == "run":
            inside = (times_s[0] - 0.1 <= TIMES_S) & (times_s[-1] + 0.3 > TIMES_S)
            targets[:, inside] = np.array(EITHER if rr_s < 0.3 else RUN)[:, None]
        time_s = times_s[-1] + rng.uniform(0.8, 1.6) * usual_s
    elif event == "fibrillation":
        start_s = time_s + rng.uniform(0.2, 0.6)
        time_s = start_s + rng.uniform(3, 25)
        envelope = np.clip(np.minimum(TIMES_S - start_s, time_s - 0.6 - TIMES_S) / 0.1, 0, 1)
        wave = oscillation(rng, rng.uniform(3.4, 7.5), max(0, rng.uniform(-0.3, 1.3)))
        leads += wave * envelope * rng.uniform(0.1, 0.8, (2, 1))
        targets[:, envelope > 0] = np.array(QUIVER)[:, None]
    else:
        time_s += 20
    if time_s < 9:
        usual_beats(time_s, 9)
    return leads, targets
