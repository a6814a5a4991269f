"""Brings an ECG of any rate, offset and gain to the form that the network reads.

Samples are whole numbers and filter taps are binary fractions, so every sum is exact, and the
result cannot depend on how the signal is cut or in which order a library adds.
"""

import math
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from pipelines.signals import Floats

Singles = NDArray[np.float32]

WORK_RATE_HZ = 100
FRAME = 4  # samples in one step of the network
FRAME_RATE_HZ = WORK_RATE_HZ // FRAME
SUBCOUNTS = 16  # samples are held in sixteenths of a converter's count

KERNEL_REACH_S = 0.04
KERNEL_EDGE_HZ = 46
PHASES = 64
HUM_FILTER_DELAY = 8  # samples
BASELINE_SAMPLES = 9  # the time constant of the baseline that is taken away

RECENT_FRAMES = 2 * FRAME_RATE_HZ
LATEST_FRAMES = 14
MOST_OVER_LATEST = 3  # so that the recent size forgets an artefact in half a second
PEAK_FRAMES = 32  # long enough to hold a beat at all but the slowest rates
USUAL_FRAMES = 30 * FRAME_RATE_HZ
_RESTART_FRAMES = 4096  # running sums start again from 0, long before they would be inexact


def _binary(taps: Floats, total: float) -> Floats:
    """Rounded to binary fractions, with the sum of each row kept."""
    rounded = np.rint(taps * 2**14) / 2**14
    rounded[..., taps.shape[-1] // 2] += total - rounded.sum(axis=-1)
    return rounded


@lru_cache(maxsize=16)
def resampling_kernels(rate_hz: float) -> Floats:
    """A low-pass filter for each fraction of a sample by which an output may follow an input."""
    # Above half a slow signal's own rate lie only its mirror images.
    edge_hz = min(KERNEL_EDGE_HZ, 0.485 * rate_hz)
    reach_s = KERNEL_REACH_S * (KERNEL_EDGE_HZ / edge_hz)
    reach = math.ceil(reach_s * rate_hz)
    lags_s = (np.arange(1 - reach, reach + 1) - np.arange(PHASES)[:, None] / PHASES) / rate_hz
    inside = np.maximum(1 - (lags_s / reach_s) ** 2, 0)
    taps = np.sinc(2 * edge_hz * lags_s) * (np.i0(5 * np.sqrt(inside)) - 1)
    return _binary(taps / taps.sum(axis=1, keepdims=True), 1)


@cache
def band_filter() -> Floats:
    """Passes 2 to 32 Hz, with nulls at 50 Hz and at 40 Hz, where 60 Hz lands after resampling."""
    passed, stopped = np.linspace(0, 32, 33), np.array([39.7, 40, 40.3, 49.5, 50])
    weights = np.r_[np.ones(len(passed)), np.full(len(stopped), 100)]
    lags_s = np.arange(-HUM_FILTER_DELAY, HUM_FILTER_DELAY + 1) / WORK_RATE_HZ
    response = np.cos(2 * np.pi * np.outer(np.r_[passed, stopped], lags_s))
    low_pass = np.linalg.lstsq(response * weights[:, None], weights == 1)[0]
    baseline = np.exp(-np.arange(32) / BASELINE_SAMPLES)
    return _binary(np.convolve(low_pass, np.r_[1, -baseline / baseline.sum()]), 0)


def _windows(rows: Floats, length: int) -> NDArray[np.void]:
    """A view of each row's overlapping windows, as items that are copied in one piece."""
    shape = (len(rows), rows.shape[1] - length + 1, 1)
    item = np.dtype((np.void, length * rows.itemsize))
    return np.ndarray(shape, item, rows, 0, (*rows.strides, item.itemsize))


class Resampler:
    """Output `k` is the signal at `k / WORK_RATE_HZ` seconds. Arrays have a row a lead."""

    def __init__(self, rate_hz: float, leads: int) -> None:
        self._kernels = resampling_kernels(rate_hz)
        self._reach: int = self._kernels.shape[1] // 2
        self._step = round(rate_hz / WORK_RATE_HZ * 2**24)  # whole, so that it never drifts apart
        self._held = np.zeros((leads, self._reach - 1))
        self._first = 1 - self._reach  # the index of the first held sample
        self._made = 0
        self._batch = max(1, 12_000 // (leads * self._reach))  # outputs that fit in the cache

    def input_position(self, output: float) -> float:
        return output * self._step / 2**24

    def last_needed(self, output: int) -> int:
        return (output * self._step >> 24) + self._reach

    def feed(self, samples: Floats) -> Floats:
        """Gives whole frames only."""
        held = self._held = np.ascontiguousarray(np.concatenate([self._held, samples], axis=1))
        centres = self._first + held.shape[1] - self._reach
        ready = -(-(centres << 24) // self._step) // FRAME * FRAME
        if ready <= self._made:
            return held[:, :0]
        start = self._made * self._step - ((self._first + self._reach - 1) << 24)
        places = start + self._step * np.arange(ready - self._made)
        phases, firsts = (places & 2**24 - 1) // (2**24 // PHASES), places >> 24
        around = _windows(held, 2 * self._reach)
        result = np.empty((len(held), len(places)))
        for first in range(0, len(places), self._batch):
            part = slice(first, first + self._batch)
            kernels = self._kernels.take(phases[part], axis=0)
            windows = around[:, firsts[part]].view(np.float64)
            np.einsum("lot,ot->lo", windows, kernels, out=result[:, part])
        used = (start + (ready - self._made) * self._step) >> 24
        self._held, self._first, self._made = held[:, used:], self._first + used, ready
        return np.rint(result)


class BandFilter:
    def __init__(self, leads: int) -> None:
        self._taps = band_filter()[::-1].copy()
        self._held = np.zeros((leads, len(self._taps) - 1))

    def feed(self, samples: Floats) -> Floats:
        held = np.concatenate([self._held, samples], axis=1)
        self._held = held[:, samples.shape[1] :]
        return np.rint([np.correlate(lead, self._taps) for lead in held])


class _MovingMeans:
    """Of whole numbers, over each of some lengths; over all there are, until there are so many."""

    def __init__(self, leads: int, *lengths: int) -> None:
        self._lengths, self._longest = lengths, max(lengths)
        self._sums = np.zeros((leads, self._longest))
        self._seen = 0

    def feed(self, values: Floats) -> list[Floats]:
        count, longest = values.shape[1], self._longest
        latest = np.add.accumulate(values, 1)
        latest += self._sums[:, -1:]
        sums = np.concatenate((self._sums, latest), 1)
        totals = [latest - sums[:, longest - n : longest - n + count] for n in self._lengths]
        self._sums, seen = sums[:, count:], self._seen
        self._seen += count
        if seen // _RESTART_FRAMES < self._seen // _RESTART_FRAMES:
            self._sums = self._sums - self._sums[:, :1]
        if seen >= longest:
            return [total / n for total, n in zip(totals, self._lengths, strict=True)]
        counts = seen + np.arange(1, count + 1)
        return [t / np.minimum(counts, n) for t, n in zip(totals, self._lengths, strict=True)]


class Leveller:
    """Divides the signal by its recent size and by the usual height of its peaks.

    The first shows a beat whatever came before; the second tells a P wave from a QRS complex.
    """

    def __init__(self, leads: int) -> None:
        self._sizes = _MovingMeans(leads, RECENT_FRAMES, LATEST_FRAMES)
        self._usual = _MovingMeans(leads, USUAL_FRAMES)
        self._peaks = np.zeros((leads, PEAK_FRAMES - 1))

    def feed(self, band: Floats) -> tuple[Singles, Floats]:
        """The network's input (lead, sample, 2), and the usual height (lead, frame)."""
        size = np.abs(band)
        size = np.maximum(size[:, ::2], size[:, 1::2])
        size = np.maximum(size[:, ::2], size[:, 1::2])
        peaks = np.concatenate([self._peaks, size], axis=1)
        self._peaks = peaks[:, size.shape[1] :]
        for shift in (1, 2, 4, 8, 16):
            peaks = np.maximum(peaks[:, shift:], peaks[:, :-shift])
        # The root keeps an artefact from ruling the mean; the floors, a flickering last bit.
        usual = self._usual.feed(np.rint(16 * np.sqrt(peaks)))[0] ** 2 / 256 + 4 * SUBCOUNTS
        recent, latest = self._sizes.feed(size)
        recent = np.minimum(recent, MOST_OVER_LATEST * latest) + SUBCOUNTS
        inputs = np.empty((*band.shape, 2), np.float32)
        inputs[..., 0] = band / recent.repeat(FRAME, axis=1)
        inputs[..., 1] = band / (usual / 3).repeat(FRAME, axis=1)
        # A soft limit that, unlike a logarithm, rounds alike on every processor.
        return inputs / np.sqrt(1 + np.abs(inputs)), usual
