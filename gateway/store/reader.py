"""Reads the store by device and time. Times named `start`, `end` or `_utc` are Unix seconds.

It is synchronous, and works whether or not the daemon runs. Long results are fetched a page at a
time, so that a slow consumer never holds a transaction open against the writer.
"""

import heapq
import json
import math
import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np

from gateway.errors import HeartgateError
from gateway.store import codec
from gateway.store.database import FILE_NAME, open_for_reading
from gateway.store.statements import Event, channels_from
from gateway.store.timeline import Timeline
from pipelines.findings import TIME_FIELDS, Finding, Priority, columns_of
from pipelines.signals import (
    Block,
    Floats,
    Gap,
    Kind,
    Stream,
    StreamClock,
    primary_stream,
    stream_with,
)

DAMAGED = "damaged"  # the cause of a gap where a stored block cannot be unpacked
_WHOLE = "(NOT imported OR end_reason IS NOT NULL)"  # an import shows only once it is complete
_PAGE_ROWS = 4096
_PAGE_BLOCKS = 64
_EPSILON = 1e-3  # of a sample: a bound that falls on a sample includes it, despite rounding


@dataclass(frozen=True)
class Track:
    """A stored stream."""

    id: int
    stream: Stream
    timeline: Timeline


@dataclass(frozen=True)
class Connection:
    """An unbroken link, or an imported recording. Sample indices restart with each."""

    id: int
    device: str
    driver: str
    imported: bool
    start_utc: float
    end_utc: float
    end_reason: str | None
    clock_synchronised: bool
    tracks: tuple[Track, ...]

    @property
    def streams(self) -> tuple[Stream, ...]:
        return tuple(track.stream for track in self.tracks)

    def track(self, clock: Kind | None = None) -> Track:
        """The first track with this kind of channel; else the primary one."""
        stream = (clock and stream_with(self.streams, clock)) or primary_stream(self.streams)
        return self.tracks[self.streams.index(stream)]


@dataclass(frozen=True)
class Span:
    """A block or a gap, with its signal times; the track's timeline gives UTC."""

    piece: Block | Gap
    start_s: float
    end_s: float

    def sample_times_s(self, stream: Stream) -> Floats:
        """For an RR stream, when each interval ends."""
        if stream.rate_hz is None and isinstance(self.piece, Block):
            return StreamClock(replace(stream, start_s=self.start_s)).beat_times(self.piece)
        indices = self.piece.first + np.arange(self.piece.length, dtype=np.float64)
        return stream.start_s + indices / (stream.rate_hz or math.nan)


