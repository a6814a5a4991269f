"""So and Chan's maximum-slope method (1997), which the CHAMP vest uses.

The slope is -2x[n-2] - x[n-1] + x[n+1] + 2x[n+2]. A complex begins where two successive slopes
exceed `threshold`/16 of a level, and the level moves 1/`filter` of the way to the height from that
onset to the top.

Departures, beside those in `base`:

- The ECG is low-passed first, as the CHAMP vest's firmware does.
- Falling slopes count too, for inverted leads and QS complexes. The height is that of the
  complex's steepest stroke.
- Beats are at least 200 ms apart.
- One beat can at most double the level, and after 4 s without a beat, a peak that stands out
  starts the learning again.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field

from pipelines.ecg.published.base import PublishedDetector
from pipelines.ecg.published.peaks import Peak, Undelayed
from pipelines.signals import Channel, Floats
from pipelines.stage import StageSettings

_SLOPE = np.array([2.0, 1.0, 0.0, -1.0, -2.0])


class SoChanSettings(StageSettings):
    threshold: int = Field(default=8, ge=1, le=16)
    filter: int = Field(default=16, ge=1, le=64)


class SoChan(PublishedDetector):
    Settings = SoChanSettings
    work_hz = 250

    def __init__(self, settings: SoChanSettings, rate_hz: float, leads: Sequence[Channel]) -> None:
        super().__init__(settings, rate_hz, leads)
        self._slope = Undelayed(_SLOPE)
        self._last_slope = np.zeros(1)
        self._level = 0.0

    def _features(self, ecg: Floats, smooth: Floats) -> tuple[Floats, ...]:
        slopes = np.concatenate([self._last_slope, self._slope(smooth)])
        self._last_slope = slopes[-1:]
        return np.minimum(np.abs(slopes[1:]), np.abs(slopes[:-1])), slopes[1:]

    def _needs(self, index: int) -> int:
        return index + self._smooth.delay + self._slope.delay

    def _learn(self, peaks: Sequence[Peak]) -> None:
        self._level = max(peak.height for peak in peaks)

    def _stands_out(self, peak: Peak) -> bool:
        return peak.height > 8 * float(np.median(peak.feature))

    def _keep(self, previous: Self) -> None:
        self._level = previous._level

    def _judge(self, peak: Peak) -> None:
        threshold = self._level * self._settings.threshold / 16
        if peak.height <= threshold or not self._report(peak):
            return
        onset = top = len(peak.extra) // 2
        slopes = (peak.extra * np.sign(peak.extra[top])).tolist()
        while onset > 0 and slopes[onset - 1] > threshold:
            onset -= 1
        while top < len(slopes) - 1 and slopes[top + 1] > 0:
            top += 1
        height = abs(float(peak.ecg[top] - peak.ecg[onset]))
        self._level += min((height - self._level) / self._settings.filter, self._level)
