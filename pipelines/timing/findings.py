"""What the cardiac timing stage finds."""

from dataclasses import dataclass
from typing import ClassVar

from pipelines.findings import Finding


@dataclass(frozen=True, slots=True, kw_only=True)
class BeatTiming(Finding):
    """One beat. Its points are in milliseconds from the R peak at `time_s`."""

    table: ClassVar[str | None] = "cardiac_timing"

    time_s: float
    q_ms: float | None = None
    s_ms: float | None = None
    mc_ms: float | None = None
    ao_ms: float | None = None
    peak_ejection_ms: float | None = None
    ac_ms: float | None = None
    emd_ms: float | None = None
    ivct_ms: float | None = None
    pep_ms: float | None = None
    ret_ms: float | None = None
    lvet_ms: float | None = None
    sys_ms: float | None = None
    cc: float | None = None
    reason: str = ""  # why it has no values


@dataclass(frozen=True, slots=True, kw_only=True)
class TimingWindow(Finding):
    """Medians over a window, with their spread."""

    table: ClassVar[str | None] = "timing_windows"

    start_s: float
    end_s: float
    method: str
    beats_used: float  # a share, 0 to 1
    heart_rate_bpm: float | None = None
    emd_ms: float | None = None
    emd_spread_ms: float | None = None
    ivct_ms: float | None = None
    ivct_spread_ms: float | None = None
    pep_ms: float | None = None
    pep_spread_ms: float | None = None
    ret_ms: float | None = None
    ret_spread_ms: float | None = None
    lvet_ms: float | None = None
    lvet_spread_ms: float | None = None
    sys_ms: float | None = None
    sys_spread_ms: float | None = None
    cc: float | None = None
    cc_spread: float | None = None
    cc_change_pct: float | None = None  # against the wearer's own baseline
    lvef_pct: float | None = None  # None beyond 10 to 80 %
    lvef_uncertainty_pct: float | None = None
    lvef_text: str = ""  # the only form to show: the estimate, its uncertainty and its method
    reason: str = ""  # why it has no medians, no trend or no LVEF
