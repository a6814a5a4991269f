"""Notices when the trunk settles at a new angle: lying down, sitting up, turning over."""

import math
from collections import deque

from pipelines.signals import Floats

_SETTLED_S = 4
_SETTLED_COS = math.cos(math.radians(10))
_CHANGED_COS = math.cos(math.radians(35))


class Posture:
    def __init__(self) -> None:
        self._recent: deque[Floats] = deque(maxlen=_SETTLED_S)
        self._settled: Floats | None = None

    def changed(self, up: Floats) -> bool:
        """Take the direction of gravity over the next second."""
        self._recent.append(up)
        if len(self._recent) < _SETTLED_S or any(up @ old < _SETTLED_COS for old in self._recent):
            return False
        if self._settled is None:
            self._settled = up
        if up @ self._settled > _CHANGED_COS:
            return False
        self._settled = up
        return True
