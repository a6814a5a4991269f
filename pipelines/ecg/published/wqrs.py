"""Zong, Moody and Jiang, "A robust open-source algorithm to detect onset and duration of QRS
complexes", 2003.

A low-pass filter, then the length of the ECG's curve over 0.13 s. The threshold is a third of a
level that follows the complexes' lengths, and sinks after 2.5 s without one. Eyes stay closed for
250 ms after a beat.

Departures, beside those in `base`:

- The low-pass has zeros at both 50 and 60 Hz, so it needs no mains setting.
- The beat is at the R peak, not at the complex's onset.
- The first level is the longest curve in 2 s, not three times the mean of 8 s.
- The length depends on the gain. Where that is unknown, the first 2 s are taken to span 1 mV.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from pipelines.ecg.detector import Detection, Detector, Notice
from pipelines.ecg.published.base import LEARNING_S, SMALLEST_MV, PublishedDetector
from pipelines.ecg.published.peaks import Peak, Undelayed
from pipelines.signals import Channel, Floats
from pipelines.stage import StageSettings

WINDOW_S = 0.13
EYES_CLOSED_S = 0.25
EXPECTED_S = 2.5
LOWEST_LEVEL_MV = 0.1
SINKING_MV_PER_S = 1.25
SMALLEST_RISE_MV = 0.05
_STEP_MV = (1.25 / 250) ** 0.5  # what one sample's time counts for in the curve's length


class Wqrs(PublishedDetector):
    work_hz = 250
    apart_s = EYES_CLOSED_S / 2

    def __init__(self, settings: StageSettings, rate_hz: float, leads: Sequence[Channel]) -> None:
        super().__init__(settings, rate_hz, leads)
        self._window = Undelayed(np.ones(self._samples(WINDOW_S) | 1))
        self._last_smooth: Floats = np.empty(0)
        self._level_mv = 0.0
        self._last_complex = -np.inf
        self._to_mv = 1.0 if leads[0].unit == "mV" else None
        self._unscaled: Floats = np.empty((0, 1))  # held back until the gain is settled
        self._scaled_at = 0

    def feed(self, values: Floats) -> Sequence[Detection | Notice]:
        if self._to_mv is None:
            values = self._unscaled = np.concatenate([self._unscaled, values])
            needed = round(LEARNING_S * self._rate_hz)
            if len(values) < needed:
                return ()
            self._to_mv = self._assume_gain(values[:needed])
            self._unscaled, self._scaled_at = np.empty((0, 1)), needed - 1
        return [
            replace(result, decided=max(result.decided, self._scaled_at))
            for result in super().feed(values * self._to_mv)
        ]

    def flush(self) -> Sequence[Detection | Notice]:
        if self._to_mv is None and len(self._unscaled):
            self._to_mv = self._assume_gain(self._unscaled)
            return [*self.feed(self._unscaled), *super().flush()]
        return super().flush()

    def inherit(self, previous: Detector) -> None:
        super().inherit(previous)
        if isinstance(previous, Wqrs) and previous._learnt:
            self._to_mv, self._smallest = previous._to_mv, previous._smallest

    def _assume_gain(self, values: Floats) -> float:
        to_mv = 1 / max(float(np.ptp(values)), self._smallest / SMALLEST_MV)
        self._smallest = SMALLEST_MV
        return to_mv

    def _features(self, ecg: Floats, smooth: Floats) -> tuple[Floats, ...]:
        if not len(self._last_smooth):
            self._last_smooth = smooth[:1]
        joined = np.concatenate([self._last_smooth, smooth])
        self._last_smooth = joined[-1:]
        return (self._window(np.sqrt(_STEP_MV**2 + (2 * np.diff(joined)) ** 2) - _STEP_MV),)

    def _needs(self, index: int) -> int:
        return index + self._smooth.delay + self._window.delay

    def _learn(self, peaks: Sequence[Peak]) -> None:
        self._level_mv = max(LOWEST_LEVEL_MV, *(peak.height for peak in peaks))

    def _keep(self, previous: Self) -> None:
        self._level_mv = previous._level_mv

    def _judge(self, peak: Peak) -> None:
        overdue_s = (peak.index - max(self._last_complex, 0)) / self.work_hz - EXPECTED_S
        level_mv = max(LOWEST_LEVEL_MV, self._level_mv - SINKING_MV_PER_S * max(0, overdue_s))
        if peak.height <= level_mv / 3 or peak.height - peak.feature.min() <= SMALLEST_RISE_MV:
            return
        r_index, _ = self._locate(peak)
        rr_s = (r_index - self._last_complex) / self.work_hz
        if rr_s >= EYES_CLOSED_S:
            self._level_mv = level_mv + (peak.height - level_mv) / 10
            self._last_complex = r_index
            self._on_complex(peak, r_index, rr_s)

    def _on_complex(self, peak: Peak, r_index: float, rr_s: float) -> None:
        self._report(peak)
