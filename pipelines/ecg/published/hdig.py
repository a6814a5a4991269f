"""HDIG, from the textile waist band: a model of the intervals says where to look for the next beat.

The model is fitted to the last 25 s, and the beat is the largest peak of the energy within 300 ms
of its prediction.

As published, that gives a beat in every window, also in a cardiac arrest, and never finds a beat
outside one. Departures, beside those in `energy`:

- A peak needs evidence: its size against recent beats, and its likeness to their shape or its
  contrast with its surroundings. The bar is low in the window, higher outside it (a premature
  beat), and highest once a beat is long overdue.
- A peak under twice the noise between recent beats must closely match their shape and size, unless
  it is premature.
- Tracking starts, and starts again after a loss, from four successive peaks that are alike and
  stand out from all between them. These are reported late.
- The window is at most 45 % of the interval each way, or it would hold two beats at fast rates.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from pipelines.ecg.published.base import REFRACTORY_S
from pipelines.ecg.published.energy import EnergyDetector, EnergySettings
from pipelines.ecg.published.interval_model import IntervalModel
from pipelines.ecg.published.peaks import Peak, contrast
from pipelines.signals import Channel, Floats

WINDOW_S = 0.3
WINDOW_SHARE = 0.45
LONGEST_S = 3.0
ACQUIRING_BEATS = 4
MEMORY_S = 60.0  # how long lost beats stay the measure of new ones


@dataclass(frozen=True, slots=True)
class _Bar:
    """A peak passes if it is alike and not too small, or large and clear whatever its shape."""

    likeness: float
    size_if_alike: float
    contrast: float
    size_if_clear: float


_EXPECTED = _Bar(0.7, 0.1, 8, 0.15)
_UNEXPECTED = _Bar(0.85, 0.2, 15, 0.2)
_OVERDUE = _Bar(0.96, 0.35, math.inf, math.inf)
_AMID_NOISE = _Bar(0.9, 0.4, math.inf, math.inf)
_OVER_NOISE = 2
_NOISE_BEATS = 12
_T_WAVE_S = 0.4
# A rocking electrode repeats itself too, but bluntly: blunter shapes must be more alike.
_SHARPNESS = (0.38, 0.5)
_ACQUIRING_LIKENESS = (0.98, 0.88)
_ACQUIRING_CONTRAST = 8.0
_ACQUIRING_SIZE = 0.3
_REMNANT_SIZE = 0.05


@dataclass(frozen=True, slots=True, eq=False)
class _Candidate:
    peak: Peak
    shape: Floats  # the slope around its R peak, of length 1
    contrast: float


class Hdig(EnergyDetector):
    Settings = EnergySettings

    def __init__(self, settings: EnergySettings, rate_hz: float, leads: Sequence[Channel]) -> None:
        super().__init__(settings, rate_hz, leads)
        self._model = IntervalModel()
        self._template: Floats | None = None
        self._heights: deque[float] = deque(maxlen=9)
        self._noise: deque[float] = deque(maxlen=_NOISE_BEATS)  # the tallest peak before each beat
        self._window = (math.inf, math.inf)
        self._overdue_after = -math.inf
        self._best: _Candidate | None = None  # in the open window
        self._unclaimed: deque[_Candidate] = deque()  # since the last beat

    def _learn(self, peaks: Sequence[Peak]) -> None:
        """Nothing: it learns when it has acquired a rhythm."""

    def _keep(self, previous: Self) -> None:
        self._template, self._heights = previous._template, previous._heights

    def _judge(self, peak: Peak) -> None:
        if peak.index - self._last_r < self._samples(REFRACTORY_S):
            return
        candidate = self._describe(peak)
        best = self._best
        if best and self._passes(best, _UNEXPECTED) and self._passes(candidate, _UNEXPECTED):
            self._accept(best)  # two beats in one window: the rate has jumped
        if self._window[0] <= peak.index <= self._window[1]:
            passes = self._passes(candidate, _EXPECTED)
            if passes and (self._best is None or peak.height > self._best.peak.height):
                self._best = candidate
        elif self._passes(candidate, _OVERDUE if peak.index > self._overdue_after else _UNEXPECTED):
            self._accept(candidate)
            return
        self._unclaimed.append(candidate)
        while self._unclaimed[0].peak.index < peak.index - self._samples(
            ACQUIRING_BEATS * LONGEST_S
        ):
            self._unclaimed.popleft()
        if self._best is None:
            self._acquire()

    def _on_due(self) -> None:
        if self._best:
            self._accept(self._best)

    def _describe(self, peak: Peak) -> _Candidate:
        top = round(self._locate(peak)[0]) - peak.index + len(peak.ecg) // 2
        half = self._samples(0.1)
        shape = np.diff(peak.ecg[top - half : top + half + 1])
        shape -= shape.mean()
        return _Candidate(peak, _unit(shape), contrast(peak.extra))

    def _passes(self, candidate: _Candidate, bar: _Bar) -> bool:
        return self._clears(candidate, bar) and not self._may_be_noise(candidate)

    def _may_be_noise(self, candidate: _Candidate) -> bool:
        if candidate.peak.index < self._window[0] < math.inf:
            return False  # or premature beats, once missed, would count as noise for ever
        # The second tallest, since the tallest may be a beat that was missed.
        noise = sorted(self._noise)[-2] if len(self._noise) > 1 else 0.0
        low = candidate.peak.height < _OVER_NOISE * noise
        return low and not self._clears(candidate, _AMID_NOISE)

    def _clears(self, candidate: _Candidate, bar: _Bar) -> bool:
        if self._template is None:
            return False
        size = self._size(candidate)
        if size >= bar.size_if_clear and candidate.contrast >= bar.contrast:
            return True
        return size >= bar.size_if_alike and float(candidate.shape @ self._template) >= bar.likeness

    def _acquire(self) -> None:
        height = self._unclaimed[-1].peak.height
        large = [c for c in self._unclaimed if c.peak.height >= _ACQUIRING_SIZE * height]
        run = large[-ACQUIRING_BEATS:]
        if len(run) < ACQUIRING_BEATS or any(c.contrast < _ACQUIRING_CONTRAST for c in run):
            return
        if any(c.peak.height * _ACQUIRING_SIZE > height for c in run):
            return
        if any(b.peak.index - a.peak.index > self._samples(LONGEST_S) for a, b in pairwise(run)):
            return
        template = _unit(np.sum([c.shape for c in run], axis=0))
        if self._is_remnant(run[-1]):
            return
        sharpness = float(np.linalg.norm(np.diff(template)))
        needed = np.interp(sharpness, _SHARPNESS, _ACQUIRING_LIKENESS)
        if all(c.shape @ template >= needed for c in run):
            self._template, self._model = template, IntervalModel()
            self._heights = deque((c.peak.height for c in run), self._heights.maxlen)
            for candidate in run:
                self._accept(candidate)

    def _is_remnant(self, candidate: _Candidate) -> bool:
        """Whether it may be a P wave, or noise, that goes on after the ventricles have stopped."""
        if self._template is None or self._now - max(self._last_r, 0) > self._samples(MEMORY_S):
            return False
        unlike = float(candidate.shape @ self._template) < _OVERDUE.likeness
        return unlike and (self._size(candidate) < _REMNANT_SIZE or self._may_be_noise(candidate))

    def _size(self, candidate: _Candidate) -> float:
        return candidate.peak.height / sorted(self._heights)[len(self._heights) // 2]

    def _accept(self, candidate: _Candidate) -> None:
        assert self._template is not None
        previous, self._best = self._last_r, None
        if not self._report(candidate.peak):
            return
        first = previous + self._samples(_T_WAVE_S)
        between = (c.peak for c in self._unclaimed if first < c.peak.index < candidate.peak.index)
        self._noise.append(max((peak.height for peak in between), default=0.0))
        self._unclaimed.clear()
        self._heights.append(candidate.peak.height)
        self._template = _unit(7 * self._template + candidate.shape)
        interval_s = (self._last_r - previous) / self.work_hz
        if interval_s > LONGEST_S:
            self._window, self._due = (math.inf, math.inf), math.inf
            return
        self._model.add(self._last_r / self.work_hz, interval_s)
        predicted_s = self._model.predict_s()
        centre = self._last_r + predicted_s * self.work_hz
        half = min(WINDOW_S, WINDOW_SHARE * predicted_s) * self.work_hz
        self._window, self._due = (centre - half, centre + half), centre + half
        self._overdue_after = centre + half + min(1.0, predicted_s) * self.work_hz


def _unit(vector: Floats) -> Floats:
    return vector / (math.sqrt(vector @ vector) or 1.0)
