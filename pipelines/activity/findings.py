"""What the activity and intensity stages find."""

from dataclasses import dataclass
from typing import ClassVar

from pipelines.findings import Finding
from pipelines.signals import Kind


@dataclass(frozen=True, slots=True, kw_only=True)
class Step(Finding):
    table: ClassVar[str | None] = "steps"
    clock: ClassVar[Kind | None] = Kind.ACCELERATION

    time_s: float
    length_m: float | None


@dataclass(frozen=True, slots=True, kw_only=True)
class ActivityMinute(Finding):
    table: ClassVar[str | None] = "activity_minutes"
    clock: ClassVar[Kind | None] = Kind.ACCELERATION

    start_s: float
    end_s: float
    steps: int
    cadence_spm: float | None
    distance_m: float | None
    posture_changes: int
    movement_g: float | None
    level: str  # rest, light, moderate or vigorous; empty if unknown
    coverage: float = 1.0  # the share of it that has samples


@dataclass(frozen=True, slots=True, kw_only=True)
class IntensityMinute(Finding):
    table: ClassVar[str | None] = "intensity_minutes"

    start_s: float
    end_s: float
    intensity_pct: float | None  # heart rate over the wearer's maximal rate
    zone: int | None  # 0 (under 50 %) to 5 (90 % and over)
