"""Made-up hearts, for the shapes and rhythms of which the recordings have too few."""

import numpy as np
from numpy.random import Generator

from benchmarks.beats.corpus import NORMAL, RATE_HZ, SUPRAVENTRICULAR, VENTRICULAR, Record, smooth
from pipelines.signals import Floats

DURATION_S = 36
LEADS = 2
_REACH = RATE_HZ  # samples either side of the R peak
_T = np.arange(-_REACH, _REACH) / RATE_HZ


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def _bump(centre_s: float, sigma_s: float) -> Floats:
    return np.exp(-0.5 * ((_T - centre_s) / sigma_s) ** 2)


def _complex(rng: Generator, wide: bool, rr_s: float, ectopic: bool = False) -> Floats:
    """A QRS complex of height 1 with its T wave."""
    sigma = rng.uniform(0.015, 0.04 if ectopic else 0.03) if wide else rng.uniform(0.006, 0.015)
    qrs = _bump(0, sigma) - rng.uniform(0, 0.3) * _bump(-rng.uniform(1.8, 3.2) * sigma, sigma * 0.8)
    qrs -= rng.random() ** 2 * _bump(rng.uniform(1.8, 3.2) * sigma, sigma * rng.uniform(0.7, 1.4))
    if rng.random() < (0.5 if wide else 0.15):
        notch_s = rng.choice([-1, 1]) * rng.uniform(0.025, 0.06)
        qrs += rng.uniform(-0.6, 0.7) * _bump(notch_s, rng.uniform(0.008, 0.02))
    pace = np.sqrt(min(rr_s, 1.3))
    t_peak_s = rng.uniform(0.2, 0.33) * pace + (0.04 if wide else 0)
    t_sigma = rng.uniform(0.035, 0.075) * pace
    t_height = -rng.uniform(0.15, 0.7) if wide else log_uniform(rng, 0.08, 0.9)
    t_height *= -1 if not wide and rng.random() < 0.35 else 1
    t_wave = np.where(t_peak_s > _T, _bump(t_peak_s, t_sigma * rng.uniform(1, 1.5)), 0)
    t_wave += np.where(t_peak_s <= _T, _bump(t_peak_s, t_sigma), 0)
    segment = rng.normal(0, 0.07) * _bump(t_peak_s / 2, t_peak_s / 4)
    shape: Floats = qrs / np.abs(qrs).max() + t_height * t_wave + segment
    return shape


def _pacing_spike(rng: Generator, at_s: float, height: float) -> Floats:
    """As a monitor's filters leave it: widened, perhaps with a second phase and a slow tail."""
    sigma = log_uniform(rng, 0.002, 0.009)
    spike = _bump(at_s, sigma) - rng.random() ** 2 * _bump(at_s + rng.uniform(2, 4) * sigma, sigma)
    tail = np.exp(-np.abs(_T - at_s) / rng.uniform(0.02, 0.1)) * (at_s < _T)
    shape: Floats = (spike - rng.uniform(-0.1, 0.3) * tail) * height
    return shape if rng.random() < 0.5 else -shape


def _paced_onset(rng: Generator, shape: Floats) -> Floats:
    """The complex moved to follow a spike that is part of its upstroke. MIT-BIH marks that."""
    joined = np.roll(shape, round(rng.uniform(0.03, 0.085) * RATE_HZ))
    sigma = rng.uniform(0.004, 0.01)
    shoulder = rng.uniform(0.1, 0.6) * _bump(3 * sigma, 3 * sigma)
    onset = (_bump(0, sigma) + shoulder) * log_uniform(rng, 0.5, 2.5) * rng.choice([-1, 1])
    return np.asarray(joined + onset)


def paced_copy(record: Record, rng: Generator) -> Record:
    """A stretch of a real heart, with an atrial pacemaker's spike before each normal beat."""
    start = int(rng.integers(max(1, record.leads.shape[1] - DURATION_S * RATE_HZ)))
    leads = record.leads[:LEADS, start : start + DURATION_S * RATE_HZ]
    beats_s = record.beats_s - start / RATE_HZ
    inside = (beats_s > 0) & (beats_s < DURATION_S)
    spikes = np.zeros((len(leads), leads.shape[1] + _REACH))
    lead_s = rng.uniform(0.16, 0.32)
    for lead, height in zip(spikes, record.heights, strict=False):
        spike = 0.7 * height * _pacing_spike(rng, -lead_s, log_uniform(rng, 0.3, 6))
        rested = np.diff(beats_s, prepend=-np.inf) > 0.35 + lead_s
        for time_s in beats_s[inside & rested & (record.kinds <= NORMAL)]:
            _add(lead, spike * rng.uniform(0.85, 1.15), time_s)
    unsure = [(first - start / RATE_HZ, last - start / RATE_HZ) for first, last in record.unsure]
    paced = leads + smooth(spikes[:, _REACH:])
    return Record("paced", paced, beats_s[inside], record.kinds[inside], unsure, record.clean)


