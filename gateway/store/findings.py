"""Statements that add and remove findings. Times are in the connection's signal time."""

import math
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import MISSING, fields
from functools import cache
from operator import attrgetter, call
from typing import Any, cast, get_args, get_type_hints

from gateway.store.packs import PACKED, Series, packed
from gateway.store.statements import Statement
from pipelines.findings import Finding, columns_of


def adding(connection: int, kind: type[Finding], found: Sequence[Finding]) -> Iterator[Statement]:
    names, table = columns_of(kind), kind.table
    if table not in PACKED:
        marks = ", ?" * len(names)
        sql = f"INSERT OR IGNORE INTO {table} (connection, {', '.join(names)}) VALUES (?{marks})"
        for finding in found:
            values = connection, *(getattr(finding, name) for name in names)
            yield Statement(sql, values, expendable=True)
        return
    plain, values_of = _converters(cast(type, kind)).values(), attrgetter(*names)
    rows = [tuple(map(call, plain, values_of(each))) for each in found]
    for pack in packed(names, [row for row in rows if row[0] is not None]):
        values = connection, table, *pack
        yield Statement("add a pack", values, expendable=True, procedure=_add, rows=pack[2])


def amending(
    connection: int, kind: type[Finding], time_s: float, changes: Mapping[str, Any]
) -> Statement:
    """Gives new values to the packed finding of exactly this time."""
    plain = {name: _converters(cast(type, kind))[name](value) for name, value in changes.items()}
    values = connection, kind.table, time_s, plain
    return Statement("amend a finding", values, expendable=True, procedure=_amend)


def joining(connection: int, table: str, until_s: float) -> Statement:
    values = connection, table, until_s
    return Statement("join small packs", values, expendable=True, procedure=_join, rows=0)


def remove_findings(
    connection: int, kind: type[Finding], start_s: float = -math.inf, end_s: float = math.inf
) -> Statement:
    """Those whose first column is from `start_s` up to `end_s`, however they are stored."""
    return Statement("remove findings", (connection, kind.table, start_s, end_s), procedure=_remove)


def defaults_of(kind: type[Finding]) -> dict[str, Any]:
    defaults = {field.name: field.default for field in fields(kind)}
    return {n: None if defaults[n] is MISSING else defaults[n] for n in columns_of(kind)}


def _add(db: sqlite3.Connection, connection: int, table: str, *pack: Any) -> None:
    Series(db, connection, table).add(*pack)


def _amend(db: sqlite3.Connection, connection: int, table: str, *change: Any) -> None:
    Series(db, connection, table).amend(*change)


def _join(db: sqlite3.Connection, connection: int, table: str, until_s: float) -> None:
    Series(db, connection, table).join_small(until_s)


def _remove(db: sqlite3.Connection, connection: int, table: str, *bounds_s: float) -> None:
    Series(db, connection, table).remove(*bounds_s)


@cache
def _converters(kind: type) -> dict[str, Callable[[Any], Any]]:
    """A pack gives a value back as a column of SQLite would."""
    hints = get_type_hints(kind)
    return {
        name: _real if float in (hints[name], *get_args(hints[name])) else _whole_or_text
        for name in columns_of(kind)
    }


def _real(value: Any) -> float | None:
    return None if value is None or math.isnan(value) else float(value) + 0.0


def _whole_or_text(value: Any) -> int | str | None:
    return None if value is None else str(value) if isinstance(value, str) else int(value)
