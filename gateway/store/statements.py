"""Statements that write to the store. Repeating one does no harm, so a commit can be retried."""

import hashlib
import json
import secrets
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from functools import cache
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

from pipelines.findings import Finding, Priority, columns_of
from pipelines.signals import Channel, Kind, Stream

_ID_BITS = 47  # six bytes in SQLite, and exact in JavaScript


@dataclass(frozen=True, slots=True)
class Statement:
    sql: str
    values: tuple[Any, ...] = ()
    expendable: bool = False  # may be dropped, and counted, while the disk takes nothing
    instead: "StoredGap | None" = None  # what to record if it is


def batched(statements: Iterable[Statement]) -> Iterator[tuple[str, list[tuple[Any, ...]]]]:
    """Arguments for `executemany`, in the statements' order."""
    for sql, alike in groupby(statements, key=attrgetter("sql")):
        yield sql, [statement.values for statement in alike]


def new_id() -> int:
    """Random, so that rows can be made while the database is out of reach."""
    return secrets.randbits(_ID_BITS)


def id_from(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) >> (64 - _ID_BITS)


def boot(boot_id: str, offset_s: float, *, synchronised: bool) -> Statement:
    """The row's id is `id_from(boot_id)`. A confirmed time is never replaced by a doubtful one."""
    return Statement(
        "INSERT INTO boots VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE"
        " SET offset_s = excluded.offset_s, synchronised = excluded.synchronised"
        " WHERE excluded.synchronised >= synchronised",
        (id_from(boot_id), boot_id, offset_s, synchronised),
    )


def memory(owner: str, key: str, value: Any) -> Statement:
    """`owner` is a device's id, or empty for the gateway."""
    row = owner, key, json.dumps(value)
    return Statement("INSERT OR REPLACE INTO memory VALUES (?, ?, ?)", row)


def stream(stream_id: int, connection: int, position: int, described: Stream) -> Statement:
    channels = json.dumps([asdict(channel) for channel in described.channels])
    row = stream_id, connection, position, described.name, described.rate_hz, described.start_s
    return Statement("INSERT OR IGNORE INTO streams VALUES (?, ?, ?, ?, ?, ?, ?)", (*row, channels))


def channels_from(text: str) -> tuple[Channel, ...]:
    return tuple(
        Channel(**{**c, "kind": Kind(c["kind"]), "rails": c["rails"] and tuple(c["rails"])})
        for c in json.loads(text)
    )


class StoredGap(NamedTuple):
    stream: int
    start_s: float
    end_s: float
    first: int
    length: int
    cause: str

    def joined(self, later: "StoredGap") -> "StoredGap | None":
        """One gap for both, if the later follows at once and for the same cause."""
        adjacent = later.first == self.first + self.length and later.start_s - self.end_s < 1e-6
        if not (adjacent and (later.stream, later.cause) == (self.stream, self.cause)):
            return None
        return self._replace(end_s=later.end_s, length=self.length + later.length)

    def statement(self) -> Statement:
        return Statement("INSERT OR REPLACE INTO gaps VALUES (?, ?, ?, ?, ?, ?)", tuple(self))


@dataclass(frozen=True, slots=True, kw_only=True)
class Event:
    """An episode as it is stored. Times are boot times; the reader gives them in UTC."""

    id: int
    device: str  # empty for the gateway itself
    boot: int
    connection: int | None = None
    name: str
    onset_s: float
    raised_s: float
    end_s: float | None = None
    priority: Priority = Priority.WARNING
    alarm: bool = True
    detail: str = ""
    acknowledged: bool = False

    def statement(self) -> Statement:
        return Statement(
            "INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
            " ON CONFLICT DO UPDATE SET end_s = excluded.end_s, detail = excluded.detail,"
            " acknowledged = max(acknowledged, excluded.acknowledged)",
            tuple(asdict(self).values()),
        )


def finding(connection: int, found: Finding) -> Statement:
    kind: type = type(found)
    sql, values_of = _insert_for(kind)
    return Statement(sql, (connection, *values_of(found)), expendable=True)


@cache
def _insert_for(kind: type[Finding]) -> tuple[str, "attrgetter[Any]"]:
    columns = columns_of(kind)
    names, marks = ", ".join(columns), ", ?" * len(columns)
    sql = f"INSERT OR IGNORE INTO {kind.table} (connection, {names}) VALUES (?{marks})"
    return sql, attrgetter(*columns)
