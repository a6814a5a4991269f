"""Tables of RR intervals."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

import numpy as np

from gateway.files.channels import MILLISECONDS, Column, plain_unit
from gateway.files.missing import NOT_IN_FILE
from gateway.files.readers.text.precision import Precision, to_counts
from gateway.files.readers.text.roles import Roles
from gateway.files.readers.text.table import Table
from gateway.files.readers.text.timeline import steps_up, without_strays
from gateway.files.source import ReadOptions, Source, UnreadableError, check_gaps, check_size
from pipelines.signals import Block, Channel, Floats, Gap, Kind, Stream

_MAX_ROWS = 3_000_000  # a month of beats; they are held in memory
_USUAL_MS = (240, 2500)  # a median outside 24 to 250 bpm is no heart's
_LONGEST_MS = 1_000_000  # a longer interval is the recorder's absence
_SHORTEST_HOLE_MS = {True: 250, False: 2000}  # by whether the stamps are the beats' own times


def likely_unit_ms(values: Floats) -> float | None:
    """The unit in which these would be a heart's intervals, if there is one."""
    positive = values[values > 0]
    usual = float(np.median(positive)) if len(positive) else 0.0
    return next((u for u in (1.0, 1e3, 1e-3) if _USUAL_MS[0] <= usual * u <= _USUAL_MS[1]), None)


def look_like_intervals(cells: Floats) -> bool:
    """A converter's counts can lie in the same range, so the shape must not be an ECG's."""
    values = cells[~np.isnan(cells)][:20_000]
    unit_ms = likely_unit_ms(values)
    if unit_ms not in (1.0, 1e3) or values.min() < 0 or np.mean(values * unit_ms < 200) > 0.05:
        return False
    steps = np.diff(np.minimum(values, _LONGEST_MS))
    if len(steps) < 200:
        return True
    return not (np.mean(steps == 0) > 0.9 or _has_complexes(steps, float(np.median(values))))


def _has_complexes(steps: Floats, level: float) -> bool:
    """Rare steep slopes, which repeat or else last. An odd interval is undone by the next."""
    energy = np.mean(steps**2)
    rarity = np.mean(steps**4) / energy**2  # 3 for noise, and half that for paced breathing
    lasting = np.mean(steps[1:] * steps[:-1]) / energy
    # A sigh is rare and lasts too, but a heart that answers it changes by over 1 % a beat.
    rests = np.median(np.abs(steps)) < 0.012 * level
    return bool((rarity > 5 and lasting > 0.3 and rests) or (rarity > 3 and _repeats(steps)))


