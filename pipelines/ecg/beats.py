"""The `beats` stage: runs the chosen detector, and carries it over gaps."""

import json
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field, JsonValue, ValidationInfo, field_validator

from pipelines.ecg.detector import Detection, Detector, LeadView, Notice, Result, detector_class
from pipelines.ecg.findings import LeadEvidence
from pipelines.ecg.listener import Observer
from pipelines.ecg.review import Reviewer
from pipelines.findings import Beat, Episode, Finding
from pipelines.signals import Floats, Kind, Stream, primary_stream, stream_with
from pipelines.stage import Batch, Break, Context, Samples, Stage, StageSettings

LOWEST_RATE_HZ = 50
HIGHEST_RATE_HZ = 8000
RATE_TOLERANCE = 0.05  # a rate measured from time stamps may fall just outside the range

# A gap up to this long is filled with a straight line. Beats that fall due in it wait for its
# end, so it counts towards their delay.
BRIDGE_S = 0.1
# Detectors decide within this time, so older gaps need not be remembered one by one.
GAP_MEMORY_S = 30.0

Table = dict[str, JsonValue]


def _detector_settings(name: str, table: Table) -> StageSettings:
    return detector_class(name).Settings.model_validate_json(json.dumps(table), strict=True)


class BeatSettings(StageSettings):
    detector: Literal[
        "default", "pan_tompkins", "so_chan", "wqrs", "mwqrs", "hdig", "threshold"
    ] = "default"
    leads: tuple[str, ...] = Field((), description="ECG channels to use; all of them if empty")

    # Plain tables, so that only the detectors in use are imported.
    pan_tompkins: Table = Field(default_factory=dict)
    so_chan: Table = Field(default_factory=dict)
    wqrs: Table = Field(default_factory=dict)
    mwqrs: Table = Field(default_factory=dict)
    hdig: Table = Field(default_factory=dict)
    threshold: Table = Field(default_factory=dict)

    @field_validator("pan_tompkins", "so_chan", "wqrs", "mwqrs", "hdig", "threshold")
    @classmethod
    def _fits_its_detector(cls, table: Table, info: ValidationInfo) -> Table:
        if table:
            _detector_settings(str(info.field_name), table)
        return table


def _chosen_leads(stream: Stream, names: Sequence[str]) -> list[int]:
    """Their places among the stream's ECG channels."""
    leads = [stream.channels[column].name for column in stream.columns(Kind.ECG)]
    for name in names:
        if name not in leads:
            raise ValueError(f"leads: no ECG channel {name!r}; choose from {', '.join(leads)}")
    return [leads.index(name) for name in dict.fromkeys(names)] or list(range(len(leads)))


def ecg_rate_hz(stream: Stream) -> float:
    """The stream's rate, if beats can be found at it."""
    rate_hz = stream.rate_hz or 0.0
    low, high = LOWEST_RATE_HZ * (1 - RATE_TOLERANCE), HIGHEST_RATE_HZ * (1 + RATE_TOLERANCE)
    if not low <= rate_hz <= high:
        raise ValueError(
            f"the ECG is sampled at {rate_hz:g} Hz, but {LOWEST_RATE_HZ} to {HIGHEST_RATE_HZ} Hz "
            "is needed; check the rate, or resample the signal"
        )
    return rate_hz