class Reader:
    """Use it as a context manager, in the thread that made it."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / FILE_NAME
        self.db = open_for_reading(directory)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.db.close()
        if isinstance(error, sqlite3.DatabaseError):
            raise HeartgateError(f"{self._path}: {error}; run `heartgate doctor`") from error

    def devices(self) -> list[str]:
        sql = f"SELECT DISTINCT device FROM connections WHERE {_WHOLE} ORDER BY device"
        return [device for (device,) in self.db.execute(sql)]

    def connections(
        self, device: str, start: float = -math.inf, end: float = math.inf
    ) -> list[Connection]:
        """Those that overlap the range, oldest first."""
        where = "device = ? AND last_s + offset_s >= ? AND first_s + offset_s < ?"
        return self._connections(where, (device, start, end))

    def connection(self, connection_id: int) -> Connection | None:
        return next(iter(self._connections("c.id = ?", (connection_id,))), None)

    def signal(
        self, track: Track, start: float = -math.inf, end: float = math.inf
    ) -> Iterator[Span]:
        """A track's blocks and gaps in order, cut to the range."""
        return self.signal_between(track, *map(track.timeline.to_signal, (start, end)))

    def signal_between(self, track: Track, start_s: float, end_s: float) -> Iterator[Span]:
        """As `signal`, for a range of signal time."""
        blocks, gaps = self._blocks(track, start_s, end_s), self._gaps(track, start_s, end_s)
        for span in heapq.merge(gaps, blocks, key=attrgetter("start_s")):
            if cut := _cut(span, track.stream, start_s, end_s):
                yield cut

    def gaps(self, track: Track, start: float = -math.inf, end: float = math.inf) -> Iterator[Span]:
        """As `signal`, without unpacking any block."""
        start_s, end_s = map(track.timeline.to_signal, (start, end))
        for span in self._gaps(track, start_s, end_s):
            if cut := _cut(span, track.stream, start_s, end_s):
                yield cut

    def findings(
        self, device: str, kind: type[Finding], start: float = -math.inf, end: float = math.inf
    ) -> Iterator[dict[str, Any]]:
        """Rows whose first column lies in the range, with their time columns in UTC."""
        for connection in self.connections(device, start, end):
            yield from self.findings_of(connection, kind, start, end)

    def findings_of(
        self,
        connection: Connection,
        kind: type[Finding],
        start: float = -math.inf,
        end: float = math.inf,
    ) -> Iterator[dict[str, Any]]:
        names, timeline = columns_of(kind), connection.track(kind.clock).timeline
        after_s, end_s = timeline.to_signal(start) - 1e-6, timeline.to_signal(end) - 1e-6
        sql = (
            f"SELECT {', '.join(names)} FROM {kind.table} WHERE connection = ?"
            f" AND {names[0]} > ? AND {names[0]} < ? ORDER BY {names[0]} LIMIT {_PAGE_ROWS}"
        )
        while rows := self.db.execute(sql, (connection.id, after_s, end_s)).fetchall():
            after_s = rows[-1][0]
            columns: list[Sequence[Any]] = [
                timeline.all_to_utc(np.array(column)).tolist() if name in TIME_FIELDS else column
                for name, column in zip(names, zip(*rows, strict=True), strict=True)
            ]
            for row in zip(*columns, strict=True):
                yield dict(zip(names, row, strict=True))

    def events(
        self,
        device: str | None = None,
        start: float = -math.inf,
        end: float = math.inf,
        *,
        alarms_only: bool = False,
        newest: int = -1,
    ) -> list[Event]:
        """Those that overlap the range, oldest first, with their times in UTC."""
        where = (
            "(?1 IS NULL OR device = ?1) AND (e.end_s IS NULL OR e.end_s >= ?2 - offset_s)"
            " AND e.onset_s < ?3 - offset_s AND alarm >= ?4"
            " ORDER BY e.onset_s + offset_s DESC LIMIT ?5"
        )
        return self._events(where, (device, start, end, alarms_only, newest))[::-1]

    def event(self, event_id: int) -> Event | None:
        return next(iter(self._events("e.id = ?", (event_id,))), None)

    def unacknowledged(self, newest: int) -> list[tuple[Event, float]]:
        """Alarms that are over, oldest first, in boot time and each with its boot's offset."""
        where = (
            "alarm AND NOT acknowledged AND e.end_s IS NOT NULL"
            " ORDER BY e.raised_s + offset_s DESC LIMIT ?"
        )
        offsets_s = dict(self.db.execute("SELECT id, offset_s FROM boots"))
        events = self._events(where, (newest,), in_utc=False)
        return [(event, offsets_s[event.boot]) for event in reversed(events)]

    def ended_unannounced(self) -> list[Event]:
        """Alarms that a kill left open, and that the store has ended since. In boot time."""
        where = "e.id IN (SELECT event FROM outbox_open_alarms) AND e.end_s IS NOT NULL"
        return self._events(where, (), in_utc=False)

    def memory(self, owner: str) -> dict[str, Any]:
        rows = self.db.execute("SELECT key, value FROM memory WHERE owner = ?", (owner,))
        return {key: json.loads(value) for key, value in rows}

    def _events(self, where: str, values: tuple[Any, ...], *, in_utc: bool = True) -> list[Event]:
        shift = " + offset_s" if in_utc else ""
        times = ", ".join(f"e.{name}{shift} AS {name}" for name in ("onset_s", "raised_s", "end_s"))
        cursor = self.db.execute(
            f"SELECT e.id, device, boot, connection, name, {times}, priority, alarm, detail,"
            " acknowledged FROM events e JOIN boots b ON b.id = boot"
            f" WHERE boot NOT IN (SELECT boot FROM connections WHERE NOT {_WHOLE}) AND {where}",
            values,
        )
        names = [column[0] for column in cursor.description]
        events = []
        for row in cursor:
            fields = dict(zip(names, row, strict=True))
            fields |= {name: bool(fields[name]) for name in ("alarm", "acknowledged")}
            fields["priority"] = Priority(fields["priority"])
            events.append(Event(**fields))
        return events

    def _connections(self, where: str, values: tuple[Any, ...]) -> list[Connection]:
        rows = self.db.execute(
            "SELECT c.id, device, driver, imported, first_s + offset_s, last_s + offset_s,"
            " end_reason, synchronised, offset_s FROM connections c JOIN boots b ON b.id = boot"
            f" WHERE {_WHOLE} AND {where} ORDER BY 5",
            values,
        ).fetchall()
        return [
            Connection(key, device, driver, bool(imported), start, end, why, bool(sure), tracks)
            for key, device, driver, imported, start, end, why, sure, offset_s in rows
            if (tracks := self._tracks(key, offset_s, start))
        ]

    def _tracks(self, connection: int, offset_s: float, start_utc: float) -> tuple[Track, ...]:
        tracks = []
        for key, name, rate_hz, start_s, channels in self.db.execute(
            "SELECT id, name, rate_hz, start_s, channels FROM streams WHERE connection = ?"
            " ORDER BY position",
            (connection,),
        ).fetchall():
            sql = "SELECT time_s, offset_s FROM anchors WHERE stream = ? ORDER BY time_s"
            anchors = self.db.execute(sql, (key,)).fetchall() or [(0.0, start_utc - offset_s)]
            stream = Stream(name, rate_hz, channels_from(channels), start_s)
            tracks.append(Track(key, stream, Timeline(anchors, offset_s)))
        return tuple(tracks)

    def _blocks(self, track: Track, start_s: float, end_s: float) -> Iterator[Span]:
        stream = track.stream
        for time_s, first, length, data in self._rows(
            "blocks", "length, data", track, start_s, end_s, _PAGE_BLOCKS
        ):
            piece: Block | Gap
            try:
                piece = Block(stream.name, first, codec.decode(data, length, len(stream.channels)))
            except ValueError:
                piece = Gap(stream.name, first, length, DAMAGED)
            clock = StreamClock(stream if stream.rate_hz else replace(stream, start_s=time_s))
            yield Span(piece, *clock.advance(piece))

    def _gaps(self, track: Track, start_s: float, end_s: float) -> Iterator[Span]:
        for time_s, first, until_s, length, cause in self._rows(
            "gaps", "end_s, length, cause", track, start_s, end_s, _PAGE_ROWS
        ):
            yield Span(
                Gap(track.stream.name, first, length, cause, until_s - time_s), time_s, until_s
            )

    def _rows(
        self, table: str, columns: str, track: Track, start_s: float, end_s: float, page: int
    ) -> Iterator[Any]:
        """From the last row that starts before the range, which may reach into it."""
        sql = f"SELECT max(start_s) FROM {table} WHERE stream = ? AND start_s < ?"
        (before_s,) = self.db.execute(sql, (track.id, start_s)).fetchone()
        after = (start_s if before_s is None else before_s), -1
        sql = (
            f"SELECT start_s, first, {columns} FROM {table} WHERE stream = ?"
            " AND (start_s, first) > (?, ?) AND start_s < ? ORDER BY start_s, first LIMIT ?"
        )
        # The newest row may still grow, so a full page's last is read again with the next page.
        while len(rows := self.db.execute(sql, (track.id, *after, end_s, page)).fetchall()) == page:
            after = rows[-2][:2]
            yield from rows[:-1]
        yield from rows


