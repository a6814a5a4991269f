"""The wearer's own resting CC, and the trend against it.

The baseline is learnt once and then stays, since one that followed the wearer would also follow
a slow decline.
"""

from collections import deque
from statistics import median

from pydantic import BaseModel, PositiveFloat, ValidationError

from pipelines.findings import Memory
from pipelines.stage import Context
from pipelines.timing.landmarks import Usual

_KEY = "cardiac_timing_baseline"
_TREND_WINDOWS = 5
_TREND_AGE_S = 600.0


class _Learnt(BaseModel):
    identity: str
    seconds: float = 0.0
    windows: list[tuple[PositiveFloat, PositiveFloat]] = []  # the PEP and LVET of each


class Baseline:
    """One with another `identity` (its name, method and sensors) is not this one's."""

    def __init__(self, context: Context, identity: str, learn_s: float) -> None:
        self._learn_s = learn_s
        self._recent: deque[tuple[float, float]] = deque(maxlen=_TREND_WINDOWS)
        try:
            learnt = _Learnt.model_validate(context.memory.get(_KEY))
        except ValidationError:
            learnt = _Learnt(identity=identity)
        self._learnt = learnt if learnt.identity == identity else _Learnt(identity=identity)

    @property
    def usual(self) -> Usual | None:
        if not self._learnt.windows:
            return None
        peps_ms, lvets_ms = zip(*self._learnt.windows, strict=True)
        return Usual(median(peps_ms), median(lvets_ms))

    def add(self, pep_ms: float, lvet_ms: float, span_s: float, known_s: float) -> list[Memory]:
        """Take a resting window."""
        self._recent.append((known_s, pep_ms / lvet_ms))
        if self._learnt.seconds >= self._learn_s:
            return []
        self._learnt.seconds += span_s
        self._learnt.windows.append((pep_ms, lvet_ms))
        return [Memory(known_s=known_s, key=_KEY, value=self._learnt.model_dump(mode="json"))]

    def change_pct(self, now_s: float) -> float | None:
        """The latest resting windows against the baseline, so far as that has been learnt."""
        recent = [cc for known_s, cc in self._recent if known_s >= now_s - _TREND_AGE_S]
        if not recent or len(self._learnt.windows) < 2:
            return None
        usual_cc = median(pep_ms / lvet_ms for pep_ms, lvet_ms in self._learnt.windows)
        return round(100 * (median(recent) / usual_cc - 1), 1)
