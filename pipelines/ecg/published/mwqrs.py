"""MWqrs, from the smart-clothing platform: `wqrs` with states and a test of each complex's shape.

Idle until a likely complex comes; Learning until there are more than five in 10 s; then Detection,
where a complex is a beat only if the triangle of its onset, peak and end is within limits. Rejects
in a row lead back to Idle, and to a notice that the garment needs adjusting.

The published limits throw away real beats that are tall, wide or slower than 40 bpm.

Departures, beside those of `wqrs`:

- The paper gives no number of rejects: it is a setting. Ten seconds without a complex also lead
  to Idle.
- Complexes seen while Learning are tested when it ends, and reported late instead of never.
- The interval is measured from the last likely complex, accepted or not. From the last beat, one
  long interval would make every later one too long.
- Onset and end are where the slope has stayed under a tenth of its largest for 20 ms.
"""

from collections import deque
from collections.abc import Sequence
from enum import Enum, auto
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field

from pipelines.ecg.published.peaks import Peak
from pipelines.ecg.published.wqrs import Wqrs
from pipelines.signals import Channel
from pipelines.stage import StageSettings

LEARNING_COMPLEXES = 6
LEARNING_WITHIN_S = 10.0
_QUIET_SLOPE = 0.1
_QUIET_S = 0.02


def _ascending(limits: tuple[float, float]) -> tuple[float, float]:
    if not 0 <= limits[0] < limits[1]:
        raise ValueError("give [lowest, highest], both at least 0")
    return limits


Limits = Annotated[tuple[float, float], AfterValidator(_ascending)]


class MWqrsSettings(StageSettings):
    width_ms: Limits = (40, 160)
    height_mv: Limits = (0.05, 1.5)
    level_difference_mv: float = Field(default=1.5, gt=0)
    rr_ms: Limits = (250, 1500)
    rejects: int = Field(default=5, ge=1)


class _State(Enum):
    IDLE = auto()
    LEARNING = auto()
    DETECTION = auto()


class MWqrs(Wqrs):
    """The paper's Initial state is the first 2 s, in which the threshold is learnt."""

    Settings = MWqrsSettings

    def __init__(self, settings: MWqrsSettings, rate_hz: float, leads: Sequence[Channel]) -> None:
        super().__init__(settings, rate_hz, leads)
        self._state = _State.IDLE
        self._likely: deque[tuple[Peak, bool]] = deque()  # and whether it passes the test
        self._rejects = 0
        self._noticed = False
        self._due = self._samples(LEARNING_WITHIN_S)

    def _keep(self, previous: Self) -> None:
        super()._keep(previous)
        if previous._state is _State.DETECTION:
            self._state = _State.DETECTION

    def _on_complex(self, peak: Peak, r_index: float, rr_s: float) -> None:
        within = self._samples(LEARNING_WITHIN_S)
        self._due = peak.index + within
        self._likely.append((peak, self._passes(peak, r_index, rr_s)))
        if self._state is not _State.DETECTION:
            while self._likely[0][0].index < peak.index - within:
                self._likely.popleft()
                self._set_notice(True)  # learning has failed once
            enough = len(self._likely) >= LEARNING_COMPLEXES
            self._state = _State.DETECTION if enough else _State.LEARNING
        while self._state is _State.DETECTION and self._likely:
            likely, passes = self._likely.popleft()
            self._rejects = 0 if passes else self._rejects + 1
            if passes:
                self._set_notice(False)
                self._report(likely)
            elif self._rejects >= self._settings.rejects:
                self._go_idle()

    def _on_due(self) -> None:
        self._go_idle()

    def _go_idle(self) -> None:
        self._state, self._rejects = _State.IDLE, 0
        self._likely.clear()
        self._set_notice(True)

    def _set_notice(self, active: bool) -> None:
        if active != self._noticed:
            self._noticed = active
            self._notify(active)

    def _passes(self, peak: Peak, r_index: float, rr_s: float) -> bool:
        limits: MWqrsSettings = self._settings
        top = round(r_index) - peak.index + len(peak.ecg) // 2
        onset, end = self._bounds(peak, top)
        q_mv, r_mv, s_mv = peak.ecg[[onset, top, end]].tolist()
        return (
            limits.width_ms[0] <= 1000 * (end - onset) / self.work_hz <= limits.width_ms[1]
            and limits.height_mv[0] <= abs(r_mv - q_mv) <= limits.height_mv[1]
            and abs(s_mv - q_mv) <= limits.level_difference_mv
            and (rr_s == np.inf or limits.rr_ms[0] <= 1000 * rr_s <= limits.rr_ms[1])
        )

    def _bounds(self, peak: Peak, top: int) -> tuple[int, int]:
        slopes = np.abs(np.diff(peak.ecg))
        steep = np.union1d(np.flatnonzero(slopes >= _QUIET_SLOPE * self._core(slopes).max()), [top])
        runs = np.split(steep, np.flatnonzero(np.diff(steep) > self._samples(_QUIET_S)) + 1)
        run = next(run for run in runs if run[-1] >= top)
        return int(run[0]), int(run[-1]) + 1
