"""Turns one connection's blocks, gaps and findings into statements. No I/O, and no clock."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gateway.store import codec, statements
from gateway.store.checksums import checksum
from gateway.store.findings import adding, amending, joining
from gateway.store.packs import FULL_ROWS, PACKED
from gateway.store.people import worn_by
from gateway.store.statements import Event, Statement, StoredGap, id_from, new_id
from gateway.store.timeline import AnchorKeeper
from pipelines.findings import Beat, Episode, Finding, Memory, Relabel, columns_of
from pipelines.signals import Block, Gap, Kind, Stream, StreamClock, primary_stream, stream_with

NOT_STORED = "disk_failure"  # the cause of a gap where a block could not be written
_MAX_BLOCK_VALUES = 32_768  # so that reading a few seconds never unpacks much more
# A small block wastes much of its page, so later commits add to it until it is this large or old.
_FULL_BLOCK_BYTES = 3000
_FULL_BLOCK_S = 60.0

_BLOCK = (
    "INSERT INTO blocks (stream, start_s, first, length, data, checksum) VALUES (?, ?, ?, ?, ?, ?)"
    " ON CONFLICT DO UPDATE SET"
    " length = excluded.length, data = excluded.data, checksum = excluded.checksum"
)
_ANCHOR = "INSERT OR REPLACE INTO anchors (stream, time_s, offset_s) VALUES (?, ?, ?)"
_CONNECTION = (
    "INSERT INTO connections (id, device, driver, boot, imported, first_s, last_s, end_reason)"
    " VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET"
    " first_s = excluded.first_s, last_s = excluded.last_s"
)
# Setting the reason rewrites a page of an index, which ordinary commits can spare the card.
_CONNECTION_AND_REASON = f"{_CONNECTION}, end_reason = excluded.end_reason"


@dataclass
class _Track:
    id: int
    stream: Stream
    clock: StreamClock
    anchors: AnchorKeeper = field(default_factory=AnchorKeeper)
    run: list[Block] = field(default_factory=list)  # consecutive blocks, to be stored as one
    run_start_s: float = 0.0
    growing: tuple[float, Block] | None = (
        None  # the stored block that may still grow, and its start
    )
    last_gap: StoredGap | None = None


class Recorder:
    """Feed it, and commit what `drain` returns, after `heading` the first time.

    For an import, pass `imported=True` and a boot of its own whose offset is the recording's
    start: signal time then counts as boot time. With the same `connection` id, all ids repeat.
    """

    def __init__(
        self,
        device: str,
        driver: str,
        streams: Sequence[Stream],
        boot: int,
        *,
        imported: bool = False,
        connection: int | None = None,
        wearer: str | None = None,
    ) -> None:
        self.id = new_id() if connection is None else connection
        self.device, self.streams = device, tuple(streams)
        self.wearer = wearer or device
        self._driver, self._boot, self._imported = driver, boot, imported
        self._tracks = {
            s.name: _Track(id_from(f"{self.id}/{s.name}"), s, StreamClock(s)) for s in streams
        }
        self._primary = self._tracks[primary_stream(streams).name]
        self._open_events: dict[tuple[str, float], Event] = {}
        self._ready: list[Statement] = []
        self._found: dict[type[Finding], list[Finding]] = {}
        self._amendments: list[Statement] = []
        self._unjoined: dict[str, tuple[int, float]] = {}  # by kind: rows, and the latest's time
        self._headed = False  # a salvaged row may say that the connection has ended
        self._end_reason: str | None = None
        self._changed = True
        if imported:
            for track in self._tracks.values():
                track.anchors.fix(0.0, 0.0)

    def add(self, piece: Block | Gap) -> tuple[float, float]:
        """Returns when the piece starts and ends, in signal time."""
        track = self._tracks[piece.stream]
        self._changed = True
        if isinstance(piece, Gap):
            self._pack(track)
            track.growing = None
            start_s, end_s = track.clock.advance(piece)
            gap = StoredGap(track.id, start_s, end_s, piece.first, piece.length, piece.cause)
            track.last_gap = (track.last_gap and track.last_gap.joined(gap)) or gap
            self._ready.append(replace(track.last_gap.statement(), expendable=True))
            return start_s, end_s
        start_s = track.clock.now_s
        rows = max(1, _MAX_BLOCK_VALUES // len(track.stream.channels))
        for offset in range(0, piece.length, rows):
            part = piece
            if piece.length > rows:
                part = Block(piece.stream, piece.first + offset, piece.counts[offset:][:rows])
            if track.run:
                held = track.run[-1].first + track.run[-1].length - track.run[0].first
                if held + part.length > rows or track.run[0].first + held != part.first:
                    self._pack(track)
            part_start_s, _ = track.clock.advance(part)
            if not track.run:
                track.run_start_s = part_start_s
            track.run.append(part)
        return start_s, track.clock.now_s

    def observe(self, stream: str, arrival_s: float, signal_s: float | None = None) -> None:
        """Note the boot time at which a live stream reached `signal_s`, by default its end."""
        track = self._tracks[stream]
        track.anchors.observe(track.clock.now_s if signal_s is None else signal_s, arrival_s)

    def to_boot(self, signal_s: float, clock: Kind | None = None) -> float:
        """`clock` is that of a finding: `Finding.clock`."""
        stream = stream_with(self.streams, clock) if clock else None
        first = self._tracks[stream.name] if stream else self._primary
        anchored = (t for t in (first, *self._tracks.values()) if t.anchors.is_set)
        return next(anchored).anchors.to_boot(signal_s)

    def add_findings(self, findings: Iterable[Finding]) -> list[Event]:
        """Returns the events that began or ended. Live ones are stored by the alarm board.

        It also works after `close`, and with times outside the connection.
        """
        events = []
        for finding in findings:
            if isinstance(finding, Episode):
                events.append(self._event_of(finding))
            elif isinstance(finding, Memory):
                if not self._imported:  # an old recording must not reset today's baseline
                    self._ready.append(statements.memory(self.wearer, finding.key, finding.value))
            elif isinstance(finding, Relabel):
                self.amend(Beat, finding.time_s, label=finding.label, confidence=finding.confidence)
            elif finding.table and finding.stored:
                self._found.setdefault(type(finding), []).append(finding)
        return self._kept_if_imported(events)

    def amend(self, kind: type[Finding], time_s: float, **changes: object) -> None:
        """Change values of a packed finding that was added before, such as a beat's label."""
        self._amendments.append(amending(self.id, kind, time_s, changes))

    def close(self, reason: str) -> list[Event]:
        """Returns the events that end with the connection."""
        self._end_reason, self._changed = reason, True
        ended = [
            replace(event, end_s=max(event.onset_s, self._span()[1]))
            for event in self._open_events.values()
        ]
        self._open_events.clear()
        return self._kept_if_imported(ended)

    def heading(self) -> list[Statement]:
        """The rows that the rest refers to. A database that replaces a damaged one needs them."""
        self._changed = self._headed = True
        rows = [] if self.wearer == self.device else [worn_by(self.wearer, self.id, self.device)]
        for position, track in enumerate(self._tracks.values()):
            rows.append(statements.stream(track.id, self.id, position, track.stream))
            if track.anchors.is_set:
                rows.append(Statement(_ANCHOR, (track.id, *track.anchors.latest)))
        return rows

    def drain(self) -> list[Statement]:
        if not any(track.anchors.is_set for track in self._tracks.values()):
            return []
        self._drain_findings()
        for track in self._tracks.values():
            self._pack(track, grow=True)
            self._ready += [
                Statement(_ANCHOR, (track.id, *a)) for a in track.anchors.unsaved.items()
            ]
            track.anchors.unsaved.clear()
        if self._changed:
            row = self.id, self.device, self._driver, self._boot, self._imported
            values = *row, *self._span(), self._end_reason
            # Until the end, each such row is superseded by the next, and must not crowd out alarms.
            sql = _CONNECTION_AND_REASON if self._end_reason or self._headed else _CONNECTION
            self._ready.append(Statement(sql, values, expendable=not self._end_reason))
            self._headed = False
        ready, self._ready, self._changed = self._ready, [], False
        return ready

    def seal(self) -> None:
        """After a failed commit: a block that may be dropped must not be added to."""
        for track in self._tracks.values():
            track.growing = None

    def _drain_findings(self) -> None:
        for kind, found in self._found.items():
            self._ready += adding(self.id, kind, found)
            if kind.table is not None and kind.table in PACKED:
                rows, _ = self._unjoined.get(kind.table, (0, 0.0))
                at = columns_of(kind)[0]
                self._unjoined[kind.table] = rows + len(found), max(getattr(f, at) for f in found)
        self._ready += self._amendments
        self._found, self._amendments = {}, []
        # All kinds at once, since their small packs share pages.
        if self._end_reason or any(rows >= FULL_ROWS for rows, _ in self._unjoined.values()):
            self._ready += [joining(self.id, kind, at) for kind, (_, at) in self._unjoined.items()]
            self._unjoined.clear()

    def _kept_if_imported(self, events: list[Event]) -> list[Event]:
        if self._imported:
            self._ready += [event.statement() for event in events]
        return events

    def _span(self) -> tuple[float, float]:
        tracks = [track for track in self._tracks.values() if track.anchors.is_set]
        return (
            min(t.stream.start_s + t.anchors.first_offset_s for t in tracks),
            max(t.anchors.to_boot(t.clock.now_s) for t in tracks),
        )

    def _pack(self, track: _Track, *, grow: bool = False) -> None:
        if not track.run:
            return
        run, start_s, end_s = track.run, track.run_start_s, track.clock.now_s
        added = sum(block.length for block in run)
        instead = StoredGap(track.id, start_s, end_s, run[0].first, added, NOT_STORED)
        if grow and track.growing:
            earlier_s, earlier = track.growing
            if earlier.first + earlier.length == run[0].first:
                run, start_s = [earlier, *run], earlier_s
        whole = Block(track.stream.name, run[0].first, np.concatenate([b.counts for b in run]))
        data = codec.encode(whole.counts)
        small = len(data) < _FULL_BLOCK_BYTES and end_s - start_s < _FULL_BLOCK_S
        fits = whole.counts.size < _MAX_BLOCK_VALUES
        track.run, track.growing = [], (start_s, whole) if grow and small and fits else None
        row = track.id, start_s, whole.first, whole.length, data
        values = *row, checksum(*row)
        self._ready.append(Statement(_BLOCK, values, expendable=True, instead=instead))

    def _event_of(self, episode: Episode) -> Event:
        key = episode.name, episode.onset_s
        event = self._open_events.pop(key, None) or Event(
            id=id_from(f"{self.id}/{episode.name}/{episode.onset_s}"),
            device=self.device,
            boot=self._boot,
            connection=self.id,
            name=episode.name,
            onset_s=self.to_boot(episode.onset_s),
            raised_s=self.to_boot(episode.raised_s),
            priority=episode.priority,
            alarm=episode.alarm,
            acknowledged=self._imported,
            wearer=self.wearer,
        )
        event = replace(event, detail=episode.detail)
        if episode.end_s is not None:
            return replace(event, end_s=max(event.onset_s, self.to_boot(episode.end_s)))
        self._open_events[key] = event
        return event
