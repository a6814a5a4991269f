"""Draws fitting examples: stretches of ECG, distorted and buried in noise, with their targets."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage, signal

from benchmarks.beats import artefacts
from benchmarks.beats.corpus import NORMAL, RATE_HZ, UNLABELLED, Kinds, Record
from benchmarks.beats.synthetic import log_uniform
from pipelines.ecg.conditioning import (
    FRAME,
    FRAME_RATE_HZ,
    HUM_FILTER_DELAY,
    SUBCOUNTS,
    WORK_RATE_HZ,
    BandFilter,
    Leveller,
    Singles,
)
from pipelines.signals import Floats

FRAMES = 12 * FRAME_RATE_HZ
LENGTH = FRAMES * FRAME
_TIMES_S = np.arange(LENGTH) / WORK_RATE_HZ
# The moment of the recording that each frame of the filtered signal is centred on.
_FRAME_TIMES_S = (np.arange(FRAMES) * FRAME + (FRAME - 1) / 2 - HUM_FILTER_DELAY) / WORK_RATE_HZ


@dataclass
class Example:
    inputs: Singles  # (lead, sample, 2)
    beat: Floats  # each beat's weight of 1, shared between the two nearest frames
    sure: NDArray[np.bool_]  # the frames where `beat` is known
    kind: Kinds
    noise: Floats  # (lead, frame): the logarithm of its RMS over the usual height, or NaN


def _stretch(leads: Singles, start_s: float, speed: float) -> Floats:
    places = np.clip((start_s + _TIMES_S * speed) * RATE_HZ, 0, leads.shape[1] - 1.01)
    whole = places.astype(np.intp)
    before = leads[:, whole]
    return np.asarray(before + (places - whole) * (leads[:, whole + 1] - before), np.float64)


class Examples:
    def __init__(
        self,
        groups: list[tuple[float, list[Record]]],
        noises: dict[str, Singles],
        recorded_artefacts: list[Floats],
        rng: Generator,
    ) -> None:
        """`groups` pairs each set of records with its share of the examples."""
        self._groups, self._noises, self._rng = groups, noises, rng
        self._artefacts = recorded_artefacts

    def draw(self, leads: int) -> Example:
        rng = self._rng
        record = self._record(leads)
        speed = log_uniform(rng, 0.75, 1.35) if rng.random() < 0.7 else 1.0
        start_s = self._start_s(record, speed)
        heart = self._heart(record, leads, start_s, speed)
        beats_s = (record.beats_s - start_s) / speed
        shown = np.ones(LENGTH)
        if (fate := rng.random()) < 0.1:
            shown[:] = 0
        elif fate < 0.17:
            shown = self._pause(beats_s)
        heart *= shown
        alive = np.interp(beats_s, _TIMES_S, shown, 0, 0) > 0.5
        noise = self._noise(leads, always=fate < 0.14)
        if not record.clean and fate >= 0.17 and rng.random() < 0.4:
            noise *= 0.05  # it has enough of its own
        if rng.random() < 0.07:
            noise += self._jolt(leads)
        if leads > 1 and rng.random() < 0.15:
            heart[0] = 0
            noise[0] *= rng.choice([0, 1, 10])
        unsure = np.zeros(LENGTH, bool)
        if rng.random() < 0.14:
            hidden, unsure = self._interrupt(heart, noise)
            alive &= np.interp(beats_s, _TIMES_S, hidden) < 0.5
        mixed = heart + noise
        mixed -= mixed[:, :1]
        if rng.random() < 0.06:
            alive &= ~self._freeze(mixed, beats_s)
        self._damage(mixed)
        counts = SUBCOUNTS * log_uniform(rng, 25, 3000)  # in a QRS complex
        band = BandFilter(2 * leads).feed(np.rint(np.r_[mixed, noise - noise[:, :1]] * counts))
        inputs, usual = self._level(band[:leads], counts)

        power = (band[leads:] ** 2).reshape(leads, FRAMES, FRAME).mean(axis=2)
        rms = np.sqrt(np.abs(ndimage.uniform_filter1d(power, 9)))
        noise_target = np.log(rms / usual + 0.015)
        if not record.clean and shown.any():
            noise_target[rms < 0.08 * counts] = np.nan
        moments_s = start_s + _FRAME_TIMES_S * speed
        sure = moments_s < record.duration_s - 0.1
        for first_s, last_s in record.unsure:
            sure &= (moments_s < first_s) | (moments_s > last_s)
        sure |= not shown.any()
        sure &= np.interp(_FRAME_TIMES_S, _TIMES_S, unsure) == 0
        beat, kind = _targets(beats_s[alive], record.kinds[alive])
        return Example(inputs, beat, sure, kind, noise_target)

    def _record(self, leads: int) -> Record:
        shares = np.cumsum([share for share, _ in self._groups])
        while True:
            _, records = self._groups[np.searchsorted(shares, self._rng.random() * shares[-1])]
            record: Record = records[int(self._rng.integers(len(records)))]
            if len(record.leads) >= leads:
                return record

    def _start_s(self, record: Record, speed: float) -> float:
        latest_s = max(0.5, record.duration_s - _TIMES_S[-1] * speed)
        odd_s = record.beats_s[record.kinds > NORMAL]
        if len(odd_s) > 5 and self._rng.random() < 0.3:
            return float(np.clip(self._rng.choice(odd_s) - self._rng.uniform(3, 9), 0, latest_s))
        return float(self._rng.uniform(0, latest_s))

    def _heart(self, record: Record, leads: int, start_s: float, speed: float) -> Floats:
        """Leads of height about 1, seen from new angles and through other amplifiers."""
        rng = self._rng
        every = _stretch(record.leads, start_s, speed) / record.heights[:, None]
        order = rng.permutation(len(every)) if rng.random() < 0.7 else np.arange(len(every))
        heart: Floats = every[order[:leads]]
        if len(every) > 1 and rng.random() < 0.35:
            heart += rng.uniform(-0.7, 0.7, (leads, 1)) * every[np.roll(order, -1)[:leads]]
        heart -= heart.mean(axis=1, keepdims=True)
        if rng.random() < 0.15:
            pole = np.exp(-2 * np.pi * log_uniform(rng, 0.5, 5) / WORK_RATE_HZ)
            heart = signal.lfilter([1, -1], [1, -pole], heart)
        if rng.random() < 0.15:
            heart = ndimage.gaussian_filter1d(heart, rng.uniform(0.4, 1))
        if rng.random() < 0.2:
            knots_s = np.sort(rng.uniform(0, _TIMES_S[-1], 4))
            heart *= np.exp(np.interp(_TIMES_S, knots_s, rng.normal(0, 0.6, 4)))
        return heart * (2 * rng.integers(0, 2, (leads, 1)) - 1)

    def _pause(self, beats_s: Floats) -> Floats:
        """1 where the heart beats, 0 in a pause that starts and ends between two beats."""
        between_s = beats_s[:-1] + 0.65 * np.diff(beats_s)
        between_s = between_s[(between_s > 0) & (between_s < _TIMES_S[-1])]
        if not len(between_s):
            return np.ones(LENGTH)
        start_s, end_s = np.sort(self._rng.choice(between_s, 2))
        end_s = end_s if self._rng.random() < 0.4 else np.inf
        shown: Floats = np.clip(np.maximum(start_s - _TIMES_S, _TIMES_S - end_s) / 0.1 + 0.5, 0, 1)
        return shown

    def _recorded_noise(self, name: str, leads: int) -> Floats:
        rng, source = self._rng, self._noises[name]
        speed = log_uniform(rng, 0.7, 1.45)
        both = _stretch(source, rng.uniform(0, source.shape[1] / RATE_HZ - 18), speed)
        angles = rng.uniform(0, 2 * np.pi) + np.arange(leads) * np.pi / 2
        if rng.random() < 0.5:
            angles = np.rint(angles / (np.pi / 2)) * np.pi / 2
        noise: Floats = np.c_[np.cos(angles), np.sin(angles)] @ both
        noise -= noise.mean(axis=1, keepdims=True)
        return noise[:, ::-1] if rng.random() < 0.2 else noise

    def _made_noise(self, leads: int) -> Floats:
        rng = self._rng
        noise = rng.normal(size=(leads, LENGTH))
        style = rng.integers(5)
        if style == 0:  # coloured
            noise = signal.lfilter([1], [1, -rng.uniform(0, 0.98)], noise)
        elif style == 1:  # a band
            radius, angle = rng.uniform(0.6, 0.93), 2 * np.pi * log_uniform(rng, 0.01, 0.25)
            noise = signal.lfilter([1], [1, -2 * radius * np.cos(angle), radius**2], noise)
        elif style == 2:  # an electrode's pops and steps
            pops = noise * (rng.random(LENGTH) < log_uniform(rng, 0.002, 0.03))
            noise = signal.lfilter([1], [1, -1 + log_uniform(rng, 0.003, 0.3)], pops)
            return np.asarray(noise * rng.uniform(0.7, 2.5))
        elif style == 3:  # hum that sampling has moved
            tone = np.sin(2 * np.pi * rng.uniform(8, 50) * _TIMES_S + rng.uniform(0, 7))
            noise = tone + noise * log_uniform(rng, 0.01, 0.5)
        return np.asarray(0.5 * noise / noise.std())

    def _noise(self, leads: int, always: bool) -> Floats:
        rng = self._rng
        total = rng.normal(0, log_uniform(rng, 0.0005, 0.015), (leads, LENGTH))
        for _ in range(rng.choice([1, 1, 2] if always else [0, 0, 0, 1, 1, 1, 1, 1, 2])):
            # As in the noise stress test, the signal's power is its height squared over 8.
            snr_db = rng.uniform(-8, 14) + rng.normal(0, 3, (leads, 1))
            if (pick := rng.random()) < 0.52:
                noise = self._recorded_noise("em", leads)
            elif pick < 0.67:
                noise = 0.6 * self._recorded_noise("ma", leads)
            elif pick < 0.73:
                noise = 2 * self._recorded_noise("bw", leads)
            else:
                noise = self._made_noise(leads)
            if rng.random() < 0.35:
                centre_s, reach_s = rng.uniform(0, 12), log_uniform(rng, 0.2, 6)
                edge_s = log_uniform(rng, 0.03, 0.5)
                noise = noise * np.clip((reach_s - np.abs(_TIMES_S - centre_s)) / edge_s, 0, 1)
                snr_db -= rng.uniform(0, 8)
            if leads > 1 and not always and rng.random() < 0.3:
                snr_db[rng.integers(leads)] += 30
            total += noise * 10 ** (-snr_db / 20) / np.sqrt(8)
        return total

    def _jolt(self, leads: int) -> Floats:
        """A swing many times the ECG's height, as when an electrode is put on or knocked."""
        rng = self._rng
        since_s = _TIMES_S - rng.uniform(-0.5, 8)
        envelope = np.exp(-np.abs(since_s) / np.where(since_s < 0, 0.03, rng.uniform(0.05, 0.6)))
        return self._recorded_noise("em", leads) * envelope * log_uniform(rng, 3, 40)

    def _interrupt(self, heart: Floats, noise: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """Put an artefact in the signal's place. Gives where it is, and where beats are unknown."""
        rng = self._rng
        real = rng.random() < 0.6
        if real:
            swings = self._artefacts[rng.integers(len(self._artefacts))][:: RATE_HZ // WORK_RATE_HZ]
            swings = (swings - swings[-1]) * log_uniform(rng, 0.6, 3) * rng.choice([-1, 1])
        else:
            swings = artefacts.made_up(round(log_uniform(rng, 40, 600)), WORK_RATE_HZ, rng)
        last = int(rng.integers(30, 8 * WORK_RATE_HZ))
        first = max(0, last - len(swings))
        swings = swings[first - last :] * rng.uniform(0.6, 1, (len(heart), 1))
        heart[:, first:last] = heart[:, last, None]
        noise[:, first:last] += swings
        noise[:, :first] += swings[:, :1]
        hidden = np.zeros(LENGTH)
        hidden[first:last] = 1
        return hidden, (hidden > 0) & real

    def _freeze(self, mixed: Floats, beats_s: Floats) -> NDArray[np.bool_]:
        """Hold the signal still, as a stuck converter or the end of a run does."""
        first = int(self._rng.integers(LENGTH))
        last = min(LENGTH, first + round(log_uniform(self._rng, 50, 1200)))
        mixed[:, first:last] = mixed[:, first, None] + self._rng.choice([0, 0, 3, -3])
        return (beats_s * WORK_RATE_HZ > first) & (beats_s * WORK_RATE_HZ < last)

    def _damage(self, mixed: Floats) -> None:
        """Clip the peaks, or bridge short gaps as the `beats` stage does."""
        rng = self._rng
        if (pick := rng.random()) < 0.04:
            np.clip(mixed, *np.quantile(mixed, rng.uniform([0, 0.95], [0.05, 1])), out=mixed)
        elif pick < 0.08:
            for first in rng.integers(0, LENGTH - 12, rng.integers(1, 25)):
                last = first + round(log_uniform(rng, 2, 8))
                mixed[:, first : last + 1] = np.linspace(
                    mixed[:, first], mixed[:, last], last + 1 - first, axis=1
                )

    def _level(self, band: Floats, counts: float) -> tuple[Singles, Floats]:
        """Level the signal as at a start, or after a while of the same, a clean ECG or artefact."""
        leveller = Leveller(len(band))
        if (past := self._rng.random()) < 0.35:
            leveller.feed(np.tile(band[:, ::-1], 2))
        elif past < 0.83:
            before = np.zeros((len(band), 2 * LENGTH))
            before[:, ::80] = 0.6 * counts * self._rng.lognormal(0, 0.4)
            if past > 0.66:
                before *= log_uniform(self._rng, 2, 50)
            leveller.feed(np.c_[before, band[:, 200:0:-1]])
        return leveller.feed(band)


def _targets(beats_s: Floats, kinds: Kinds) -> tuple[Floats, Kinds]:
    beat, kind = np.zeros(FRAMES), np.full(FRAMES, UNLABELLED)
    places = (beats_s - _FRAME_TIMES_S[0]) * FRAME_RATE_HZ
    inside = (places >= 0) & (places < FRAMES - 1)
    whole, part = places[inside].astype(np.intp), places[inside] % 1
    beat[whole], beat[whole + 1] = 1 - part, part
    kind[whole] = kind[whole + 1] = kinds[inside]
    return beat, kind