def _repeats(steps: Floats) -> bool:
    """Whether the steepest slopes come back at a steady distance, as beats do among samples."""
    slopes = np.minimum(np.abs(steps), np.quantile(np.abs(steps), 0.99)) ** 2
    slopes = np.convolve(slopes, np.ones(9), "same")
    spectrum = np.abs(np.fft.rfft(slopes - slopes.mean(), 2 * len(slopes))) ** 2
    echo = np.fft.irfft(spectrum)[: min(len(slopes) // 3, 2500)]
    echo_rise = (echo - np.minimum.accumulate(echo))[40:].max() / max(echo[0], 1e-30)
    return bool(echo_rise > 0.2 + 10 / len(steps) ** 0.5)


def keep_pace(intervals: Floats, stamps: Floats) -> float | None:
    """The stamps' unit in milliseconds, if time passes by about one interval a row."""
    intervals_ms = intervals * (likely_unit_ms(intervals) or 0.0)
    known = ~np.isnan(stamps) & (intervals_ms >= 1) & (intervals_ms <= _LONGEST_MS)
    sums_ms, stamps = np.cumsum(intervals_ms[known]), stamps[known]
    if (lag := min(10, len(stamps) - 1)) < 1:
        return None
    ratio = np.median((stamps[lag:] - stamps[:-lag]) / (sums_ms[lag:] - sums_ms[:-lag]))
    return next((unit for unit in (1e3, 1.0, 1e-3, 1e-6) if 0.8 < ratio * unit < 2.5), None)


def read_intervals(
    table: Table, roles: Roles, at: int, options: ReadOptions, notes: list[str]
) -> Source:
    rows = _all_rows(table, [at, *([roles.clock.column] if roles.clock else [])])
    values = rows[:, 0]
    if not roles.clock and are_beat_times(values):
        values = np.diff(values).round(9)
        notes.append("its values only rise, and are taken as the times of beats")
    rr_ms = values * _unit_ms(values, roles.signals[at], options)
    stamp_ms = keep_pace(values, rows[:, 1]) if roles.clock else None
    if stamp_ms:
        kept = rr_ms > 0
        rr_ms = rr_ms[kept]
        holes_ms = _holes_ms(rr_ms, rows[kept, 1] * stamp_ms)
    else:
        holes_ms = np.zeros(len(rr_ms))
        if roles.clock:
            notes.append("its time column does not follow the intervals, and shows no gaps")
    usable = (rr_ms > 0) & (rr_ms <= _LONGEST_MS)
    holes_ms += np.where(rr_ms > _LONGEST_MS, rr_ms, 0)
    check_gaps(float(holes_ms.sum()) / 1000)
    duration_s = float(holes_ms.sum() + rr_ms[usable].sum()) / 1000
    check_size(1, duration_s)
    precision = Precision()
    precision.add(rr_ms[usable].round(4))
    counts = to_counts(np.where(usable, rr_ms, np.nan)[:, None], [precision.step])
    stream = Stream("rr", None, (Channel("rr", Kind.RR, "ms", precision.step),))

    def pieces(_: Stream) -> Iterator[Block | Gap]:
        row = index = 0
        for edge in [*np.flatnonzero(~usable | (holes_ms > 0)).tolist(), len(counts)]:
            if edge > row:
                yield Block(stream.name, index, counts[row:edge])
                index += edge - row
            if edge < len(counts):
                yield Gap(stream.name, index, 1, NOT_IN_FILE, float(holes_ms[edge]) / 1000)
                row, index = edge + (not usable[edge]), index + 1

    source = Source((stream,), duration_s, pieces, roles.start, notes)
    if roles.start and stamp_ms and _stamps_end_intervals(values, rows[:, 1] * stamp_ms):
        return replace(source, start=roles.start - timedelta(milliseconds=float(rr_ms[0])))
    return source


def are_beat_times(values: Floats) -> bool:
    """Equal steps are a counter's or a clock's."""
    steps = np.diff(values)
    return len(steps) > 9 and 0 < steps.min() < 0.999 * steps.max() and bool(likely_unit_ms(steps))


def _all_rows(table: Table, columns: list[int]) -> Floats:
    runs, rows = [], 0
    for run in table.runs(columns):
        runs.append(run)
        if (rows := rows + len(run)) > _MAX_ROWS:
            raise UnreadableError(f"it has over {_MAX_ROWS:,} intervals; split it")
    return np.concatenate(runs)


def _unit_ms(values: Floats, column: Column, options: ReadOptions) -> float:
    if given := MILLISECONDS.get(plain_unit(options.unit or "")):
        return given
    stated, likely = MILLISECONDS.get(plain_unit(column.unit)), likely_unit_ms(values)
    if not (values > 0).any():
        raise UnreadableError("it has no intervals")
    if stated and likely in (stated, None):
        return stated
    if likely and not stated:
        return likely
    raise UnreadableError(
        f"intervals of about {np.median(values[values > 0]):g} {column.unit}".rstrip()
        + " are not a heart's; give their unit with --unit, or say what they are with --kind"
    )


def _stamps_end_intervals(values: Floats, stamps_ms: Floats) -> bool:
    """Whether each stamp is, to the millisecond or so, the beat that ends its row's interval."""
    errors_ms = np.abs(np.diff(stamps_ms) - values[1:] * (likely_unit_ms(values) or 1.0))
    return bool(np.mean(errors_ms < 2) > 0.8)


def _holes_ms(rr_ms: Floats, stamps_ms: Floats) -> Floats:
    """The time before each interval that no interval accounts for."""
    known = np.flatnonzero(~np.isnan(stamps_ms))
    lateness = without_strays(stamps_ms[known]) - np.cumsum(rr_ms)[known]
    tolerance_ms = _SHORTEST_HOLE_MS[_stamps_end_intervals(rr_ms, stamps_ms)]
    places, rises = steps_up(lateness, 20, tolerance_ms)
    holes_ms = np.zeros(len(rr_ms))
    holes_ms[known[places]] = rises
    return holes_ms
