"""The `atrial_fibrillation` stage, from the intervals between beats alone.

A network gives each interval log odds of fibrillation, from those before and after it. Evidence
against the present state is summed, and the sum restarts whenever it falls to zero (Page's CUSUM).
When it passes a limit the state changes, back-dated to the last restart.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from pipelines.findings import Beat, BeatLabel, Episode, Finding
from pipelines.hrv.timeline import Second, Timeline, has_beats
from pipelines.rhythm.episodes import ATRIAL_FIBRILLATION, Latch
from pipelines.rhythm.irregularity import WINDOW, Irregularity
from pipelines.signals import Stream
from pipelines.stage import Batch, Context, Stage, StageSettings

STEP = 16  # intervals judged at a time
AHEAD = 16  # later intervals that each waits for
FEWEST = 24  # the shortest series that the network was fitted to

# Chosen on held-out `fit` records. Ending takes more evidence than starting, since fibrillation
# has regular spells, and each new start is a new notice.
BIAS = 0.5
MOST_ODDS = 4.0
START_EVIDENCE = 60.0
END_EVIDENCE = 300.0

NOISE_REACH_S = 2.0  # beats this near to an unusable second may be false or missing
BLIND_S = 60.0  # after this long without a usable interval, the rhythm is unknown


class AtrialSettings(StageSettings):
    notify: bool = Field(True, description="false records episodes without telling anyone")


@dataclass(slots=True)
class _Interval:
    end_s: float
    rr_ms: float

    @property
    def start_s(self) -> float:
        return self.end_s - self.rr_ms / 1000


class AtrialFibrillation(Stage):
    Settings = AtrialSettings
    yields = (Episode,)

    def __init__(self, settings: AtrialSettings, context: Context) -> None:
        self._found: list[Episode] = []
        kind = ATRIAL_FIBRILLATION if settings.notify else ATRIAL_FIBRILLATION.quiet()
        self._latch = Latch(kind, self._found)
        self._timeline = Timeline(context.streams)
        self._irregularity = Irregularity()
        self._intervals: deque[_Interval] = deque(maxlen=WINDOW)
        self._waiting = 0  # how many of them have not been judged
        self._noisy_until_s = -np.inf
        self._ventricular = 0  # such beats in a row
        self._evidence = 0.0
        self._change_s = 0.0

    @classmethod
    def applies(cls, streams: Sequence[Stream]) -> bool:
        return has_beats(streams)

    def feed(self, batch: Batch) -> Sequence[Finding]:
        for event in self._timeline.events(batch):
            self._give_up_by(event.known_s)
            if isinstance(event, Beat):
                self._take(event)
            elif isinstance(event, Second) and not event.usable:
                self._drop_around(event.time_s)
        end_s = self._timeline.end_s(batch)
        self._give_up_by(end_s)
        if batch.final:
            self._judge(self._waiting, end_s)
        found = self._found.copy()
        self._found.clear()
        return found

    def _take(self, beat: Beat) -> None:
        # Between two ventricular beats, the atria have no say.
        self._ventricular = self._ventricular + 1 if beat.label is BeatLabel.VENTRICULAR else 0
        if beat.rr_ms is None or beat.time_s < self._noisy_until_s or self._ventricular > 1:
            return
        self._intervals.append(_Interval(beat.time_s, beat.rr_ms))
        self._waiting += 1
        if self._waiting >= STEP + AHEAD:
            self._judge(STEP, beat.known_s)

    def _drop_around(self, second_s: float) -> None:
        self._noisy_until_s = second_s + 1 + NOISE_REACH_S
        while self._waiting and self._intervals[-1].end_s > second_s - NOISE_REACH_S:
            self._intervals.pop()
            self._waiting -= 1

    def _give_up_by(self, now_s: float) -> None:
        if self._intervals and now_s > (deadline_s := self._intervals[-1].end_s + BLIND_S):
            self._judge(self._waiting, deadline_s)
            self._latch.end(deadline_s, self._intervals[-1].end_s)
            self._intervals.clear()
            self._waiting, self._evidence = 0, 0.0

    def _judge(self, count: int, now_s: float) -> None:
        intervals = list(self._intervals)
        if len(intervals) < FEWEST:
            return
        odds = self._irregularity.log_odds(np.array([interval.rr_ms for interval in intervals]))
        odds = np.clip(odds + BIAS, -MOST_ODDS, MOST_ODDS)
        first = len(intervals) - self._waiting
        self._waiting -= count
        for interval, value in zip(intervals[first:], odds[first:][:count].tolist(), strict=False):
            self._weigh(interval, value, now_s)

    def _weigh(self, interval: _Interval, odds: float, now_s: float) -> None:
        active = self._latch.active
        if self._evidence == 0:
            self._change_s = interval.start_s
        self._evidence = max(0.0, self._evidence + (-odds if active else odds))
        if self._evidence >= (END_EVIDENCE if active else START_EVIDENCE):
            self._evidence = 0.0
            if active:
                self._latch.end(now_s, self._change_s)
            else:
                self._latch.hold(self._change_s, interval.end_s, now_s)