class Beats(Stage):
    Settings = BeatSettings
    yields = (Beat, Episode)

    def __init__(self, settings: BeatSettings, context: Context) -> None:
        self._stream = primary_stream(context.streams)
        self._rate_hz = ecg_rate_hz(self._stream)
        self._kind = detector_class(settings.detector)
        table = getattr(settings, settings.detector, {})
        self._settings = _detector_settings(settings.detector, table)
        self._columns = self._stream.columns(Kind.ECG)
        chosen = _chosen_leads(self._stream, settings.leads)
        self._chosen = chosen if self._kind.fuses_leads else chosen[:1]
        # `quality` needs the network's view of every lead, whoever finds the beats.
        self._observed = settings.detector != "default" or chosen != list(range(len(self._columns)))
        self._bridge = round(BRIDGE_S * self._rate_hz)
        self._detector, self._observer = self._new_detectors()
        self._origin: int | None = None  # the stream's index of the run's sample 0
        self._next = 0  # the index after the last real sample
        self._last_row: Floats = np.zeros(len(self._columns))
        self._delay = 0.0  # of earlier filters, in samples
        self._bridged: deque[tuple[int, int]] = deque()  # the real samples either side of each
        self._previous: float | None = None  # the last beat, if an interval may start at it
        self._latest = -np.inf  # the last beat
        self._notice: Episode | None = None
        self._reviewer = Reviewer()

    @classmethod
    def applies(cls, streams: Sequence[Stream]) -> bool:
        return stream_with(streams, Kind.ECG) is not None

    def feed(self, batch: Batch) -> list[Finding]:
        found: list[Finding] = []
        for piece in batch.of(self._stream):
            found += self._wait(piece) if isinstance(piece, Break) else self._take(piece)
        if batch.final and self._origin is not None:
            found += self._end_run(batch.until_s)
        return found + self._reviewer.findings(batch.until_s, final=batch.final)

    def _new_detectors(self) -> tuple[Detector, Observer | None]:
        leads = [self._stream.channels[column] for column in self._columns]
        detector = self._kind(self._settings, self._rate_hz, [leads[n] for n in self._chosen])
        return detector, Observer(StageSettings(), self._rate_hz, leads) if self._observed else None

    def _results(self, values: Floats | None) -> Sequence[Result]:
        """Of the next samples, or of the end of the run."""
        detector, observer = self._detector, self._observer
        if observer is None:
            return detector.flush() if values is None else detector.feed(values)
        results = detector.flush() if values is None else detector.feed(values[:, self._chosen])
        views = observer.flush() if values is None else observer.feed(values)
        return [*(result for result in results if not isinstance(result, LeadView)), *views]

    def _wait(self, gap: Break) -> list[Finding]:
        deadline_s = self._stream.time_of(self._next + self._bridge)
        if self._origin is None or gap.end_s <= deadline_s:
            return []
        return self._end_run(deadline_s) + self._set_notice(False, deadline_s)

    def _take(self, samples: Samples) -> list[Finding]:
        values = samples.values.T.take(self._columns, axis=0).T
        if self._origin is None:
            self._origin = samples.first
        elif missing := samples.first - self._next:
            line = np.linspace(self._last_row, values[0], missing + 2)[1:-1]
            values = np.concatenate([line, values])
            self._bridged.append((self._next - 1, samples.first))
        self._next = samples.first + len(samples.values)
        self._last_row = values[-1].copy()
        self._delay = samples.delay_s * self._rate_hz
        found: list[Finding] = []
        for result in self._results(values):
            decided = max(self._origin + result.decided, samples.first)
            found += self._report(result, self._origin, self._stream.time_of(decided))
        self._forget_old_gaps()
        return found

    def _end_run(self, known_s: float) -> list[Finding]:
        assert self._origin is not None
        found: list[Finding] = []
        for result in self._results(None):
            found += self._report(result, self._origin, known_s)
        previous = self._detector
        self._detector, self._observer = self._new_detectors()
        self._detector.inherit(previous)
        self._origin = self._previous = None
        self._bridged.clear()
        return found

    def _forget_old_gaps(self) -> None:
        while self._bridged and self._bridged[0][1] < self._next - GAP_MEMORY_S * self._rate_hz:
            before, _ = self._bridged.popleft()
            if self._previous is not None and self._previous <= before:
                self._previous = None

    def _report(self, result: Result, origin: int, known_s: float) -> list[Finding]:
        if isinstance(result, Detection):
            return self._beat(result, origin, known_s)
        if isinstance(result, Notice):
            return self._set_notice(result.active, known_s)
        evidence = LeadEvidence(
            known_s=known_s,
            time_s=self._stream.time_of(origin + result.position),
            noise=result.noise,
            peak=result.peak,
            beat=result.beat,
        )
        return [evidence]

    def _beat(self, detection: Detection, origin: int, known_s: float) -> list[Finding]:
        position = origin + detection.position - self._delay
        if not origin <= position <= self._next - 1:
            return []
        start, peak_lost = self._previous, False
        while self._bridged and self._bridged[0][0] < position:
            _, after = self._bridged.popleft()
            start = None
            if position < after:
                # The complex was seen but its peak was not: the time is too rough for intervals.
                position, peak_lost = after, True
        if position <= self._latest:
            return []
        self._latest = position
        self._previous = None if peak_lost else position
        beat = Beat(
            known_s=known_s,
            time_s=self._stream.time_of(position),
            rr_ms=None if start is None else 1000 * (position - start) / self._rate_hz,
            label=detection.label,
            confidence=round(detection.confidence, 3),
        )
        if detection.portrait:
            self._reviewer.take(beat, detection.portrait)
        return [beat]

    def _set_notice(self, active: bool, at_s: float) -> list[Finding]:
        if active and self._notice is None:
            self._notice = Episode(
                known_s=at_s,
                name="adjust_garment",
                onset_s=at_s,
                raised_s=at_s,
                detail="No heartbeats can be made out: adjust the garment.",
            )
            return [self._notice]
        if not active and self._notice is not None:
            ended, self._notice = replace(self._notice, known_s=at_s, end_s=at_s), None
            return [ended]
        return []