def _cut(span: Span, stream: Stream, start_s: float, end_s: float) -> Span | None:
    piece = span.piece
    if span.start_s >= start_s and span.end_s < end_s:
        return span
    if stream.rate_hz is not None:
        offsets = [(t - span.start_s) * stream.rate_hz - _EPSILON for t in (start_s, end_s)]
        skip, stop = (math.ceil(min(max(offset, 0), piece.length)) for offset in offsets)
        times_s = stream.time_of(piece.first + skip), stream.time_of(piece.first + stop)
    elif isinstance(piece, Block):
        ends_s = span.sample_times_s(stream)
        skip, stop = np.searchsorted(ends_s, [start_s, end_s]).tolist()
        edges_s = [span.start_s, *ends_s.tolist()]
        times_s = edges_s[skip], edges_s[stop]
    else:
        first_s, last_s = max(span.start_s, start_s), min(span.end_s, end_s)
        gap = replace(piece, duration_s=last_s - first_s)
        return Span(gap, first_s, last_s) if first_s < last_s else None
    if skip >= stop:
        return None
    if isinstance(piece, Block):
        return Span(Block(piece.stream, piece.first + skip, piece.counts[skip:stop]), *times_s)
    return Span(Gap(piece.stream, piece.first + skip, stop - skip, piece.cause), *times_s)
