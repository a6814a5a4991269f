"""What is stored of one person over a period, read when it is first needed."""

import math
from dataclasses import dataclass
from functools import cached_property

from gateway.history.coverage import Spans, union
from gateway.history.diary import notes_of
from gateway.history.stints import events_of
from gateway.history.subject import Subject
from gateway.history.trends import Trends
from gateway.store.notes import Note
from gateway.store.reader import Reader
from gateway.store.statements import Event
from gateway.system.periods import Period


@dataclass(frozen=True)
class Lookup:
    reader: Reader
    subject: Subject
    period: Period

    @cached_property
    def trends(self) -> Trends:
        return Trends(self.reader, self.subject.who, self.period)

    @cached_property
    def events(self) -> list[Event]:
        return events_of(self.reader, self.subject.who, self.period)

    @cached_property
    def notes(self) -> list[Note]:
        return notes_of(self.reader, self.subject.who, self.period)

    def span_of(self, event: Event) -> tuple[float, float]:
        start, end = max(event.onset_s, self.period.start), event.end_s
        if end is None:  # as a power cut leaves it too, so it is known only as far as its signal
            live = (c.end_utc for c in self.trends.connections if not c.imported)
            last = max(live, default=start)
            end = self._signal_ends.get(event.connection, last) if event.connection else math.inf
        return start, max(start, min(end, self.period.end))

    def spans_of(self, name: str, device: str | None = None) -> Spans:
        events = (e for e in self.events if e.name == name and device in (None, e.device))
        return union(map(self.span_of, events), self.period)

    @cached_property
    def _signal_ends(self) -> dict[int, float]:
        """By connection. A live episode outlasts its own, so those are not listed."""
        return {c.id: c.end_utc for c in self.trends.connections if c.imported}
