"""A wearer's nights or days, each as one row of figures. docs/people.md defines them.

A column is a function of a `Night` and a line in `COLUMNS`; the file, the page and the rules over
nights take it from there.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property
from statistics import median
from typing import Literal, NamedTuple

import numpy as np

from gateway.config.model import Config
from gateway.history.breathing import Breathing, breathing_of
from gateway.history.coverage import Spans, total_s, union, without
from gateway.history.diary import notes_of
from gateway.history.lookup import Lookup
from gateway.history.sources import sources_of
from gateway.history.stints import Whose, stints_of
from gateway.history.study import FIBRILLATION
from gateway.history.subject import subject_of
from gateway.history.trends import ACTIVITY, HEART_RATE, HRV, Measure
from gateway.store.reader import Connection, Reader
from gateway.store.statements import Event
from gateway.system.local_time import night_of, whole_day
from gateway.system.periods import Period
from pipelines.activity.findings import Step
from pipelines.signals import NOT_REQUESTED, Floats, Kind

NightOrDay = Literal["night", "day"]

USUAL_OF_DAYS = 28
_LEAST_FOR_USUAL = 3  # nights
LEAST_USABLE_H = 1.0  # or else a night says little of what is usual
_SPREADS = 2 * 1.4826  # median deviations: two standard deviations, if it were normal
_RESTING_MINUTES, _RESTING_COVERAGE = 5, 0.8
_HRV_REACH_MINUTES = 3  # from the minute that holds a window's middle
# A gap of any other cause is time in which the device gave nothing from the skin.
_WORN_ALL_THE_SAME = NOT_REQUESTED, "expired", "damaged", "disk_failure"


@dataclass(frozen=True)
class Night(Lookup):
    """One person's findings over a period, read when a column first needs them."""

    @cached_property
    def edges(self) -> Floats:
        return np.append(np.arange(*self.period, 60.0), self.period.end)

    def by_minute(self, measure: Measure) -> dict[str, Floats]:
        return self.trends.between(measure, self.edges).columns

    @cached_property
    def heart(self) -> dict[str, Floats]:
        return {name: np.nan_to_num(values) for name, values in self.by_minute(HEART_RATE).items()}

    @cached_property
    def hrv(self) -> dict[str, Floats]:
        return self.by_minute(HRV)

    @cached_property
    def breathing(self) -> Breathing:
        return breathing_of(self.trends)

    @cached_property
    def fibrillating(self) -> Floats:
        """The share of each minute."""
        lasted_s = np.zeros(len(self.edges))
        for start, end in self.spans_of(FIBRILLATION):
            lasted_s += np.clip(self.edges, start, end) - start
        return np.diff(lasted_s) / np.diff(self.edges)

    def worn_h(self) -> float:
        worn = (span for stint in self.trends.connections for span in self._on_the_skin(stint))
        return total_s(union(worn, self.period)) / 3600

    def _on_the_skin(self, stint: Connection) -> Spans:
        track = stint.track()
        gaps = self.reader.db.execute(
            "SELECT start_s, end_s, cause FROM gaps WHERE stream = ? AND end_s > ? AND start_s < ?",
            (track.id, *map(track.timeline.to_signal, self.period)),
        )
        to_utc = track.timeline.to_utc
        off = [(to_utc(a), to_utc(b)) for a, b, cause in gaps if cause not in _WORN_ALL_THE_SAME]
        off += self.spans_of("lead_off", stint.device)
        return without([(stint.start_utc, stint.end_utc)], union(off, self.period))

    def usable_h(self) -> float:
        return float(self.heart["covered_s"].sum()) / 3600

    def mean_bpm(self) -> float | None:
        return _mean(self.heart["mean_bpm"], self.heart["covered_s"])

    def resting_bpm(self) -> float | None:
        covered_s = np.where(self.fibrillating > 0, 0, self.heart["covered_s"])
        run = np.ones(_RESTING_MINUTES)
        known_s, sums = (
            np.convolve(v, run) for v in (covered_s, covered_s * self.heart["mean_bpm"])
        )
        enough = known_s >= _RESTING_COVERAGE * 60 * _RESTING_MINUTES
        return float((sums[enough] / known_s[enough]).min()) if enough.any() else None

    def hrv_mean(self, column: str) -> float | None:
        reach, values = _HRV_REACH_MINUTES, self.hrv[column]
        near = np.convolve(self.fibrillating, np.ones(2 * reach + 1))[reach:-reach]
        return _mean(np.nan_to_num(values), 1.0 * (np.isfinite(values) & (near == 0)))

    def burden_pct(self, column: str) -> float | None:
        """A strap's intervals do not show a beat's shape, so its 0 would be no finding."""
        found, beats = float(self.heart[column].sum()), float(self.heart["beats"].sum())
        has_ecg = any(c.track().stream.columns(Kind.ECG) for c in self.trends.connections)
        looked = found or (has_ecg and self.subject.labels_beats)
        return 100 * found / beats if beats and looked else None

    def fibrillation_pct(self) -> float | None:
        looked = self.subject.seeks_fibrillation or self.fibrillating.any()
        return _mean(100 * self.fibrillating, self.heart["covered_s"]) if looked else None

    def alarms(self) -> float:
        """One that two devices raised counts once."""
        counted: list[Event] = []
        for event in (e for e in self.events if e.alarm and e.onset_s >= self.period.start):
            twins = (e for e in counted if e.name == event.name and e.device != event.device)
            if not any(twin.end_s is None or twin.end_s >= event.onset_s for twin in twins):
                counted.append(event)
        return len(counted)

    def steps(self) -> float | None:
        sources = sources_of(self.reader, self.subject.who, Step, self.period)
        pages = (page for s in sources for page in self.reader.pages_of(s, Step, *self.period))
        return sum(map(len, pages)) or (None if self.trends.whole(ACTIVITY)["steps"] is None else 0)

    def symptoms(self) -> float:
        return sum(note.kind == "symptom" for note in self.notes)

    def weight_kg(self) -> float | None:
        return next((note.weight_kg for note in reversed(self.notes) if note.weight_kg), None)


