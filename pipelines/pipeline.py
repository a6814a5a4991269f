"""Runs one source's blocks and gaps through its stages."""

import math
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import TypeVar

from pipelines.catalog import DEFAULT_STAGES, stage_class
from pipelines.findings import Beat, Episode, Finding, Memory, Readings
from pipelines.signals import Block, Gap, Stream, StreamClock, primary_stream
from pipelines.stage import Batch, Break, Context, Samples, Stage, StageSettings
from pipelines.standing import Standing
from pipelines.wearer import Wearer

_by_known = attrgetter("known_s")

Result = TypeVar("Result")
Piecemeal = Generator[None, None, Result]  # work that pauses wherever other work may come between


def in_one_go(work: Piecemeal[Result]) -> Result:
    while True:
        try:
            next(work)
        except StopIteration as end:
            result: Result = end.value
            return result


@dataclass(frozen=True)
class Plan:
    """Which stages to run and how. Those that do not apply to a source are left out."""

    stages: tuple[str, ...] = tuple(DEFAULT_STAGES)
    settings: Mapping[str, StageSettings] = field(default_factory=dict)

    def settings_of(self, name: str) -> StageSettings:
        return self.settings.get(name) or stage_class(name).Settings()

    def running(self, streams: Sequence[Stream]) -> list[str]:
        """The stages that a source with these streams gets."""
        return [n for n in self.stages if stage_class(n).runs(self.settings_of(n), streams)]


def finds_beats(plan: Plan, streams: Sequence[Stream]) -> bool:
    return any(Beat in stage_class(name).yields for name in plan.running(streams))


@dataclass
class _Slot:
    name: str
    settings: StageSettings
    stage: Stage
    open_episodes: dict[tuple[str, float], Episode] = field(default_factory=dict)


