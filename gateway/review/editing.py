"""Makes and undoes corrections, in short transactions beside a daemon. Times given are UTC."""

import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from gateway.errors import InputError
from gateway.history.sources import sources_of
from gateway.history.stints import events_of, stints_of
from gateway.review import slots
from gateway.review.case import Case
from gateway.store import corrections
from gateway.store.corrections import (
    Action,
    Correction,
    slot_of,
)
from gateway.store.edited_beats import SAME_BEAT_S
from gateway.store.reader import Connection, Reader
from gateway.store.statements import Event
from gateway.system.periods import DAY_S, Period
from pipelines.findings import Beat, BeatLabel, Priority
from pipelines.hrv.timeline import has_beats

# What a reviewer may add, with the priority that the stages would give it.
EPISODES = {
    "asystole": Priority.CRITICAL,
    "ventricular_fibrillation": Priority.CRITICAL,
    "ventricular_tachycardia": Priority.CRITICAL,
    "atrial_fibrillation": Priority.WARNING,
    "atrial_flutter": Priority.WARNING,
    "supraventricular_tachycardia": Priority.WARNING,
    "av_block": Priority.WARNING,
    "pause": Priority.WARNING,
    "bradycardia": Priority.WARNING,
    "tachycardia": Priority.WARNING,
}

Beats = Iterable[tuple[Connection, Sequence[float]]]  # with their signal times, in order


