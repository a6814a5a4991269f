"""The `quality` stage: the state of each ECG channel second by second, and what to do about it.

A second is judged when the next one ends, by when the `beats` stage has passed on the network's
view of it.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import Field

from pipelines.ecg.beats import ecg_rate_hz
from pipelines.ecg.findings import LeadEvidence, QrsSimilarity
from pipelines.ecg.lead_state import SURE_BEAT, LeadJudge, Second, View
from pipelines.ecg.similarity import PATIENCE_S, WINDOW_S, SimilarityWindows
from pipelines.findings import Beat, Episode, Finding, Priority, Quality, Readings, SignalState
from pipelines.signals import NO_CONTACT, Counts, Kind, Stream, primary_stream, stream_with
from pipelines.stage import Attribute, Batch, Break, Context, Samples, Stage, StageSettings

DETACHED = frozenset({SignalState.FLAT, SignalState.SATURATED, SignalState.LEAD_OFF})
RECOVERY_S = 3  # a fault is over after this many seconds without it
LEAST_SHARE = 0.5  # of a second's samples, for it to be judged
VIEW_LIFE_S = 2.0  # just after a gap, one view may have to serve two seconds


class QualitySettings(StageSettings):
    lead_off_after_s: int = Field(5, ge=1, le=3600)
    poor_signal_after_s: int = Field(10, ge=1, le=3600)
    reference_lead: str | None = Field(None, description="for QRS similarity; the first if unset")


class _Fault:
    """Raises an episode once a fault has added up to `after_s`, with no recovery in between."""

    def __init__(self, after_s: int, name: str, detail: str, alarm: bool = True) -> None:
        self._after_s, self._name, self._detail, self._alarm = after_s, name, detail, alarm
        self._faulty_s = self._sound_s = 0
        self._onset_s = 0.0
        self.episode: Episode | None = None

    def step(self, faulty: bool, time_s: float, known_s: float) -> list[Episode]:
        if not faulty:
            self._sound_s += 1
            if self._faulty_s and self._sound_s >= RECOVERY_S:
                return self.end(time_s + 1 - RECOVERY_S, known_s)
            return []
        if not self._faulty_s:
            self._onset_s = time_s
        self._faulty_s, self._sound_s = self._faulty_s + 1, 0
        if self.episode or self._faulty_s < self._after_s:
            return []
        self.episode = Episode(
            known_s=known_s,
            name=self._name,
            onset_s=self._onset_s,
            raised_s=known_s,
            priority=Priority.WARNING if self._alarm else Priority.INFO,
            alarm=self._alarm,
            detail=self._detail,
        )
        return [self.episode]

    def end(self, end_s: float, known_s: float) -> list[Episode]:
        episode, self.episode, self._faulty_s = self.episode, None, 0
        return [replace(episode, known_s=known_s, end_s=end_s)] if episode else []


class SignalQuality(Stage):
    Settings = QualitySettings
    attributes: ClassVar[Mapping[str, Attribute]] = {
        "quality": Attribute("signal quality of the best ECG lead", 0, 1)
    }
    yields = (Quality, Episode, QrsSimilarity)

    def __init__(self, settings: QualitySettings, context: Context) -> None:
        self._stream = primary_stream(context.streams)
        self._rate_hz = ecg_rate_hz(self._stream)
        self._columns = self._stream.columns(Kind.ECG)
        channels = [self._stream.channels[column] for column in self._columns]
        self._names = [channel.name for channel in channels]
        self._judges = [LeadJudge(channel, self._rate_hz) for channel in channels]
        similarity = SimilarityWindows(self._stream, self._rate_hz, settings.reference_lead)
        self._similarity = similarity if len(channels) > 1 else None
        self._lead_off = _Fault(
            settings.lead_off_after_s,
            "lead_off",
            "The electrodes are not touching the skin: check the leads and adjust the garment.",
        )
        self._poor_signal = _Fault(
            settings.poor_signal_after_s,
            "poor_signal",
            "The ECG is too noisy to read: adjust the garment, or moisten the electrodes.",
        )
        self._lost_leads = _Fault(
            settings.poor_signal_after_s,
            "lead_lost",
            "A lead has lost contact, and the others carry on: adjust the garment.",
            alarm=False,
        )
        self._second: int | None = None  # the one being gathered
        self._rows: list[Counts] = []
        self._without_contact = 0  # samples of that second
        self._waiting: tuple[list[Second] | None, bool] | None = None  # the one before it
        self._views: deque[LeadEvidence] = deque()
        self._view: LeadEvidence | None = None
        self._sure_s: deque[float] = deque()  # when such beats became known
        self._heard = False
        self._reading: float | None = None

    @classmethod
    def applies(cls, streams: Sequence[Stream]) -> bool:
        return stream_with(streams, Kind.ECG) is not None

    def feed(self, batch: Batch) -> list[Finding]:
        for finding in batch.findings:
            if isinstance(finding, LeadEvidence):
                self._views.append(finding)
            elif isinstance(finding, Beat):
                if finding.confidence >= SURE_BEAT:
                    self._sure_s.append(finding.known_s)
                if self._similarity:
                    self._similarity.add_beat(finding.time_s, finding.known_s)
        found: list[Finding] = []
        for piece in batch.of(self._stream):
            found += self._take(piece)
        if batch.final and self._second is not None:
            last = self._second
            found += self._turn(batch.until_s)
            if self._waiting and self._waiting[0]:
                found += self._turn(batch.until_s)
            if self._similarity:
                for window in range((self._second - PATIENCE_S) // WINDOW_S, last // WINDOW_S + 1):
                    found += self._similarity.close(window, batch.until_s)
        return found

    def _take(self, piece: Samples | Break) -> list[Finding]:
        if isinstance(piece, Samples):
            first, stop = piece.first, piece.first + len(piece.counts)
            counts = piece.counts.T.take(self._columns, axis=0)
            if self._similarity:
                self._similarity.add_samples(piece)
        else:
            first = round((piece.start_s - self._stream.start_s) * self._rate_hz)
            stop = round((piece.end_s - self._stream.start_s) * self._rate_hz)
        if self._second is None:
            self._second = math.floor(first / self._rate_hz)
        found: list[Finding] = []
        position = first
        while position < stop:
            end = math.ceil((self._second + 1) * self._rate_hz)
            if isinstance(piece, Samples):
                self._rows.append(counts[:, position - first : end - first])
            elif piece.cause == NO_CONTACT:
                self._without_contact += min(end, stop) - position
            if end <= stop:
                found += self._turn(self._stream.time_of(end - 1))
            position = end
        return found

    def _gathered(self) -> list[Second] | None:
        rows, self._rows = self._rows, []
        if not rows:
            return None
        counts = rows[0] if len(rows) == 1 else np.concatenate(rows, axis=1)
        if counts.shape[1] < LEAST_SHARE * self._rate_hz:
            return None
        lows, highs = np.minimum.reduce(counts, 1).tolist(), np.maximum.reduce(counts, 1).tolist()
        return [Second(counts[n], low, highs[n]) for n, low in enumerate(lows)]

    def _turn(self, known_s: float) -> list[Finding]:
        """A second is complete: judge the one before it."""
        assert self._second is not None
        gathered = self._gathered()
        found: list[Finding] = []
        self._heard = bool(self._sure_s) and self._sure_s[0] <= known_s
        while self._sure_s and self._sure_s[0] <= known_s:
            self._sure_s.popleft()
        if self._waiting:
            time_s = self._stream.start_s + self._second - 1
            verdicts = self._verdicts(*self._waiting, gathered, self._view_of(time_s, known_s))
            found = self._report(verdicts, time_s, known_s)
        self._waiting = gathered, self._without_contact > LEAST_SHARE * self._rate_hz
        self._without_contact = 0
        self._second += 1
        if self._similarity and self._second % WINDOW_S == PATIENCE_S:
            found += self._similarity.close(self._second // WINDOW_S - 1, known_s)
        return found

    def _view_of(self, time_s: float, known_s: float) -> LeadEvidence | None:
        views = self._views
        while views and views[0].time_s < time_s + 1 and views[0].known_s <= known_s:
            self._view = views.popleft()
        return self._view if self._view and self._view.time_s > time_s + 0.5 - VIEW_LIFE_S else None

    def _verdicts(
        self,
        leads: list[Second] | None,
        without_contact: bool,
        following: list[Second] | None,
        view: LeadEvidence | None,
    ) -> list[tuple[SignalState, float]]:
        if leads is None:
            return [(SignalState.LEAD_OFF, 0.0)] * len(self._judges) if without_contact else []
        return [
            judge.judge(
                leads[n],
                following[n] if following else None,
                View(view.noise[n], view.peak[n], view.beat[n]) if view else None,
                heard=self._heard,
            )
            for n, judge in enumerate(self._judges)
        ]

    def _report(
        self, verdicts: list[tuple[SignalState, float]], time_s: float, known_s: float
    ) -> list[Finding]:
        found: list[Finding] = []
        best, good, detached = None, 0, 0
        for name, (state, score) in zip(self._names, verdicts, strict=False):
            found.append(
                Quality(known_s=known_s, time_s=time_s, channel=name, state=state, score=score)
            )
            best = max(score, best or 0.0)
            good += state is SignalState.GOOD
            detached += state in DETACHED
        if best != self._reading:
            self._reading = best
            found.append(Readings(known_s=known_s, values={"quality": best}))
        if not verdicts:
            return found
        found += self._lead_off.step(detached == len(verdicts), time_s, known_s)
        if self._lead_off.episode:  # one message is enough
            found += self._poor_signal.end(time_s, known_s)
        else:
            found += self._poor_signal.step(not good, time_s, known_s)
        return found + self._lost_leads.step(0 < detached < len(verdicts), time_s, known_s)
