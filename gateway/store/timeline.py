"""Ties a stream's signal time to boot time, so that a drifting crystal does no harm.

A block's arrival time minus its signal time is the true offset plus a delay that is never
negative. The least such value over half a minute is therefore a good measure of the offset, and
an anchor is set whenever that has moved.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from pipelines.signals import Floats

Anchor = tuple[float, float]  # signal time, and the offset there

_FIRST_WINDOW_S = 3.0
_WINDOW_S = 30.0
_TOLERANCE_S = 0.02
_JUMP_S = 0.1  # more than drift explains within a window
_MAX_DRIFT = 0.03  # beyond any oscillator: the source is replaying, or catching up
_MAX_FIRST_DELAY_S = 2.0


class Timeline:
    """Converts signal times to and from another clock, `base_s` ahead of boot time."""

    def __init__(self, anchors: Sequence[Anchor], base_s: float = 0.0) -> None:
        self._signal_s = np.array([time_s for time_s, _ in anchors])
        self._offsets_s = np.array([offset_s for _, offset_s in anchors]) + base_s
        self._clock_s = self._signal_s + self._offsets_s

    def to_utc(self, signal_s: float) -> float:
        return signal_s + float(np.interp(signal_s, self._signal_s, self._offsets_s))

    def all_to_utc(self, signal_s: Floats) -> Floats:
        return signal_s + np.interp(signal_s, self._signal_s, self._offsets_s)

    def to_signal(self, utc_s: float) -> float:
        return utc_s - float(np.interp(utc_s, self._clock_s, self._offsets_s))


class AnchorKeeper:
    """Sets a live stream's anchors from its blocks' arrival times."""

    def __init__(self) -> None:
        self._recent: list[Anchor] = []
        self.unsaved: dict[float, float] = {}
        self.first_offset_s = 0.0
        self._window_end_s = math.inf
        self._best: Anchor | None = None
        self._previous_best: Anchor | None = None

    @property
    def is_set(self) -> bool:
        return bool(self._recent)

    @property
    def latest(self) -> Anchor:
        return self._recent[-1]

    def to_boot(self, signal_s: float) -> float:
        later = bisect_right(self._recent, (signal_s, math.inf))
        if later in (0, len(self._recent)):
            return signal_s + self._recent[later and -1][1]
        (time_a, offset_a), (time_b, offset_b) = self._recent[later - 1 : later + 1]
        return signal_s + offset_a + (offset_b - offset_a) * (signal_s - time_a) / (time_b - time_a)

    def fix(self, signal_s: float, offset_s: float) -> None:
        self._recent = [a for a in self._recent[-64:] if a[0] < signal_s] + [(signal_s, offset_s)]
        self.unsaved[signal_s] = offset_s
        if not signal_s:
            self.first_offset_s = offset_s

    def observe(self, signal_s: float, arrival_s: float) -> None:
        offset_s = arrival_s - signal_s
        if not self._recent:
            self._window_end_s = arrival_s + _FIRST_WINDOW_S
            self.fix(0.0, offset_s)
        if self._best is None or offset_s <= self._best[1]:
            self._best = signal_s, offset_s
        if arrival_s >= self._window_end_s:
            self._conclude(self._best)
            self._previous_best, self._best = self._best, None
            self._window_end_s = arrival_s + _WINDOW_S

    def _conclude(self, best: Anchor) -> None:
        time_s, offset_s = best
        if self._previous_best is None:
            self.fix(0.0, max(offset_s, self.first_offset_s - _MAX_FIRST_DELAY_S))
            return
        previous_s, previous_offset_s = self._previous_best
        if abs(offset_s - previous_offset_s) > _MAX_DRIFT * (time_s - previous_s):
            return
        in_force_s = self.latest[1]
        error_s = offset_s - in_force_s
        if abs(error_s) > _JUMP_S and previous_s > self.latest[0]:
            self.fix(previous_s, in_force_s)  # so that the hours before it stay as they were
        if abs(error_s) > _TOLERANCE_S:
            reach_s = _MAX_DRIFT * (time_s - self.latest[0])
            self.fix(time_s, in_force_s + max(-reach_s, min(reach_s, error_s)))
