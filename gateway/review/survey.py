"""A whole period at a glance, and the way from one episode or ectopic beat to the next."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from gateway.history.coverage import Spans, coverage_of, union
from gateway.history.extremes import SIGNS, extreme_at
from gateway.history.sources import findings_of, sources_of
from gateway.history.stints import Who, events_of, stints_of
from gateway.history.trends import HEART_RATE, Trends
from gateway.store.reader import Reader
from gateway.store.statements import Event
from gateway.store.verdicts import DISMISSED, Judged, verdict_of
from gateway.system.periods import DAY_S, Period
from pipelines.findings import Beat, BeatLabel, Priority
from pipelines.rhythm.findings import EctopicRun
from pipelines.signals import Floats, Kind

Json = dict[str, Any]

_STEPS = 360
_BY_BEAT_UP_TO_S = 2 * 3600  # a minute's summary would be too coarse
_EVERY_GAP_UP_TO_S = 2 * DAY_S  # finding them means checking every block
_SEARCHED_S = 1800.0
_LONG_MS = 2000

# The beats that a reviewer can step to.
SOUGHT: dict[str, Callable[[Json], bool]] = {
    "ectopic": lambda beat: beat["label"] in (BeatLabel.VENTRICULAR, BeatLabel.SUPRAVENTRICULAR),
    "ventricular": lambda beat: beat["label"] == BeatLabel.VENTRICULAR,
    "supraventricular": lambda beat: beat["label"] == BeatLabel.SUPRAVENTRICULAR,
    "unknown": lambda beat: beat["label"] == BeatLabel.UNKNOWN,
    "long": lambda beat: (beat["rr_ms"] or 0) >= _LONG_MS,
}


def recorded(reader: Reader, who: Who, period: Period) -> Period | None:
    """From the first signal in the period to the last."""
    if not (stints := stints_of(reader, who, period)):
        return None
    last = max(stint.end_utc for stint in stints) + 1e-5  # a file of intervals ends on a beat
    start, end = max(period.start, stints[0].start_utc), min(period.end, last)
    return Period(start, end) if start < end else None


def overview(reader: Reader, who: Who, period: Period) -> Json:
    trends, length_s = Trends(reader, who, period), period.end - period.start
    whole = trends.whole(HEART_RATE)
    if length_s <= _BY_BEAT_UP_TO_S:
        step_s, columns = _by_beat(reader, who, period)
    else:
        step_s, columns = trends.step_s(HEART_RATE), trends.series(HEART_RATE).columns
    stints = sources_of(reader, who, Beat, period)
    signal = union(((stint.start_utc, stint.end_utc) for stint in stints), period)
    if length_s <= _EVERY_GAP_UP_TO_S:
        signal = coverage_of(reader, stints, period).signal
    edges = [period.start, *(time_s for span in signal for time_s in span), period.end]
    gaps = [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if b - a > 1e-3]
    events = events_of(reader, who, period)
    return {
        "step_s": step_s,
        **{
            name: [None if math.isnan(v) else v for v in columns[name].round(1).tolist()]
            for name in ("mean_bpm", "min_bpm", "max_bpm", "ventricular_beats")
        },
        "whole": whole,
        "has_ecg": any(stint.track().stream.columns(Kind.ECG) for stint in stints),
        "gaps": _coarse(gaps, period),
        "episodes": {
            priority: _coarse(
                (span_of(e, period) for e in events if e.priority is priority), period
            )
            for priority in Priority
        },
    }


def span_of(event: Event, period: Period) -> tuple[float, float]:
    return event.onset_s, period.end if event.end_s is None else event.end_s


def episode_json(event: Event) -> Json:
    return {
        **{key: getattr(event, key) for key in ("id", "name", "priority", "detail", "alarm")},
        "start": event.onset_s,
        "end": event.end_s,
        "verdict": verdict_of(event),
        "correction": event.correction if isinstance(event, Judged) else None,
    }


def episodes(
    reader: Reader, who: Who, period: Period, name: str | None, priority: Priority | None
) -> tuple[list[Event], dict[str, int]]:
    """Those that match, dismissed ones too, in order; and how many of each kind stand."""
    events = sorted(events_of(reader, who, period, dismissed=True), key=order_of)
    events = [event for event in events if priority in (None, event.priority)]
    kinds = dict.fromkeys(sorted({event.name for event in events}), 0)
    for event in events:
        kinds[event.name] += verdict_of(event) != DISMISSED
    return [event for event in events if name in (None, event.name)], kinds


def order_of(event: Event) -> tuple[float, int]:
    return event.onset_s, event.id


def next_beat(
    reader: Reader, who: Who, period: Period, at: float, sought: str, *, forward: bool
) -> float | None:
    if sought in SIGNS:  # there is only one, whichever way it lies
        bpm = Trends(reader, who, period).whole(HEART_RATE)[sought]
        return None if bpm is None else extreme_at(reader, who, period, sought, bpm)
    for stretch in _stretches(period, at, forward):
        if sought == "run":
            found = [run["start_s"] for run in findings_of(reader, who, EctopicRun, stretch)]
        else:
            beats = findings_of(reader, who, Beat, stretch)
            found = [beat["time_s"] for beat in beats if SOUGHT[sought](beat)]
        if found:
            return float(found[0 if forward else -1])
    return None


def _stretches(period: Period, at: float, forward: bool) -> Iterator[Period]:
    at += 0.01 if forward else -0.01
    while at < period.end if forward else at > period.start:
        until = (
            min(period.end, at + _SEARCHED_S) if forward else max(period.start, at - _SEARCHED_S)
        )
        yield Period(min(at, until), max(at, until))
        at = until


def _by_beat(reader: Reader, who: Who, period: Period) -> tuple[float, dict[str, Floats]]:
    step_s = max(2.0, (period.end - period.start) / _STEPS)
    count = math.ceil((period.end - period.start) / step_s)
    beats = [
        (b["time_s"], b["rr_ms"] or math.nan, b["label"] == BeatLabel.VENTRICULAR)
        for b in findings_of(reader, who, Beat, period)
    ]
    times_s, rr_ms, ventricular = np.array(beats, np.float64).reshape(-1, 3).T
    steps = ((times_s - period.start) // step_s).astype(int).clip(0, count - 1)
    low, high, known = np.full(count, np.nan), np.full(count, np.nan), ~np.isnan(rr_ms)
    np.fmin.at(low, steps, 60_000 / rr_ms)
    np.fmax.at(high, steps, 60_000 / rr_ms)
    total_ms = np.bincount(steps[known], rr_ms[known], count)
    mean = (
        60_000 * np.bincount(steps[known], minlength=count) / np.where(total_ms, total_ms, np.nan)
    )
    ectopic = np.bincount(steps, ventricular, count).astype(np.float64)
    return step_s, {"mean_bpm": mean, "min_bpm": low, "max_bpm": high, "ventricular_beats": ectopic}


def _coarse(spans: Iterable[tuple[float, float]], period: Period) -> Spans:
    """None is too short to see, and so there are never more than a screen can show."""
    least_s = (period.end - period.start) / 1000
    return union(((start, max(end, start + least_s)) for start, end in spans), period)
