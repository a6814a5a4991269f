"""What the published detectors have in common.

Each turns the ECG into a feature that peaks at a QRS complex, and judges those peaks one by one.
Departures that all of them share:

- The ECG is resampled to a fixed rate, so that published constants keep their meaning.
- Thresholds are learnt from the first 2 s, whose beats are then reported late, and are kept over
  a gap.
- The beat is placed on the R peak: the largest deflection near the feature's peak, in the lead's
  usual direction, to a fraction of a sample.
- A deflection under 0.03 mV, or under two counts, is no beat, so a flat line gives none.
- None of the methods classifies beats. One that fits the rhythm is labelled normal, any other
  unknown.
"""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from pipelines.ecg.detector import Detection, Detector, Notice
from pipelines.ecg.published.peaks import AROUND_S, Peak, Peaks, Resampler, Undelayed, hum_kernel
from pipelines.findings import BeatLabel
from pipelines.hrv.outliers import RhythmFit
from pipelines.signals import Channel, Floats

LEARNING_S = 2.0
SMALLEST_MV = 0.03
SEARCH_S = 0.08  # the R peak lies this close to the feature's peak
REFRACTORY_S = 0.2
SILENCE_S = 4.0  # after this long without a beat, thresholds may be out of reach
_PADDING_S = 2.0  # longer than any feature's delay


