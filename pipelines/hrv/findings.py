"""What the heart-rate and HRV stages find."""

from dataclasses import dataclass
from typing import ClassVar

from pipelines.findings import Finding


@dataclass(frozen=True, slots=True, kw_only=True)
class HeartMinute(Finding):
    """A minute in brief, so that a month's trend needs no pass over its beats."""

    table: ClassVar[str | None] = "heart_minutes"

    start_s: float
    end_s: float
    mean_bpm: float | None
    min_bpm: float | None
    max_bpm: float | None
    beats: int
    supraventricular_beats: int
    ventricular_beats: int
    coverage: float  # the share of it with a known heart rate


@dataclass(frozen=True, slots=True, kw_only=True)
class HrvWindow(Finding):
    table: ClassVar[str | None] = "hrv"

    start_s: float
    end_s: float
    avnn_ms: float | None = None
    sdnn_ms: float | None = None
    rmssd_ms: float | None = None
    pnn50_pct: float | None = None
    sd1_ms: float | None = None
    sd2_ms: float | None = None
    vlf_ms2: float | None = None
    lf_ms2: float | None = None
    hf_ms2: float | None = None
    lf_hf: float | None = None
    coverage: float  # the share of the window spanned by normal-to-normal intervals
    reason: str = ""  # why values are unknown


@dataclass(frozen=True, slots=True, kw_only=True)
class HrvTotals(Finding):
    """The whole recording or connection; emitted once, at its end."""

    avnn_ms: float | None
    sdnn_ms: float | None
    rmssd_ms: float | None
    pnn50_pct: float | None
