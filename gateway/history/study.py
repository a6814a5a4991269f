"""Everything that a report says about a wearer and a period, as figures."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from gateway.history.coverage import Coverage, coverage_of
from gateway.history.extremes import SIGNS, extreme_at
from gateway.history.lookup import Lookup
from gateway.history.reviewed import Reviewed, reviewed
from gateway.history.sources import sources_of
from gateway.history.tally import Tally, tally_beats
from gateway.history.times import Times
from gateway.history.trends import HEART_RATE, HRV, Measure, weighted_mean
from pipelines.findings import Beat
from pipelines.hrv.findings import HrvWindow

FIBRILLATION = "atrial_fibrillation"

_INTERVALS = "coverage * (end_s - start_s) / avnn_ms"  # in proportion to a window's count of them
_POOLED = Measure(
    HrvWindow,
    HRV.shortest_step_s,
    {
        "avnn_ms": weighted_mean("avnn_ms", _INTERVALS),
        "mean_square": weighted_mean("(sdnn_ms * sdnn_ms + avnn_ms * avnn_ms)", _INTERVALS),
        "rmssd_square": weighted_mean("(rmssd_ms * rmssd_ms)", _INTERVALS),
        "pnn50_pct": weighted_mean("pnn50_pct", _INTERVALS),
    },
)


@dataclass(frozen=True)
class Study(Lookup):
    times: Times
    exact_hrv: Mapping[str, float | None] | None = None  # known for a whole file

    @cached_property
    def coverage(self) -> Coverage:
        return coverage_of(self.reader, self.trends.connections, self.period)

    @cached_property
    def tally(self) -> Tally:
        sources = sources_of(self.reader, self.subject.who, Beat, self.period)
        return tally_beats(self.reader, sources, self.period)

    @cached_property
    def heart(self) -> dict[str, float | None]:
        return self.trends.whole(HEART_RATE)

    @cached_property
    def review(self) -> Reviewed:
        return reviewed(self.reader, self.subject.who, self.period)

    @property
    def classifies_beats(self) -> bool:
        return bool(self.tally.clearest or (self.subject.labels_beats and self.tally.with_ecg))

    @cached_property
    def hrv(self) -> Mapping[str, float | None]:
        """Pooled from the stored windows: the variance within them plus that between them."""
        if self.exact_hrv is not None:
            return self.exact_hrv
        avnn_ms, mean_square, rmssd_square, pnn50_pct = self.trends.whole(_POOLED).values()
        variance = max(0.0, mean_square - avnn_ms**2) if mean_square and avnn_ms else None
        return {
            "avnn_ms": avnn_ms,
            "sdnn_ms": variance and math.sqrt(variance),
            "rmssd_ms": rmssd_square and math.sqrt(rmssd_square),
            "pnn50_pct": pnn50_pct,
        }

    @cached_property
    def extremes(self) -> dict[str, float]:
        """When the heart rate was lowest ("min_bpm") and highest ("max_bpm")."""
        if self.heart["mean_bpm"] is None:
            return {}
        where = self.reader, self.subject.who, self.period
        return {column: extreme_at(*where, column, self.heart[column] or 0) for column in SIGNS}
