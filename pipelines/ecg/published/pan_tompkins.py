"""Pan and Tompkins, "A real-time QRS detection algorithm", 1985.

At 200 Hz: band-pass, derivative, square and a 150 ms integral; thresholds between running signal
and noise levels, on both the integral and the band-passed signal, halved while the
rhythm is irregular; a search back at half of those when a beat is overdue; and a slope test for
T waves.

Departures, beside those in `base`:

- The high-pass and the integral are one sample longer, so that their delays are whole.
- One peak can at most double a level, so that an artefact does not hide the beats after it.
- The regular-interval average starts afresh after eight intervals outside its limits; as
  published it can never follow a sudden, lasting change of rate.
- After 4 s without a beat, a peak that stands out starts the learning again.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Self

import numpy as np

from pipelines.ecg.published.base import REFRACTORY_S, PublishedDetector
from pipelines.ecg.published.peaks import Peak, Undelayed, boxcar, contrast
from pipelines.signals import Channel, Floats
from pipelines.stage import StageSettings

_LOW_PASS = np.convolve(boxcar(6), boxcar(6))
_HIGH_PASS = np.eye(33)[16] - boxcar(33)
_DERIVATIVE = np.array([1, 2, 0, -2, -1]) / 8
_INTEGRAL = boxcar(31)

T_WAVE_S = 0.36
REGULAR = (0.92, 1.16)
OVERDUE = 1.66


@dataclass(slots=True)
class _Levels:
    signal: float = 0.0
    noise: float = 0.0

    @property
    def threshold(self) -> float:
        return self.noise + (self.signal - self.noise) / 4

    def add_signal(self, height: float, weight: float) -> None:
        self.signal += min(weight * (height - self.signal), self.signal)

    def add_noise(self, height: float) -> None:
        self.noise += (min(height, self.signal) - self.noise) / 8


class PanTompkins(PublishedDetector):
    def __init__(self, settings: StageSettings, rate_hz: float, leads: Sequence[Channel]) -> None:
        super().__init__(settings, rate_hz, leads)
        self._band_pass = Undelayed(_LOW_PASS, _HIGH_PASS)
        self._derivative = Undelayed(_DERIVATIVE)
        self._integral = Undelayed(_INTEGRAL)
        self._integrated, self._filtered = _Levels(), _Levels()
        self._intervals: deque[int] = deque(maxlen=8)
        self._regular: deque[int] = deque(maxlen=8)
        self._irregular = 0
        self._last: Peak | None = None
        self._reserve: Peak | None = None  # the best peak so far for a search back
        self._overdue = False

    def _features(self, ecg: Floats, smooth: Floats) -> tuple[Floats, ...]:
        filtered = self._band_pass(ecg)
        return self._integral(self._derivative(filtered) ** 2), filtered

    def _needs(self, index: int) -> int:
        return index + self._band_pass.delay + self._derivative.delay + self._integral.delay

    def _learn(self, peaks: Sequence[Peak]) -> None:
        self._integrated = _Levels(max(peak.height for peak in peaks) / 2)
        self._filtered = _Levels(max(map(self._amplitude, peaks)) / 1.5)

    def _stands_out(self, peak: Peak) -> bool:
        return contrast(peak.feature) > 20

    def _keep(self, previous: Self) -> None:
        self._integrated = replace(previous._integrated)
        self._filtered = replace(previous._filtered)

    def _judge(self, peak: Peak) -> None:
        if self._last and peak.index - self._last.index < self._samples(REFRACTORY_S):
            return
        amplitude = self._amplitude(peak)
        margin = min(
            peak.height / self._integrated.threshold, amplitude / self._filtered.threshold
        ) * (2 if self._irregular else 1)
        above = margin > 1
        if margin > 1 / 2 and not self._is_t_wave(peak):
            if above or self._overdue:
                self._accept(peak, 1 / 8 if above else 1 / 4)
                return
            if self._reserve is None or peak.height > self._reserve.height:
                self._reserve = peak
        self._integrated.add_noise(peak.height)
        self._filtered.add_noise(amplitude)

    def _on_due(self) -> None:
        self._overdue = True
        if self._reserve:
            self._accept(self._reserve, 1 / 4)

    def _accept(self, peak: Peak, weight: float) -> None:
        if not self._report(peak):
            return
        self._integrated.add_signal(peak.height, weight)
        self._filtered.add_signal(self._amplitude(peak), weight)
        if self._last:
            self._add_interval(peak.index - self._last.index)
        self._last, self._reserve, self._overdue = peak, None, False
        self._due = peak.index + OVERDUE * fmean(self._regular or [self.work_hz])

    def _add_interval(self, interval: int) -> None:
        self._intervals.append(interval)
        if not self._regular or REGULAR[0] <= interval / fmean(self._regular) <= REGULAR[1]:
            self._regular.append(interval)
            self._irregular = 0
        else:
            self._irregular += 1
            if self._irregular == self._intervals.maxlen:
                self._regular, self._irregular = self._intervals.copy(), 0

    def _is_t_wave(self, peak: Peak) -> bool:
        if not self._last or peak.index - self._last.index > self._samples(T_WAVE_S):
            return False
        return self._slope(peak) < self._slope(self._last) / 2

    def _amplitude(self, peak: Peak) -> float:
        return float(np.abs(self._core(peak.extra)).max())

    def _slope(self, peak: Peak) -> float:
        return float(np.abs(np.diff(self._core(peak.ecg))).max())