class Editor:
    """Each method returns the correction's id."""

    def __init__(self, reader: Reader, case: Case, reviewer: str) -> None:
        self._reader, self._reviewer = reader, reviewer
        self._directory, self._who, self._plan = case.directory, case.who, case.plan

    def relabel(self, at: float, label: BeatLabel) -> int:
        return self.relabel_all([self._beat_at(at)], label)

    def relabel_all(self, beats: Beats, label: BeatLabel) -> int:
        return self._add(_of_beats(Action.RELABEL, beats, {"label": label}))

    def relabel_within(self, span: Period, label: BeatLabel) -> int:
        if not 0 <= span.end - span.start <= DAY_S:
            raise InputError("up to a day of beats can be labelled at once")
        beats = self._beats_within(span)
        if not any(times_s for _, times_s in beats):
            raise InputError("there is no beat between the calipers")
        return self.relabel_all(beats, label)

    def remove_beat(self, at: float) -> int:
        return self._add(_of_beats(Action.REMOVE_BEAT, [self._beat_at(at)], {}))

    def add_beat(self, at: float, label: BeatLabel) -> int:
        if self._beats_near(at):
            raise InputError("there is a beat here already")
        for source in sources_of(self._reader, self._who, Beat, Period(at, at)):
            track = source.track()
            in_a_gap = any(self._reader.gaps(track, at - 0.02, at + 0.02))
            if (
                has_beats(source.streams)
                and source.start_utc <= at < source.end_utc
                and not in_a_gap
            ):
                beat = source, [track.timeline.to_signal(at)]
                return self._add(_of_beats(Action.ADD_BEAT, [beat], {"label": label}))
        raise InputError("a beat can be added only where there is signal")

    def mark_artefact(self, span: Period) -> int:
        """On the devices whose signal is shown there."""
        shown = [
            (source, Period(max(span.start, source.start_utc), min(span.end, source.end_utc)))
            for source in sources_of(self._reader, self._who, Beat, span)
        ]
        parts = [
            _spanning(self._reader, c, part, Action.ARTEFACT, {})
            for c, part in shown
            if part[0] < part[1]
        ]
        return self._add(parts)

    def judge(self, event: Event, *, confirmed: bool) -> int:
        stints = stints_of(self._reader, self._who)
        own = [stint for stint in stints if stint.device == event.device] or stints
        nearest = min(
            own, key=lambda c: max(c.start_utc - event.onset_s, event.onset_s - c.end_utc)
        )
        end = max(event.onset_s, nearest.end_utc) if event.end_s is None else event.end_s
        content = {"name": event.name, "priority": event.priority, "event": event.id}
        action = Action.CONFIRM if confirmed else Action.DISMISS
        whole = self._whole(nearest.id)  # an episode may outlast a stint
        return self._add(
            [_spanning(self._reader, whole, Period(event.onset_s, end), action, content)]
        )

    def add_episode(self, span: Period, name: str) -> int:
        if name not in EPISODES:
            raise InputError(f"an episode is one of {', '.join(EPISODES)}")
        for event in events_of(self._reader, self._who, span):
            if event.name == name and event.onset_s <= span.start <= span.end <= (event.end_s or 0):
                raise InputError("that episode is there already")
        return self._note(Action.ADD_EPISODE, span, {"name": name, "priority": EPISODES[name]})

    def choose_strip(self, span: Period, caption: str) -> int:
        return self._note(Action.STRIP, span, {"caption": caption})

    def conclude(self, period: Period, details: str, conclusion: str) -> int:
        if not self._reviewer:
            raise InputError("give the reviewer's name first")
        return self._note(Action.SIGN, period, {"details": details, "conclusion": conclusion})

    def undo(self, key: int) -> int:
        own = {stint.id for stint in stints_of(self._reader, self._who)}
        parts = corrections.select(self._reader.db, "id = ? AND undone_utc IS NULL", key)
        if not any(part.connection in own for part in parts):
            raise InputError("there is no such correction, or it has been undone")
        if parts[0].action is Action.REANALYSE:
            raise InputError("a reanalysis cannot be undone")
        touched = slots.touched(self._reader, self._who, self._plan, parts)
        with slots.writing(self._directory) as db:
            corrections.undo(db, key, self._reviewer, time.time())
            slots.mark(db, touched)
        return key

    def _note(self, action: Action, span: Period, content: Mapping[str, Any]) -> int:
        """It is kept with the span's first connection, and cut to the time that was recorded."""
        if not (stints := stints_of(self._reader, self._who, span)):
            return self._add([])
        last = max(stint.end_utc for stint in stints)
        recorded = Period(max(span.start, stints[0].start_utc), min(span.end, last))
        return self._add(
            [_spanning(self._reader, self._whole(stints[0].id), recorded, action, content)]
        )

    def _add(self, parts: Sequence[Correction]) -> int:
        if not parts:
            raise InputError("nothing was recorded there")
        touched = slots.touched(self._reader, self._who, self._plan, parts)
        with slots.writing(self._directory) as db:
            slots.mark(db, touched)
            return corrections.add(db, parts, self._reviewer, time.time())

    def _whole(self, key: int) -> Connection:
        if (connection := self._reader.connection(key)) is None:
            raise InputError("that recording has been removed")
        return connection

    def _beats_within(self, span: Period) -> list[tuple[Connection, list[float]]]:
        """A beat on the very edge counts, since the calipers snap to it."""
        wide = Period(span.start - SAME_BEAT_S, span.end + SAME_BEAT_S)
        return [
            (source, [b[0] for page in self._reader.pages_of(source, Beat, *wide) for b in page])
            for source in sources_of(self._reader, self._who, Beat, wide)
        ]

    def _beats_near(self, at: float) -> list[tuple[float, Connection, float]]:
        return [
            (abs(source.track().timeline.to_utc(time_s) - at), source, time_s)
            for source, times_s in self._beats_within(Period(at, at))
            for time_s in times_s
        ]

    def _beat_at(self, at: float) -> tuple[Connection, list[float]]:
        if not (near := self._beats_near(at)):
            raise InputError("there is no beat here")
        _, source, time_s = min(near, key=lambda beat: beat[0])
        return source, [time_s]


def _of_beats(action: Action, beats: Beats, content: Mapping[str, Any]) -> list[Correction]:
    parts: dict[tuple[int, float], list[float]] = {}
    for connection, times_s in beats:
        for time_s in times_s:
            parts.setdefault((connection.id, slot_of(time_s)), []).append(round(time_s, 5))
    return [
        Correction(
            connection=key,
            start_s=times_s[0],
            end_s=times_s[-1],
            action=action,
            content={**content, "times_s": times_s},
        )
        for (key, _), times_s in sorted(parts.items())
    ]


def _spanning(
    reader: Reader, connection: Connection, span: Period, action: Action, content: Mapping[str, Any]
) -> Correction:
    sql = "SELECT offset_s FROM connections c JOIN boots b ON b.id = boot WHERE c.id = ?"
    (offset_s,) = reader.db.execute(sql, (connection.id,)).fetchone()
    start_s, end_s = map(connection.track().timeline.to_signal, span)
    return Correction(
        connection=connection.id,
        start_s=start_s,
        end_s=end_s,
        action=action,
        content=content,
        from_s=span.start - offset_s,
        to_s=span.end - offset_s,
    )
