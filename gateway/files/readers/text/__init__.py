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
from gateway.files.readers.text.layout import Layout, find_layout
from gateway.files.readers.text.notation import Cell
from gateway.files.readers.text.preamble import facts_of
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
    roles = roles_of(layout, facts, opening)
    if facts.is_apple_watch and len(roles.signals) > 1 and not any(layout.names):
        raise UnreadableError(
            "an Apple Watch has one lead, and this has more columns of numbers, as when a "
            "spreadsheet splits them at the comma; use the file as it was exported"
        )
    is_told = options.kind or options.rate_hz or facts.rate_hz
    if not is_told and (at := _bare_intervals(layout, roles, opening, options)) is not None:
        roles.signals[at] = replace(roles.signals[at], kind=Kind.RR)
        notes.append("taken as RR intervals; if it is ECG, state its rate with --rate")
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


def _bare_intervals(
    layout: Layout, roles: Roles, opening: dict[int, Floats], options: ReadOptions
) -> int | None:
    """The only column without a telling name, if it holds RR intervals."""
    unknown = [at for at, column in roles.signals.items() if kind_of(column) is not Kind.OTHER]
    if len(unknown) != 1 or kind_of(column := roles.signals[at := unknown[0]]):
        return None
    unit, values = options.unit or column.unit, opening[at]
    if len(opening) == 1 and rises(values[~np.isnan(values)]) and not are_beat_times(values):
        raise UnreadableError("it has times or counters, but no column of samples")
    if fits(unit, Kind.ECG) or fits(unit, Kind.ACCELERATION):
        return None
    if roles.clock:
        stamps = opening[roles.clock.column]
        return at if keep_pace(values, stamps) and look_like_intervals(values) else None
    # Numbers after a word or a date, as in any list of prices, need a name to count as intervals.
    is_list = layout.contents[0] in (Cell.TEXT, Cell.DATE)
    if plain_unit(unit) in MILLISECONDS or (
        not is_list and (look_like_intervals(values) or are_beat_times(values))
    ):
        return at
    raise UnreadableError(
        "it gives no sampling rate, and does not look like RR intervals; "
        "for ECG state the rate with --rate HZ, and for intervals say --kind rr"
    )
