"""A short stretch of stored ECG, with its beats and the reason for each hole."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gateway.history.diary import notes_of
from gateway.history.sources import sources_of
from gateway.history.stints import Who, stints_of
from gateway.store.notes import Note
from gateway.store.reader import Connection, Reader, Track
from gateway.system.periods import Period
from pipelines.findings import Beat
from pipelines.hrv.timeline import has_beats
from pipelines.signals import Block, Floats, Gap, Kind, in_units

NOT_RECORDED = "not_recorded"  # the cause of a hole between connections
_MAX_LEADS = 12
_MAX_RATE_HZ = 1000  # a faster ECG is thinned: no screen or printer would show more
_MAX_VALUES = 150_000  # likewise; encoding more would hold up the daemon
_SHORTEST_HOLE_S = 0.02
_BASELINE_S = 2.0


class Segment(NamedTuple):
    """Unbroken samples. Like every offset here, its own counts from the strip's start."""

    offset_s: float
    values: Floats


class Mark(NamedTuple):
    offset_s: float
    label: str
    rr_ms: float | None


class Hole(NamedTuple):
    offset_s: float
    duration_s: float
    cause: str


class Lead(NamedTuple):
    name: str
    unit: str
    rate_hz: float


@dataclass
class Strip:
    period: Period
    leads: dict[Lead, list[Segment]] = field(default_factory=dict)
    beats: list[Mark] = field(default_factory=list)
    holes: list[Hole] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)


def read_strip(
    reader: Reader,
    who: Who,
    period: Period,
    *,
    most_values: int = _MAX_VALUES,
    fastest_hz: float = _MAX_RATE_HZ,
) -> Strip:
    strip, reached = Strip(period, notes=notes_of(reader, who, period)), period.start
    for connection in _shown(reader, who, period):
        track = connection.track()
        _add_hole(strip, reached, connection.start_utc, NOT_RECORDED)
        reached = max(reached, connection.end_utc)
        _add_signal(strip, reader, track, most_values, fastest_hz)
        strip.beats += [
            Mark(beat["time_s"] - period.start, beat["label"], beat["rr_ms"])
            for beat in reader.findings_of(connection, Beat, *period)
        ]
    _add_hole(strip, reached, period.end, NOT_RECORDED)
    return strip


def levelled(values: Floats, rate_hz: float) -> Floats:
    """Minus a running mean, which shifts no wave in time."""
    width = min(len(values), math.ceil(_BASELINE_S * rate_hz))
    sums = np.concatenate([[0], np.cumsum(values)])
    first = np.clip(np.arange(len(values)) - width // 2, 0, len(values) - width)
    level: Floats = values - (sums[first + width] - sums[first]) / width
    return level


def _shown(reader: Reader, who: Who, period: Period) -> list[Connection]:
    """Of devices that were worn at once, an ECG if there is one, and the one that saw the beats."""
    stints = [each for each in stints_of(reader, who, period) if has_beats(each.streams)]
    if len({stint.device for stint in stints}) < 2:
        return stints
    sources = sources_of(reader, who, Beat, period)
    seeing = {s.id for s in sources if s.start_utc < period.end and s.end_utc > period.start}
    shown: list[Connection] = []
    for stint in sorted(
        stints, key=lambda s: (not s.track().stream.columns(Kind.ECG), s.id not in seeing)
    ):
        rivals = (other for other in shown if other.device != stint.device)
        if not any(r.start_utc < stint.end_utc and stint.start_utc < r.end_utc for r in rivals):
            shown.append(stint)
    return sorted(shown, key=lambda stint: stint.start_utc)


def _add_hole(strip: Strip, start: float, end: float, cause: str) -> None:
    if end - start > (_SHORTEST_HOLE_S if cause == NOT_RECORDED else 0):
        strip.holes.append(Hole(start - strip.period.start, end - start, cause))


def _add_signal(
    strip: Strip, reader: Reader, track: Track, most_values: int, fastest_hz: float
) -> None:
    stream, to_utc = track.stream, track.timeline.to_utc
    columns = stream.columns(Kind.ECG)[:_MAX_LEADS]
    values_s = most_values / (strip.period.end - strip.period.start)
    stride = math.ceil((stream.rate_hz or 1) / min(fastest_hz, values_s / (len(columns) or 1)))
    indices, values = [], []
    for span in reader.signal(track, *strip.period):
        if isinstance(piece := span.piece, Gap):
            _add_hole(strip, to_utc(span.start_s), to_utc(span.end_s), piece.cause)
        elif columns:
            assert isinstance(piece, Block)
            kept = slice(-piece.first % stride, None, stride)
            indices.append(np.arange(piece.first, piece.first + piece.length)[kept] / stride)
            values.append(in_units(stream, piece.counts[kept])[:, columns])
    if not (values and stream.rate_hz):
        return
    positions = np.concatenate(indices)
    # Over a strip, the crystal's error is a constant: the rate is as the wall clock saw it.
    start_s, end_s = map(track.timeline.to_signal, strip.period)
    pace = (end_s - start_s) / (to_utc(end_s) - to_utc(start_s))
    rate_hz = round(stream.rate_hz * pace / stride, 2)
    for column, samples in zip(columns, np.concatenate(values).T, strict=True):
        channel = stream.channels[column]
        same = (lead for lead in strip.leads if _is_like(lead, channel.name, channel.unit, rate_hz))
        segments = strip.leads.setdefault(next(same, Lead(channel.name, channel.unit, rate_hz)), [])
        for first, run in _unbroken(positions, samples):
            offset_s = to_utc(stream.time_of(first * stride)) - strip.period.start
            segments.append(Segment(offset_s, run))


def _is_like(lead: Lead, name: str, unit: str, rate_hz: float) -> bool:
    return lead[:2] == (name, unit) and math.isclose(lead.rate_hz, rate_hz, rel_tol=0.002)


def _unbroken(positions: Floats, samples: Floats) -> Iterator[tuple[float, Floats]]:
    known = np.isfinite(samples)
    if not known.all():
        positions, samples = positions[known], samples[known]
    if len(samples):
        cuts = np.flatnonzero(np.diff(positions) > 1.5) + 1
        yield from zip(positions[[0, *cuts]].tolist(), np.split(samples, cuts), strict=True)