def _rhythm(rng: Generator, rr_s: float, irregular: bool) -> list[tuple[float, int]]:
    ectopy = rng.choice([0, 0, 0.08, 0.25, 1]) if 0.45 < rr_s < 1.6 else 0
    ventricular_share = rng.choice([0, 0.7, 1, 1])
    swing, breath_hz = rng.uniform(0, 0.08), rng.uniform(0.1, 0.4)
    beats, now_s = [], rng.uniform(0, rr_s)
    while now_s < DURATION_S:
        beats.append((now_s, NORMAL))
        step_s = rr_s * (1 + swing * np.sin(2 * np.pi * breath_hz * now_s) + rng.normal(0, 0.01))
        if irregular:
            step_s = max(0.27, rr_s * rng.lognormal(0, 0.25))
        if rng.random() < ectopy:
            kind = (
                VENTRICULAR if irregular or rng.random() < ventricular_share else SUPRAVENTRICULAR
            )
            early_s = max(0.3, rr_s * rng.uniform(0.45, 0.92 if kind == VENTRICULAR else 0.8))
            run = rng.choice([1, 2, int(rng.integers(3, 25))], p=[0.8, 0.12, 0.08])
            run_rr_s = rng.uniform(0.27, 0.55)
            beats += [(now_s + early_s + n * run_rr_s, kind) for n in range(run)]
            pause_s = 2 * rr_s - early_s if kind == VENTRICULAR else rr_s * rng.uniform(1, 1.2)
            if run == 1 and kind == VENTRICULAR and rr_s - early_s > 0.35 and rng.random() < 0.4:
                pause_s = rr_s - early_s + 0.03  # interpolated
            now_s, step_s = beats[-1][0], pause_s
        now_s += step_s
    return [beat for beat in beats if beat[0] < DURATION_S]


def _add(lead: Floats, shape: Floats, time_s: float) -> None:
    start = round(time_s * RATE_HZ)
    lead[start : start + len(shape)] += shape[: max(0, len(lead) - start)]


def synthetic_record(rng: Generator) -> Record:
    rr_s = 60 / (log_uniform(rng, 20, 250) if rng.random() < 0.5 else rng.uniform(50, 120))
    irregular = rng.random() < 0.2 and rr_s > 0.35
    paced = rng.random() < 0.2 and rr_s > 0.5
    wide = paced or rng.random() < 0.18
    beats = _rhythm(rng, rr_s, irregular)
    if wide and rr_s < 0.42:
        beats = [(time_s, VENTRICULAR) for time_s, _ in beats]
    # The atria may go on while the ventricles miss beats, or stand still.
    atrial_s = [time_s for time_s, kind in beats if kind != VENTRICULAR]
    if rr_s > 1.2 and rng.random() < 0.5:
        atrial_s = list(np.arange(0, DURATION_S, rng.uniform(0.55, 1)))
    if (fault := rng.random()) < 0.25:
        start_s = rng.uniform(6, 28)
        end_s = start_s + log_uniform(rng, 2, 30)
        beats = [beat for beat in beats if not start_s < beat[0] < end_s]
        if fault < 0.1:
            atrial_s = [time_s for time_s in atrial_s if not start_s < time_s < end_s]
    elif fault < 0.32:
        beats = [beat for beat in beats if rng.random() < 0.75]
    pr_s = rng.uniform(0.13, 0.24) * min(1, np.sqrt(rr_s / 0.7))
    foci = rng.integers(0, rng.integers(1, 4), len(beats))
    spikes_s = [-rng.uniform(0.06, 0.12), -rng.uniform(0.2, 0.33)][: rng.integers(1, 3)]
    joined = paced and rng.random() < 0.35
    wavelet_hz = rng.uniform(4, 7.5)

    times_s = np.arange(-_REACH, DURATION_S * RATE_HZ) / RATE_HZ
    leads = np.zeros((LEADS, len(times_s)))
    for lead in leads:
        usual = _complex(rng, wide, rr_s, ectopic=rr_s < 0.42)
        if joined:
            usual = _paced_onset(rng, usual)
        for spike_s in spikes_s[joined:] if paced else []:
            usual += _pacing_spike(rng, spike_s, log_uniform(rng, 0.3, 6))
        ectopic = [
            _complex(rng, True, 0.6, True) * rng.choice([-1, 1]) * log_uniform(rng, 0.5, 2.8)
            for _ in range(3)
        ]
        breathing = rng.uniform(0, 0.25) * np.sin(rng.uniform(1, 2.5) * times_s)
        for (time_s, kind), focus in zip(beats, foci, strict=True):
            odd = kind == VENTRICULAR and rr_s >= 0.42
            gain = 1 + breathing[round(time_s * RATE_HZ)] + rng.normal(0, 0.03)
            _add(lead, gain * (ectopic[focus] if odd else usual), time_s)
        if irregular:
            phase = 2 * np.pi * np.cumsum(wavelet_hz + rng.normal(0, 6, len(lead))) / RATE_HZ
            lead += log_uniform(rng, 0.01, 0.14) * (np.sin(phase) + 0.35 * np.sin(2 * phase))
        else:
            p_sigma = rng.uniform(0.016, 0.032)
            p_wave = _bump(-pr_s, p_sigma) - rng.random() ** 3 * _bump(0.045 - pr_s, p_sigma)
            p_wave *= log_uniform(rng, 0.04, 0.3) * rng.choice([-1, 1, 1])
            for time_s in atrial_s:
                _add(lead, p_wave, time_s)
        lead += rng.normal(0, log_uniform(rng, 0.001, 0.03), len(lead))
    beats_s = np.array([round(time_s * RATE_HZ) / RATE_HZ for time_s, _ in beats])
    kinds = np.array([kind for _, kind in beats], np.int64)
    record = Record("synthetic", smooth(leads[:, _REACH:]), beats_s, kinds, clean=True)
    record.heights = np.full(LEADS, 1.2)
    return record
