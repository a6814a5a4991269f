"""Sums up steps, posture and movement by the minute."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import fmean

from pipelines.activity.findings import ActivityMinute, Step

# Where each level begins, in mean amplitude deviation.
_LEVELS_G = (("vigorous", 0.414), ("moderate", 0.091), ("light", 0.0167), ("rest", 0.0))
_LIGHT_STEPS = 10  # a frail walk can be gentler than the limit of rest
_MIN_COVERAGE = 0.5
_MAX_STEP_S = 2.0


def cadence_spm(times_s: Sequence[float]) -> float | None:
    """Steps a minute while walking: pauses do not count."""
    gaps_s = [b - a for a, b in pairwise(times_s) if b - a <= _MAX_STEP_S]
    return round(60 / fmean(gaps_s), 1) if len(gaps_s) >= 2 else None


@dataclass(slots=True)
class Tally:
    steps: list[Step] = field(default_factory=list)
    movements_g: list[float] = field(default_factory=list)
    covered_s: float = 0.0
    posture_changes: int = 0


class Minutes:
    def __init__(self, start_s: float) -> None:
        self._start_s = start_s
        self._tallies: defaultdict[float, Tally] = defaultdict(Tally)

    def at(self, time_s: float) -> Tally:
        return self._tallies[max(time_s, self._start_s) // 60]

    def close(self, until_s: float, known_s: float, *, final: bool = False) -> list[ActivityMinute]:
        """The minutes that end by `until_s`; if `final`, also the part of one that is left."""
        minutes = []
        while self._start_s < until_s:
            index = self._start_s // 60
            if 60 * (index + 1) > until_s and not final:
                break
            end_s = min(60 * (index + 1), until_s)
            minutes.append(self._summary(self._tallies.pop(index, Tally()), end_s, known_s))
            self._start_s = end_s
        return minutes

    def _summary(self, tally: Tally, end_s: float, known_s: float) -> ActivityMinute:
        coverage = min(1.0, tally.covered_s / (end_s - self._start_s))
        movement_g, level = None, ""
        if coverage >= _MIN_COVERAGE:
            movement_g = round(fmean(tally.movements_g), 4)
            level = next(name for name, least_g in _LEVELS_G if movement_g >= least_g)
            if level == "rest" and len(tally.steps) >= _LIGHT_STEPS:
                level = "light"
        distance_m = round(sum(step.length_m or 0.0 for step in tally.steps), 2)
        return ActivityMinute(
            known_s=known_s,
            start_s=self._start_s,
            end_s=end_s,
            steps=len(tally.steps),
            cadence_spm=cadence_spm([step.time_s for step in tally.steps]),
            distance_m=distance_m if coverage else None,
            posture_changes=tally.posture_changes,
            movement_g=movement_g,
            level=level,
            coverage=round(coverage, 3),
        )
