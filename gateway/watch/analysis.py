"""One pipeline behind a queue, so that no stage can starve a link or keep us in the past."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from inspect import GEN_RUNNING, getgeneratorstate

import numpy as np

from device_drivers.links.cadence import BATCH_S
from gateway.config.model import DeviceConfig
from gateway.watch.health import Health
from gateway.watch.pace import LATE_S
from gateway.watch.turns import Turns
from pipelines.findings import Beat, BeatLabel, Episode, Finding
from pipelines.pipeline import Piecemeal, Pipeline
from pipelines.pulse import Pulse
from pipelines.signals import UNSEEN, Block, Gap, Stream, primary_stream
from pipelines.stage import Context

MAX_WAITING_VALUES = 1_000_000  # eight minutes of a vest
HUNG_S = 6.0
_HUNG_LOOKS = 4  # a daemon that was itself stopped finds any step overdue at its first look
_SLOWEST_SPEED = 20  # times real time, for a step as long as a polled wearable's window
# Most of a step's cost is the same for three blocks as for one, so short ones wait for the next.
_LONGEST_STEP_S = 0.95  # a longer one would show a beat over 2 s late
_LONGEST_WAIT_S = 0.6
_ROUND_S = 3 * BATCH_S  # none waits past the start of a round, so that all devices step together
# None waits this long after the last beat that was not ventricular: a critical alarm may be due.
_HURRY_FROM_S, _HURRY_UNTIL_S = 3.0, 15.0


@dataclass(frozen=True, slots=True)
class Outcome:
    findings: list[Finding]
    pulse: Pulse | None  # if this step confirmed one
    last_beat_s: float | None  # for a successor: see `Context`


class Analysis:
    def __init__(
        self,
        device: DeviceConfig,
        streams: Sequence[Stream],
        health: Health,
        now_s: Callable[[], float],
    ) -> None:
        self._device, self._health, self._now_s = device, health, now_s
        self._planned: tuple[DeviceConfig, frozenset[str]] | None = None
        self._streams = {stream.name: stream for stream in streams}
        self._primary = primary_stream(streams)
        self._pipeline: Pipeline | None = None
        self._pieces: list[Block | Gap] = []
        self._in_hand: list[Block | Gap] = []
        self._given: list[Finding] = []
        self._waiting_values = self._waiting_rows = 0
        self._calm_s = -np.inf  # the last beat that was not ventricular
        self._due_s: float | None = None  # when the step in hand should be over
        self._latest_step: Piecemeal[Outcome] | None = None
        self._round: float | None = None  # of the latest piece
        self._overdue_looks = 0
        self._wake = asyncio.Event()
        self._wake_timer: asyncio.TimerHandle | None = None
        self._ended = False

    @property
    def behind_s(self) -> float:
        return 0.0 if self._due_s is None else max(0.0, self._now_s() - self._due_s)

    @property
    def _working(self) -> bool:
        step = self._latest_step
        return step is not None and getgeneratorstate(step) == GEN_RUNNING

    def is_hung(self) -> bool:
        """Ask at each tick. One that only waits for its turn is late, not hung."""
        overdue = self._working and self.behind_s > 0
        self._overdue_looks = self._overdue_looks + 1 if overdue else 0
        return self._overdue_looks >= _HUNG_LOOKS and self.behind_s > HUNG_S

    def give_up(self) -> None:
        if self._working:
            self._health.stage_hung((self._pipeline and self._pipeline.at_work) or "pipeline")
        self._health.skipped(_samples_in([*self._in_hand, *self._pieces]))

    def add(self, piece: Block | Gap) -> None:
        self._pieces.append(piece)
        self._waiting_values += piece.counts.size if isinstance(piece, Block) else 1
        if self._waiting_values > MAX_WAITING_VALUES:
            self._skip_waiting()
        if piece.stream == self._primary.name:
            self._waiting_rows += piece.length
        if not self._may_wait(piece):
            self._wake.set()
        elif self._wake_timer is None:
            loop = asyncio.get_running_loop()
            self._wake_timer = loop.call_later(_LONGEST_WAIT_S, self._wake.set)

    def expect(self, finding: Finding) -> None:
        self._given.append(finding)

    def retune(self, device: DeviceConfig) -> None:
        self._device = device

    def end(self) -> None:
        self._ended = True
        self._wake.set()

    async def run(
        self,
        turns: Turns,
        context: Context,
        standing: Sequence[Episode],
        deliver: Callable[[Outcome], None],
    ) -> None:
        """Returns after `end`, once all is analysed."""
        final = False
        while not final:
            await self._wake.wait()
            self._wake.clear()
            if self._wake_timer is not None:
                self._wake_timer.cancel()
                self._wake_timer = None
            final, given, self._in_hand = self._ended, self._given, self._pieces
            length_s = self._waiting_rows / (self._primary.rate_hz or np.inf)
            self._due_s = self._now_s() + min(length_s, 300) / _SLOWEST_SPEED
            self._pieces, self._given = [], []
            self._waiting_values = self._waiting_rows = 0
            self._latest_step = self._step(context, standing, self._health.resting(), given, final)
            try:
                outcome = await turns.run(self._latest_step)
            except Exception as error:
                self._health.stage_failed("pipeline", error)
                outcome = None
            if self.behind_s > LATE_S and not self._given:
                self._skip_waiting()
            self._due_s, self._in_hand = None, []
            if outcome:
                self._note_calm(outcome.findings)
                deliver(outcome)

    def _may_wait(self, latest: Block | Gap) -> bool:
        """Whether there is time for another piece like this one."""
        primary = self._primary
        if primary.rate_hz is None:
            return False
        if latest.stream != primary.name:
            return True
        since_calm_s = primary.time_of(latest.first + latest.length) - self._calm_s
        if _HURRY_FROM_S < since_calm_s < _HURRY_UNTIL_S:
            return False
        earlier, self._round = self._round, self._now_s() // _ROUND_S
        if earlier is not None and earlier != self._round:
            return False
        return self._waiting_rows + latest.length < _LONGEST_STEP_S * primary.rate_hz

    def _note_calm(self, findings: list[Finding]) -> None:
        for finding in findings:
            if isinstance(finding, Beat) and finding.label is not BeatLabel.VENTRICULAR:
                self._calm_s = finding.time_s

    def _step(
        self,
        context: Context,
        standing: Sequence[Episode],
        resting: frozenset[str],
        given: list[Finding],
        final: bool,
    ) -> Piecemeal[Outcome]:
        pipeline = self._tuned(context, standing, resting)
        for finding in given:
            pipeline.expect(finding)
        before = pipeline.pulse.latest
        findings = yield from pipeline.feeding(_joined(self._in_hand), final=final)
        pulse = None if pipeline.pulse.latest is before else pipeline.pulse.latest
        return Outcome(findings, pulse, pipeline.pulse.last_beat_s)

    def _tuned(
        self, context: Context, standing: Sequence[Episode], resting: frozenset[str]
    ) -> Pipeline:
        device, planned = self._device, self._planned
        if self._pipeline and planned and planned[0] is device and planned[1] == resting:
            return self._pipeline
        self._planned = device, resting
        plan = replace(device.plan, stages=tuple(s for s in device.plan.stages if s not in resting))
        if self._pipeline is None:
            context = replace(context, wearer=device.wearer)
            self._pipeline = Pipeline(plan, context, self._health.stage_failed, standing)
        else:
            self._pipeline.change(plan, device.wearer)
        return self._pipeline

    def _skip_waiting(self) -> None:
        """Give up on what waits, since for alarms the present matters more."""
        gaps = []
        for name, stream in self._streams.items():
            if pieces := [piece for piece in self._pieces if piece.stream == name]:
                length = pieces[-1].first + pieces[-1].length - pieces[0].first
                gaps.append(Gap(name, pieces[0].first, length, UNSEEN, _rr_s(stream, pieces)))
        self._health.skipped(_samples_in(self._pieces))
        self._pieces, self._waiting_values = [*gaps], 0


def _samples_in(pieces: Sequence[Block | Gap]) -> int:
    return sum(piece.length for piece in pieces if isinstance(piece, Block))


def _rr_s(stream: Stream, pieces: Sequence[Block | Gap]) -> float:
    if stream.rate_hz is not None:
        return 0.0
    return sum(
        p.duration_s if isinstance(p, Gap) else float(stream.to_units(p.counts)[:, 0].sum()) / 1000
        for p in pieces
    )


def _joined(pieces: list[Block | Gap]) -> list[Block | Gap]:
    """Neighbouring blocks as one, so that catching up costs less than keeping up."""
    runs: list[list[Block] | Gap] = []
    latest: dict[str, list[Block] | Gap] = {}
    for piece in pieces:
        run = latest.get(piece.stream)
        if isinstance(piece, Block) and isinstance(run, list):
            run.append(piece)
        else:
            latest[piece.stream] = [piece] if isinstance(piece, Block) else piece
            runs.append(latest[piece.stream])
    return [run if isinstance(run, Gap) else _concatenated(run) for run in runs]


def _concatenated(run: list[Block]) -> Block:
    if len(run) == 1:
        return run[0]
    return replace(run[0], counts=np.concatenate([block.counts for block in run]))
