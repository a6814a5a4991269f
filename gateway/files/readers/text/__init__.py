"""Delimited text and RR lists, as apps, loggers and spreadsheets save them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gateway.files.channels import MILLISECONDS, choose, fits, kind_of, plain_unit
from gateway.files.readers.text.intervals import (
    are_beat_times,
    keep_pace,
    look_like_intervals,
    read_intervals,
)
from gateway.files.readers.text.layout import find_layout
from gateway.files.readers.text.notation import Cell
from gateway.files.readers.text.preamble import Facts, facts_of
from gateway.files.readers.text.roles import Roles, rises, roles_of
from gateway.files.readers.text.samples import read_samples
from gateway.files.readers.text.table import Table
from gateway.files.source import ReadOptions, Source, UnreadableError
from pipelines.signals import Floats, Kind


def read(path: Path, options: ReadOptions) -> Source:
    layout = find_layout(path, options.decimal)
    facts, table = facts_of(layout.preamble), Table(layout)
    readable = [at for at, held in enumerate(layout.contents) if held not in (Cell.TEXT, Cell.DATE)]
    first_run = next(table.runs(readable), None)
    if first_run is None:
        raise UnreadableError("it has a header but no samples")
    opening = dict(zip(readable, first_run.T, strict=True))
    notes: list[str] = []
    roles = _with_bare_intervals(roles_of(layout, facts, opening), facts, opening, options, notes)
    columns = list(roles.signals)
    chosen = choose(list(roles.signals.values()), options, notes)
    kinds = {columns[position]: kind for position, kind in chosen.items()}
    intervals = [at for at, kind in kinds.items() if kind is Kind.RR]
    if intervals and Kind.ECG not in kinds.values():
        source = read_intervals(table, roles, intervals[0], options, notes)
    else:
        kinds.update(dict.fromkeys(intervals, Kind.OTHER))
        source = read_samples(table, roles, kinds, facts.rate_hz, options, notes)
    for at, cells in table.unreadable.items():
        if cells > 10 + table.rows / 10 and kinds.get(at) is not Kind.OTHER:
            raise UnreadableError(
                f"column {at + 1} has text in {cells:,} of its {table.rows:,} cells; "
                "save it as plain numbers"
            )
    if cells := table.unreadable.total():
        notes.append(f"cells with text in place of a number count as missing ({cells:,})")
    return source


def _with_bare_intervals(
    roles: Roles, facts: Facts, opening: dict[int, Floats], options: ReadOptions, notes: list[str]
) -> Roles:
    """Decide whether a lone column without a telling name holds RR intervals."""
    (at, column), *others = roles.signals.items()
    if others or kind_of(column) or options.kind or options.rate_hz or facts.rate_hz:
        return roles
    unit, values = options.unit or column.unit, opening[at]
    if column.name == "signal" and rises(values[~np.isnan(values)]) and not are_beat_times(values):
        raise UnreadableError("it has times or counters, but no column of samples")
    if fits(unit, Kind.ECG) or fits(unit, Kind.ACCELERATION):
        return roles
    if roles.clock:
        if not keep_pace(values, opening[roles.clock.column]) or not look_like_intervals(values):
            return roles
    elif not (
        plain_unit(unit) in MILLISECONDS or look_like_intervals(values) or are_beat_times(values)
    ):
        raise UnreadableError(
            "it gives no sampling rate, and does not look like RR intervals; "
            "for ECG state the rate with --rate HZ, and for intervals say --kind rr"
        )
    notes.append("taken as RR intervals; if it is ECG, state its rate with --rate")
    return replace(roles, signals={at: replace(column, kind=Kind.RR)})
