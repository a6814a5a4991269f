"""The answers to the review page. These run in a worker's process, which `main` is."""

import json
import os
import pickle
import signal
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gateway.errors import HeartgateError, InputError
from gateway.history.diary import notes_of
from gateway.history.reviewed import Entry, reviewed
from gateway.history.stints import events_of
from gateway.review import slots, survey, tracings
from gateway.review.case import Case
from gateway.review.editing import Editor
from gateway.review.groups import OVERLAID_S, Group, Groups, groups_of
from gateway.services.review import queries
from gateway.store.corrections import Action
from gateway.store.reader import Reader
from gateway.system.periods import Period

Json = dict[str, Any]

_LISTED = 50
_LOGGED = 200


@dataclass
class Memory:
    """The last period's shapes, which take a pass over all its signal."""

    key: object = None
    groups: Groups | None = None
    overlays: dict[int, Json] = field(default_factory=dict)  # by each group's seal


class Answers:
    def __init__(self, reader: Reader, case: Case, memory: Memory) -> None:
        self._reader, self._case, self._memory = reader, case, memory
        self._who = case.who

    def overview(self, asked: queries.Within) -> Json:
        """After a large correction it is asked again and again, so other questions get between."""
        with suppress(HeartgateError):  # on a full disk, each reader works them out instead
            if slots.restate_some(self._reader, self._case.directory):
                return {"recounting": True}
        return survey.overview(self._reader, self._who, asked.period) | self._notes(asked.period)

    def strip(self, asked: queries.Tracing) -> Json:
        found = tracings.strip(self._reader, self._who, asked.period, filtered=asked.filtered)
        return found | self._marks(asked.period)

    def page(self, asked: queries.Page) -> Json:
        found = tracings.page(
            self._reader, self._who, asked.period, asked.lead, asked.points, filtered=asked.filtered
        )
        return found | self._marks(asked.period)

    def episodes(self, asked: queries.Episodes) -> Json:
        events, kinds = self._episodes(asked)
        shown = events[asked.skip : asked.skip + _LISTED]
        listed = [survey.episode_json(event) for event in shown]
        return {"episodes": listed, "count": len(events), "kinds": kinds, "listed": _LISTED}

    def next_episode(self, asked: queries.NextEpisode) -> Json:
        events, _ = self._episodes(asked)
        held = (survey.order_of(event) for event in events if event.id == asked.after)
        here = next(held, (asked.at, -1))
        before = [n for n, event in enumerate(events) if survey.order_of(event) < here]
        after = [n for n, event in enumerate(events) if survey.order_of(event) > here]
        for place in after[:1] if asked.forward else before[-1:]:
            return {"episode": survey.episode_json(events[place]), "skip": place - place % _LISTED}
        return {"episode": None}

    def next_beat(self, asked: queries.NextBeat) -> Json:
        where = self._reader, self._who, asked.period, asked.at
        return {"at": survey.next_beat(*where, asked.sought, forward=asked.forward)}

    def shapes(self, asked: queries.Shapes) -> Json:
        groups = self._groups(asked.period)
        kept = self._memory.overlays
        self._memory.overlays = overlays = {
            group.seal: kept.get(group.seal) or groups.overlay(self._reader, group)
            for group in groups
        }
        listed = [
            {
                **{key: getattr(group, key) for key in ("shape", "label", "seal")},
                "count": len(group.members),
                "first": groups.utc[group.members[0]],
                **overlays[group.seal],
            }
            for group in groups
        ]
        return {"groups": listed, "span_s": OVERLAID_S}

    def next_member(self, asked: queries.NextMember) -> Json:
        groups = self._groups(asked.period, fresh=False)
        group = _group(groups, asked.shape, asked.label)
        times = groups.utc[group.members] if group else np.empty(0)
        found = times[times > asked.at + 0.01] if asked.forward else times[times < asked.at - 0.01]
        return {"at": found[0 if asked.forward else -1] if len(found) else None}

    def log(self, asked: queries.Within) -> Json:
        review = reviewed(self._reader, self._who, asked.period)
        standing = [
            entry for entry in review.standing(*Action) if entry.action is not Action.REANALYSE
        ]
        return {
            "entries": [_entry_json(entry) for entry in reversed(review.entries[-_LOGGED:])],
            "count": len(review.entries),
            "latest": _entry_json(standing[-1]) if standing else None,
            "strips": [_entry_json(entry) for entry in review.standing(Action.STRIP)],
            "conclusion": review.conclusion and _entry_json(review.conclusion),
            "brief": review.in_brief(),
        }

    def correct_beat(self, asked: queries.OfBeat) -> Json:
        editor = self._editor(asked)
        if asked.action == "remove_beat":
            return {"id": editor.remove_beat(asked.at)}
        if asked.action == "relabel" and asked.until is not None:
            return {"id": editor.relabel_within(Period(asked.at, asked.until), asked.label)}
        change = editor.relabel if asked.action == "relabel" else editor.add_beat
        return {"id": change(asked.at, asked.label)}

    def correct_group(self, asked: queries.OfGroup) -> Json:
        groups = self._groups(asked.period)
        group = _group(groups, asked.shape, asked.label)
        if group is None or group.seal != asked.seal:
            raise InputError("that group has changed since it was shown; look at it again")
        return {"id": self._editor(asked).relabel_all(groups.beats_of(group), asked.to)}

    def correct_episode(self, asked: queries.OfEpisode) -> Json:
        around = Period(asked.start - 60, asked.start + 60)
        for event in events_of(self._reader, self._who, around, dismissed=True):
            if event.id == asked.id:
                return {"id": self._editor(asked).judge(event, confirmed=asked.confirmed)}
        raise InputError("there is no such episode")

    def correct_span(self, asked: queries.OfSpan) -> Json:
        editor = self._editor(asked)
        if asked.action == "artefact":
            return {"id": editor.mark_artefact(asked.period)}
        add = editor.add_episode if asked.action == "add_episode" else editor.choose_strip
        return {"id": add(asked.period, asked.text)}

    def conclude(self, asked: queries.Conclusion) -> Json:
        return {"id": self._editor(asked).conclude(asked.period, asked.details, asked.conclusion)}

    def undo(self, asked: queries.Undoing) -> Json:
        return {"id": self._editor(asked).undo(asked.id)}

    def _editor(self, asked: queries.Signed) -> Editor:
        return Editor(self._reader, self._case, asked.reviewer)

    def _episodes(self, asked: queries.Episodes) -> tuple[list[Any], dict[str, int]]:
        bounded = asked.start is not None and asked.end is not None
        period = Period(asked.start or 0, asked.end or 0) if bounded else Period()
        return survey.episodes(self._reader, self._who, period, asked.name, asked.priority)

    def _groups(self, period: Period, *, fresh: bool = True) -> Groups:
        memory, key = self._memory, (self._case.directory, self._who, period)
        if memory.key != key:
            memory.key, memory.groups, memory.overlays = key, None, {}
        earlier = memory.groups
        if fresh or earlier is None:
            earlier = groups_of(self._reader, self._who, period, earlier)
        memory.groups = earlier
        return earlier

    def _marks(self, period: Period) -> Json:
        events = events_of(self._reader, self._who, period)
        return {"episodes": [survey.episode_json(event) for event in events], **self._notes(period)}

    def _notes(self, period: Period) -> Json:
        notes = notes_of(self._reader, self._who, period)
        return {"notes": [{"at": n.time_s, "kind": n.kind, "text": n.text} for n in notes]}


def _group(groups: Groups, shape: int, label: str) -> Group | None:
    return next((each for each in groups if (each.shape, each.label) == (shape, label)), None)


def _entry_json(entry: Entry) -> Json:
    return vars(entry) | {"words": entry.words}


def main() -> None:
    """Answers until its input ends. An answer is an exit status and its length, then text."""
    os.nice(10)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(OSError):  # when memory runs out, this goes and the daemon stays
        Path("/proc/self/oom_score_adj").write_text("1000")
    memory = Memory()
    with suppress(EOFError, BrokenPipeError):
        while True:
            name, case, asked = pickle.load(sys.stdin.buffer)
            try:
                with Reader(case.directory) as reader:
                    answer: Callable[[Any], Json] = getattr(Answers(reader, case, memory), name)
                    status, text = 0, json.dumps(answer(asked), separators=(",", ":"))
            except HeartgateError as error:
                status, text = error.exit_status, str(error)
            except Exception:
                status, text = -1, traceback.format_exc()
            data = text.encode(errors="replace")
            sys.stdout.buffer.write(b"%d %d\n%b" % (status, len(data), data))
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