class Pipeline:
    """With `on_error`, a stage that raises is reported and replaced; without, the error rises.

    `standing` are critical episodes that an earlier pipeline left open. A pulse after their
    `known_s` ends them.
    """

    def __init__(
        self,
        plan: Plan,
        context: Context,
        on_error: Callable[[str, Exception], None] | None = None,
        standing: Iterable[Episode] = (),
    ) -> None:
        self._memory = dict(context.memory)
        self._context = replace(context, memory=self._memory)
        self._on_error = on_error
        self._streams = {stream.name: stream for stream in context.streams}
        self._clocks = {stream.name: StreamClock(stream) for stream in context.streams}
        self._primary = primary_stream(context.streams)
        self._slots: list[_Slot] = []
        self._handover: list[Finding] = []
        self._standing = Standing(standing, context.last_beat_s)
        self.pulse = self._standing.pulse
        self.at_work: str | None = None  # the stage in hand, for a caller that sees it hang
        self.readings: dict[str, float | None] = {}
        self.change(plan, context.wearer)

    @property
    def now_s(self) -> float:
        return self._clocks[self._primary.name].now_s

    @property
    def yields(self) -> tuple[type[Finding], ...]:
        """The kinds of finding, among those with a table, that this source can give."""
        return tuple(dict.fromkeys(kind for slot in self._slots for kind in slot.stage.yields))

    def change(self, plan: Plan, wearer: Wearer) -> None:
        """Switch plans between batches. A stage whose settings stay keeps its state."""
        same_wearer = wearer == self._context.wearer
        reusable = {s.name: s for s in self._slots if same_wearer or not s.stage.uses_wearer}
        context = replace(self._context, wearer=wearer, last_beat_s=self.pulse.last_beat_s)
        slots = []
        for name in plan.running(context.streams):
            kind = stage_class(name)
            settings, old = plan.settings_of(name), reusable.get(name)
            if old and (old.settings == settings or old.stage.retune(settings)):
                old.settings = settings
                slots.append(old)
                continue
            try:
                slots.append(_Slot(name, settings, kind(settings, context)))
            except ValueError as error:
                raise ValueError(f"stage {name}: {error}") from error
        self._remind(self.now_s)
        for old in self._slots:
            if not any(old is slot for slot in slots):
                self._handover += self._retire(old, self.now_s)
        self._slots, self._context = slots, context
        # `rhythm` alone counts too: the stage that finds beats may only be left out for a while.
        self._standing.expects_pulse |= Beat in self.yields or any(
            s.name == "rhythm" for s in slots
        )

    def expect(self, finding: Finding) -> None:
        """Give the stages a finding from outside, once the signal reaches its `known_s`."""
        self._handover.append(finding)

    def feed(self, pieces: Iterable[Block | Gap], *, final: bool = False) -> list[Finding]:
        """Analyse the next stretch of every stream; findings come back in order of `known_s`."""
        return in_one_go(self.feeding(pieces, final=final))

    def feeding(self, pieces: Iterable[Block | Gap], *, final: bool) -> Piecemeal[list[Finding]]:
        """The same, with a pause before each stage."""
        before_s = self.now_s
        signal = [self._lift(p) for p in pieces if isinstance(p, Gap) or p.length]
        # An RR stream's time stands on its last beat, which is known already.
        until_s = self.now_s if self._primary.rate_hz else math.nextafter(self.now_s, math.inf)
        due_s = math.inf if final else until_s
        due = sorted((f for f in self._handover if f.known_s < due_s), key=_by_known)
        self._handover = [f for f in self._handover if f.known_s >= due_s]
        batch = Batch(signal, due, until_s, final)
        for slot in self._slots:
            yield
            self.at_work = slot.name
            if found := self._run(slot, batch, before_s):
                batch.findings = sorted([*batch.findings, *found], key=_by_known)
        self.at_work = None
        for finding in batch.findings:
            if isinstance(finding, Readings):
                self.readings.update(finding.values)
            elif isinstance(finding, Memory):
                self._memory[finding.key] = finding.value
        return self._standing.sift(batch.findings)

    def finish(self) -> list[Finding]:
        return self.feed((), final=True)

    def _remind(self, at_s: float) -> None:
        """Repeat the values in force, which a new stage has not seen."""
        if self.readings:
            self._handover.append(Readings(known_s=at_s, values=dict(self.readings)))

    def _lift(self, piece: Block | Gap) -> Samples | Break:
        stream, clock = self._streams[piece.stream], self._clocks[piece.stream]
        if isinstance(piece, Gap):
            return Break(stream, *clock.advance(piece), piece.cause)
        beat_times_s = None if stream.rate_hz else clock.beat_times(piece)
        start_s, _ = clock.advance(piece)
        values = stream.to_units(piece.counts)
        return Samples(
            stream, piece.first, piece.counts, values, start_s, 0.0, beat_times_s, piece.stamp_s
        )

    def _run(self, slot: _Slot, batch: Batch, before_s: float) -> list[Finding]:
        try:
            found = list(slot.stage.feed(batch))
        except Exception as error:
            if self._on_error is None:
                raise
            self._on_error(slot.name, error)
            context = replace(self._context, last_beat_s=self.pulse.last_beat_s)
            slot.stage = type(slot.stage)(slot.settings, context)
            return self._retire(slot, before_s)
        if Episode in slot.stage.yields:
            for finding in found:
                if isinstance(finding, Episode):
                    slot.open_episodes[finding.name, finding.onset_s] = finding
                    if finding.end_s is not None:
                        del slot.open_episodes[finding.name, finding.onset_s]
        return found

    @staticmethod
    def _retire(slot: _Slot, at_s: float) -> list[Finding]:
        """End what a departing stage can no longer end, so that nothing of it goes stale."""
        ended: list[Finding] = [
            replace(episode, known_s=at_s, end_s=max(at_s, episode.onset_s))
            for episode in slot.open_episodes.values()
        ]
        slot.open_episodes.clear()
        return [*ended, Readings(known_s=at_s, values=dict.fromkeys(slot.stage.attributes))]