class PublishedDetector(Detector):
    """Indices are samples at `work_hz`, on the time axis of the ECG."""

    work_hz: ClassVar[int] = 200
    apart_s: ClassVar[float] = 0.15  # lesser peaks this near belong to the same complex

    def __init__(self, settings: Any, rate_hz: float, leads: Sequence[Channel]) -> None:
        self._settings = settings
        self._rate_hz = rate_hz
        self._smallest = max(2 * abs(leads[0].scale), SMALLEST_MV if leads[0].unit == "mV" else 0)
        self._resampler = Resampler(rate_hz, self.work_hz)
        self._smooth = Undelayed(hum_kernel(self.work_hz))
        self._peaks = Peaks(self.work_hz, self._samples(self.apart_s))
        self._recent: deque[Peak] = deque()
        self._learnt = False
        self._learning_ends: float = self._samples(LEARNING_S)
        self._due = math.inf  # when `_on_due` is to be called
        self._now = 0  # every peak up to here has been seen
        self._made = 0
        self._last_value: Floats | None = None
        self._upright = 0.0  # how far upward deflections have exceeded downward ones
        self._last_r = -math.inf
        self._rhythm = RhythmFit()
        self._results: list[Detection | Notice] = []

    @abstractmethod
    def _features(self, ecg: Floats, smooth: Floats) -> tuple[Floats, ...]:
        """The next samples of the feature, and perhaps of a second signal for `Peak.extra`."""

    @abstractmethod
    def _needs(self, index: int) -> int:
        """The last sample of the ECG that goes into this sample of the feature."""

    @abstractmethod
    def _learn(self, peaks: Sequence[Peak]) -> None:
        """Set the thresholds from these peaks, of which there is at least one."""

    @abstractmethod
    def _judge(self, peak: Peak) -> None:
        """Decide about the next peak, and `_report` any beats."""

    @abstractmethod
    def _keep(self, previous: Any) -> None:
        """Take over the thresholds of the detector that ran before a gap."""

    def _stands_out(self, peak: Peak) -> bool:
        """Whether to learn the thresholds again from this peak, which ends a silence."""
        return False

    def _on_due(self) -> None:
        """The time that was put in `_due` has come."""

    def feed(self, values: Floats) -> Sequence[Detection | Notice]:
        self._last_value = values[-1:].copy()
        ecg = self._resampler(values[:, 0])
        self._made += len(ecg)
        smooth = self._smooth(ecg)
        feature, *extra = self._features(ecg, smooth)
        for peak in self._peaks.feed(feature, smooth, *extra):
            self._pass_time(peak.index)
            self._now = peak.index
            if peak.height > 0 and np.ptp(self._core(peak.ecg)) >= self._smallest:
                self._take(peak)
        self._pass_time(math.inf)
        results, self._results = self._results, []
        return results

    def flush(self) -> Sequence[Detection | Notice]:
        if self._last_value is None:
            return ()
        if not self._learnt:
            self._learning_ends = min(self._learning_ends, self._made)
        end = self._resampler.position(self._made)
        padding = np.repeat(self._last_value, round(_PADDING_S * self._rate_hz), axis=0)
        results = PublishedDetector.feed(self, padding)
        return [r for r in results if isinstance(r, Detection) and r.position < end]

    def inherit(self, previous: Detector) -> None:
        if isinstance(previous, type(self)) and previous._learnt:
            self._learnt, self._learning_ends = True, math.inf
            self._upright = previous._upright
            self._keep(previous)

    def _take(self, peak: Peak) -> None:
        self._recent.append(peak)
        while self._recent[0].index < peak.index - self._samples(LEARNING_S):
            self._recent.popleft()
        if not self._learnt:
            if self._learning_ends == math.inf:
                self._learning_ends = peak.index + self._samples(LEARNING_S)
            return
        silent = peak.index - max(self._last_r, 0) > self._samples(SILENCE_S)
        if silent and self._stands_out(peak):
            self._learn(self._recent)
        self._judge(peak)

    def _pass_time(self, until: float) -> None:
        """Act on the deadlines before `until` that the signal has reached."""
        while (due := min(self._due, self._learning_ends)) < until:
            now = max(self._now, math.floor(due))
            if self._needs(now + self._peaks.around) >= self._made:
                return
            self._now = now
            if due == self._learning_ends:
                self._end_learning()
            else:
                self._due = math.inf
                self._on_due()

    def _end_learning(self) -> None:
        self._learning_ends = math.inf
        if self._recent:
            self._learnt = True
            self._learn(self._recent)
            for peak in self._recent:
                self._judge(peak)

    def _report(self, peak: Peak) -> bool:
        """Give out a beat, unless it lies in the refractory period of the last."""
        r_index, upright = self._locate(peak)
        rr_ms = 1000 * (r_index - self._last_r) / self.work_hz
        if rr_ms < 1000 * REFRACTORY_S:
            return False
        self._last_r = r_index
        self._upright += (upright - self._upright) / 8
        fits = rr_ms == math.inf or self._rhythm.fits(rr_ms)
        label = BeatLabel.NORMAL if fits else BeatLabel.UNKNOWN
        self._results.append(Detection(self._resampler.position(r_index), self._decided(), label))
        return True

    def _notify(self, active: bool) -> None:
        self._results.append(Notice(self._decided(), active))

    def _decided(self) -> int:
        return self._resampler.needs(self._needs(self._now + self._peaks.around))

    def _locate(self, peak: Peak) -> tuple[float, float]:
        """The R peak's index, and how upright the complex is, from -1 to 1."""
        core = self._core(peak.ecg)
        baseline = float(np.partition(peak.ecg, self._peaks.around)[self._peaks.around])
        top, bottom = int(core.argmax()), int(core.argmin())
        up, down = float(core[top]) - baseline, baseline - float(core[bottom])
        upright = (up - down) / (abs(up) + abs(down))
        # Where R and S are alike, the choice must not flip from beat to beat.
        at = top if upright + math.copysign(0.3, self._upright) > 0 else bottom
        at += self._peaks.around - len(core) // 2
        before, on, after = peak.ecg[at - 1 : at + 2].tolist()
        bend = before - 2 * on + after
        shift = min(0.5, max(-0.5, (before - after) / (2 * bend))) if bend else 0.0
        return peak.index - self._peaks.around + at + shift, upright

    def _core(self, around: Floats) -> Floats:
        outside = self._samples(AROUND_S - SEARCH_S)
        return around[outside:-outside]

    def _samples(self, seconds: float) -> int:
        return round(seconds * self.work_hz)
