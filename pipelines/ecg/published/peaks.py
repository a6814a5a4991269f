"""The front end that the published detectors share: a fixed rate, and peaks with surroundings."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage, signal

from pipelines.filters import Design, RunningFilter
from pipelines.signals import Floats

AROUND_S = 0.2  # how much signal a peak carries on each side


def boxcar(length: int) -> Floats:
    return np.full(length, 1 / length)


def hum_kernel(rate_hz: float) -> Floats:
    """A short low-pass with zeros at 50 and 60 Hz."""
    kernel = np.array([1.0, 2.0, 1.0])
    for mains_hz in (50, 60):
        kernel = np.convolve(kernel, [1, -2 * math.cos(2 * math.pi * mains_hz / rate_hz), 1])
    return kernel / float(kernel.sum())


@cache
def _anti_alias(from_hz: float, to_hz: float) -> Design:
    if from_hz <= to_hz:
        return Design.symmetric()
    half = math.ceil(4 * from_hz / to_hz)
    return Design.symmetric(signal.firwin(2 * half + 1, 0.4 * to_hz, fs=from_hz))


class Resampler:
    """Brings a signal to the rate that a method's constants were published for."""

    def __init__(self, from_hz: float, to_hz: float) -> None:
        design = _anti_alias(from_hz, to_hz)
        self._filter, self._delay = RunningFilter(design), design.delay
        self._step = from_hz / to_hz
        self._last: Floats = np.empty(0)
        self._taken = self._made = 0

    def __call__(self, values: Floats) -> Floats:
        known = np.concatenate([self._last, self._filter(values)])
        first = self._taken - len(self._last)
        self._last, self._taken = known[-1:].copy(), self._taken + len(values)
        places = np.arange(self._made, self._taken / self._step + 1) * self._step
        places = places[places < self._taken - 1]
        self._made += len(places)
        resampled: Floats = np.interp(places - first, np.arange(len(known)), known)
        return resampled

    def position(self, index: float) -> float:
        """Where an output sample lies in the input."""
        return index * self._step - self._delay

    def needs(self, index: int) -> int:
        """The last input sample that goes into an output sample."""
        return math.floor(index * self._step) + 1


@dataclass(frozen=True, slots=True, eq=False)
class Peak:
    """A peak of a detector's feature. The arrays are centred on it."""

    index: int
    height: float
    feature: Floats
    ecg: Floats
    extra: Floats  # a second signal that the method needs, if any


def contrast(around: Floats) -> float:
    """The middle value over the higher of the troughs on either side."""
    middle = len(around) // 2
    trough = max(float(around[:middle].min()), float(around[middle:].min()))
    return float(around[middle]) / trough if trough > 0 else math.inf


class Peaks:
    """Finds where a feature is the largest within `apart` samples on both sides.

    Takes the feature, the ECG and perhaps a third signal, already free of delay; each may arrive
    in portions of its own.
    """

    def __init__(self, rate_hz: float, apart: int) -> None:
        self.around = round(AROUND_S * rate_hz)
        self._apart = apart
        self._signals: list[Floats] = []
        self._first = -self.around  # the index of their first samples

    def feed(self, *signals: Floats) -> list[Peak]:
        around = self.around
        if not self._signals:
            self._signals = [np.empty(0)] * len(signals)
        for row, (held, new) in enumerate(zip(self._signals, signals, strict=True)):
            if not len(held) and len(new):
                held = np.full(around, new[0])
            self._signals[row] = np.concatenate([held, new])
        stop = min(map(len, self._signals)) - around
        if stop <= around:
            return []
        feature, ecg, extra = self._signals[0], self._signals[1], self._signals[-1]
        largest = ndimage.maximum_filter1d(feature, 2 * self._apart + 1)[around:stop]
        middle = feature[around:stop]
        found = np.flatnonzero((middle == largest) & (middle > feature[around - 1 : stop - 1]))
        peaks = []
        for start in found.tolist():
            span = slice(start, start + 2 * around + 1)
            index, height = self._first + start + around, float(middle[start])
            peaks.append(Peak(index, height, feature[span], ecg[span], extra[span]))
        self._first += stop - around
        self._signals = [row[stop - around :] for row in self._signals]
        return peaks


class Undelayed:
    """A symmetric filter whose output lines up with its input, and so comes late."""

    def __init__(self, *kernels: Floats) -> None:
        design = Design.symmetric(*kernels)
        self._filter = RunningFilter(design)
        self.delay = self._to_drop = design.delay

    def __call__(self, values: Floats) -> Floats:
        if not len(values):
            return values
        dropped = min(self._to_drop, len(values))
        self._to_drop -= dropped
        return self._filter(values)[dropped:]