def _mean(values: Floats, weights: Floats) -> float | None:
    return float(np.average(values, weights=weights)) if weights.any() else None


class Column(NamedTuple):
    title: str
    unit: str
    digits: int
    measure: Callable[[Night], float | None]
    least_margin: float | None = None  # of the usual range, on each side; None if it has none


COLUMNS = {
    "worn_h": Column("Worn", "h", 2, Night.worn_h),
    "usable_h": Column("Usable", "h", 2, Night.usable_h),
    "resting_bpm": Column("Resting heart rate", "bpm", 1, Night.resting_bpm, 3),
    "mean_bpm": Column("Mean heart rate", "bpm", 1, Night.mean_bpm, 3),
    "rmssd_ms": Column("Variability (RMSSD)", "ms", 1, lambda n: n.hrv_mean("rmssd_ms"), 5),
    "sdnn_ms": Column("Variability (SDNN)", "ms", 1, lambda n: n.hrv_mean("sdnn_ms"), 5),
    "ventricular_pct": Column(
        "Ventricular beats", "%", 2, lambda n: n.burden_pct("ventricular_beats"), 0.5
    ),
    "supraventricular_pct": Column(
        "Supraventricular beats", "%", 2, lambda n: n.burden_pct("supraventricular_beats"), 0.5
    ),
    "fibrillation_pct": Column("Atrial fibrillation", "%", 1, Night.fibrillation_pct, 1),
    "breaths_per_min": Column(
        "Breathing rate", "a minute", 1, lambda n: n.breathing.breaths_per_min, 1.5
    ),
    "disturbed_per_h": Column(
        "Disturbed breathing, a hint",
        "minutes an hour",
        1,
        lambda n: n.breathing.disturbed_per_h,
        5,
    ),
    "alarms": Column("Alarms", "", 0, Night.alarms),
    "steps": Column("Steps", "", 0, Night.steps, 500),
    "symptoms": Column("Symptoms", "", 0, Night.symptoms),
    "weight_kg": Column("Weight", "kg", 1, Night.weight_kg),
}


class Usual(NamedTuple):
    low: float
    middle: float
    high: float


@dataclass(frozen=True)
class Row:
    wearer: str
    date: date  # of a night's evening
    period: Period
    devices: tuple[str, ...]
    values: Mapping[str, float | None]


def rows_of(
    reader: Reader, config: Config, wearer: str, span: NightOrDay, dates: Iterable[date]
) -> Iterator[Row]:
    """For each of the dates that has a recording or a note."""
    subject = subject_of(config, Whose(wearer), reader)
    for day in dates:
        night = Night(reader, subject, period_of(config, span, day))
        stints = night.trends.connections
        if night.notes or any(s.end_utc > night.period.start for s in stints):
            values = {name: _rounded(c.measure(night), c.digits) for name, c in COLUMNS.items()}
            devices = tuple(dict.fromkeys(stint.device for stint in stints))
            yield Row(wearer, day, night.period, devices, values)


def dates_from(last: date, count: int) -> list[date]:
    """Counted back from `last`, and oldest first."""
    return [last - timedelta(days=n) for n in reversed(range(count))]


def dates_of(reader: Reader, config: Config, wearer: str) -> list[date]:
    """Those whose night or day may hold any of this person's data."""
    spans = [(stint.start_utc, stint.end_utc) for stint in stints_of(reader, Whose(wearer))]
    spans += [(note.time_s, note.time_s) for note in notes_of(reader, Whose(wearer))]
    ordinals: set[int] = set()
    for span in spans:
        first, last = (datetime.fromtimestamp(t, config.timezone).toordinal() for t in span)
        ordinals.update(range(first - 1, last + 1))
    return [date.fromordinal(ordinal) for ordinal in sorted(ordinals)]


def period_of(config: Config, span: NightOrDay, day: date) -> Period:
    if span == "day":
        return whole_day(day, config.timezone)
    return night_of(day, config.nights.start, config.nights.end, config.timezone)


def usual_before(rows: Sequence[Row], day: date) -> dict[str, Usual]:
    """From the four weeks before that date, for each column that has nights enough."""
    earlier = [
        row.values
        for row in rows
        if 0 < (day - row.date).days <= USUAL_OF_DAYS
        and (row.values["usable_h"] or 0) >= LEAST_USABLE_H
    ]
    usual = {}
    for name, column in COLUMNS.items():
        known = [value for values in earlier if (value := values[name]) is not None]
        if column.least_margin is not None and len(known) >= _LEAST_FOR_USUAL:
            middle = median(known)
            margin = max(column.least_margin, _SPREADS * median(abs(v - middle) for v in known))
            bounds = max(0.0, middle - margin), middle, middle + margin
            usual[name] = Usual(*(round(bound, column.digits) for bound in bounds))
    return usual


def _rounded(value: float | None, digits: int) -> float | None:
    return None if value is None else round(value, digits or None)
