"""Keeps the faults of a plug-in's stage to itself.

It sees a copy of each batch that it cannot change, and may give only readings of its own
attributes and episodes. When it fails, an alarm names it, and it is started afresh a minute later.
"""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

from numpy.typing import NDArray
from pydantic import ConfigDict

from pipelines.findings import Episode, Finding, Priority, Readings
from pipelines.signals import Stream
from pipelines.stage import Batch, Context, Samples, Stage, StageSettings

PLUGIN_FAILED = "plugin_failed"
RETRY_S = 60.0


class GuardedStage(Stage):
    """A subclass names the plug-in."""

    title: ClassVar[str]
    inner: ClassVar[type[Stage]]
    yields = (Episode,)

    def __init__(self, settings: Any, context: Context) -> None:
        self._settings, self._context = settings, context
        self._stage: Stage | None = None
        self._open: dict[tuple[str, float], Episode] = {}
        self._failure: Episode | None = None
        self._retry_s = -math.inf
        self._since_s: float | None = None

    @classmethod
    def applies(cls, streams: Sequence[Stream]) -> bool:
        with suppress(Exception, SystemExit):
            return bool(cls.inner.applies(streams))
        return True  # so that it fails where that is reported

    @classmethod
    def runs(cls, settings: Any, streams: Sequence[Stream]) -> bool:
        with suppress(Exception, SystemExit):
            return bool(cls.inner.runs(settings, streams))
        return True

    def feed(self, batch: Batch) -> Sequence[Finding]:
        starts_s = [batch.until_s, *(piece.start_s for piece in batch.pieces)]
        since_s = min(starts_s) if self._since_s is None else self._since_s
        self._since_s = batch.until_s
        if since_s < self._retry_s:
            return []
        try:
            if self._stage is None:
                self.inner.runs(self._settings, self._context.streams)
                self._stage = self.inner(self._settings, self._context)
            found = [self._checked(each) for each in self._stage.feed(_sealed(batch))]
        except (Exception, SystemExit) as error:
            return self._fail(error, since_s)
        for each in found:
            if isinstance(each, Episode):
                self._open[each.name, each.onset_s] = each
        self._open = {key: each for key, each in self._open.items() if each.end_s is None}
        if self._failure and since_s > self._retry_s + RETRY_S:
            found.append(replace(self._failure, known_s=since_s, end_s=since_s))
            self._failure = None
        return found

    def _checked(self, finding: Finding) -> Finding:
        known_s = _number(finding.known_s)
        if type(finding) is Readings:
            if strange := finding.values.keys() - self.attributes.keys():
                raise ValueError(f"{min(strange)!r} is not in its `attributes`")
            values = {k: None if v is None else _number(v) for k, v in finding.values.items()}
            return Readings(known_s=known_s, values=values)
        if type(finding) is not Episode:
            raise TypeError("a plug-in may give only Readings and Episode")
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,63}", finding.name):
            raise ValueError("an episode's name is in lower case, with digits and underscores")
        return replace(
            finding,
            known_s=known_s,
            onset_s=_number(finding.onset_s),
            raised_s=_number(finding.raised_s),
            end_s=None if finding.end_s is None else _number(finding.end_s),
            priority=Priority(finding.priority),
            detail=str(finding.detail)[:500],
        )

    def _fail(self, error: BaseException, at_s: float) -> list[Finding]:
        found: list[Finding] = [
            replace(each, known_s=at_s, end_s=max(at_s, each.onset_s))
            for each in self._open.values()
        ]
        found.append(Readings(known_s=at_s, values=dict.fromkeys(self.attributes)))
        self._stage, self._open, self._retry_s = None, {}, at_s + RETRY_S
        if self._failure is None:
            cause = f"{type(error).__name__}: {error}"[:300]
            self._failure = Episode(
                known_s=at_s,
                name=PLUGIN_FAILED,
                onset_s=at_s,
                raised_s=at_s,
                detail=f"All other analysis goes on, but {self.title} failed: {cause}",
            )
            found.append(self._failure)
        return found


class _AnyKeys(StageSettings):
    model_config = ConfigDict(extra="ignore")


class AbsentStage(Stage):
    """Stands in for one that could not be loaded."""

    Settings = _AnyKeys
    fault: ClassVar[str]

    def __init__(self, settings: Any, context: Context) -> None:
        """It has no use for them."""

    @classmethod
    def applies(cls, streams: Sequence[Stream]) -> bool:
        return True

    def feed(self, batch: Batch) -> Sequence[Finding]:
        raise ImportError(self.fault)


def guarded(inner: type[Stage], title: str) -> type[GuardedStage]:
    own = {"Settings": inner.Settings, "attributes": dict(inner.attributes), "uses_wearer": True}
    return type(inner.__name__, (GuardedStage,), {"title": title, "inner": inner, **own})


def _number(value: float) -> float:
    if not math.isfinite(value):
        raise ValueError(f"{value} is no finite number; None stands for unknown")
    return float(value)


def _sealed(batch: Batch) -> Batch:
    pieces = [
        replace(p, counts=_read_only(p.counts), values=_read_only(p.values))
        if isinstance(p, Samples)
        else p
        for p in batch.pieces
    ]
    return replace(batch, pieces=pieces, findings=list(batch.findings))


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    view = array.view()
    view.flags.writeable = False
    return view
