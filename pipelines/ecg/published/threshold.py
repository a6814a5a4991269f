"""The waist band's baseline: peaks of the same energy as `hdig`, above an optimal threshold.

Departures, beside those in `energy`:

- The appendix that defines the threshold is not in the paper's text. Here it lies midway between
  the mean heights of the peaks above and below it (Ridler and Calvard), over the last 10 s, on the
  energy's square root.

It always finds two classes, so it reports beats in noise.
"""

import math
from collections import deque
from collections.abc import Sequence
from statistics import fmean
from typing import Self

from pipelines.ecg.published.energy import EnergyDetector, EnergySettings
from pipelines.ecg.published.peaks import Peak
from pipelines.signals import Channel

HISTORY_S = 10.0


def optimal_threshold(values: Sequence[float]) -> float:
    threshold = fmean(values)
    for _ in values:  # each round moves at least one value to the other class
        low = [value for value in values if value <= threshold]
        high = [value for value in values if value > threshold]
        if not low or not high or (better := (fmean(low) + fmean(high)) / 2) == threshold:
            break
        threshold = better
    return threshold


class Threshold(EnergyDetector):
    Settings = EnergySettings

    def __init__(self, settings: EnergySettings, rate_hz: float, leads: Sequence[Channel]) -> None:
        super().__init__(settings, rate_hz, leads)
        # A peak's index and height, and the trough beside it: at fast rates all peaks are beats.
        self._history: deque[tuple[int, float, float]] = deque()

    def _learn(self, peaks: Sequence[Peak]) -> None:
        for peak in peaks:
            self._remember(peak)

    def _keep(self, previous: Self) -> None:
        for index, height, trough in previous._history:
            self._history.append((index - previous._made, height, trough))

    def _judge(self, peak: Peak) -> None:
        if not self._history or peak.index > self._history[-1][0]:
            self._remember(peak)
        threshold = optimal_threshold([value for _, *pair in self._history for value in pair])
        if math.sqrt(peak.height) > threshold:
            self._report(peak)

    def _remember(self, peak: Peak) -> None:
        trough = max(0.0, float(peak.feature.min()))
        self._history.append((peak.index, math.sqrt(peak.height), math.sqrt(trough)))
        while self._history[0][0] < peak.index - self._samples(HISTORY_S):
            self._history.popleft()
