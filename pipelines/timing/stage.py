"""The `cardiac_timing` stage: puts beats, movement and window ends in the order of time."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

from pydantic import Field

from pipelines.findings import Beat, Episode, Finding, Readings
from pipelines.signals import Kind, Stream, stream_with
from pipelines.stage import Attribute, Batch, Context, Stage, StageSettings
from pipelines.timing.baseline import Baseline
from pipelines.timing.ensemble import Ensemble
from pipelines.timing.findings import BeatTiming, TimingWindow
from pipelines.timing.landmarks import ONE_SENSOR, VEST
from pipelines.timing.segments import History
from pipelines.timing.timer import BeatTimer
from pipelines.timing.windows import Windows

VEST_CHANNELS = ("mcg_mv", "mcg_av", "mcg_tv", "mcg_pv")
_MIN_RATE_HZ = 100  # the valves' vibration reaches 50 Hz
_MOVING_G = 0.03
_MAX_LATE_S = 4.0  # a beat reported later than this finds its samples gone
_MAX_SKEW_S = 10.0  # how far apart the ECG's and the sensors' streams may arrive


class CardiacTimingSettings(StageSettings):
    method: Literal["tracked", "champ"] = "tracked"
    window_s: float = Field(default=30.0, ge=15, le=600)
    rest_max_bpm: float = Field(default=100.0, ge=60, le=150)
    baseline_minutes: float = Field(default=10.0, ge=1, le=240)
    baseline_name: str = Field(default="", max_length=100)  # a new name starts a new baseline


class CardiacTiming(Stage):
    Settings = CardiacTimingSettings
    yields = (BeatTiming, TimingWindow, Episode)
    attributes: ClassVar[Mapping[str, Attribute]] = {
        "pep_ms": Attribute("pre-ejection period, the last window's median", 0),
        "lvet_ms": Attribute("left ventricular ejection time, the last window's median", 0),
        "cc": Attribute("PEP over LVET, the last window's median", 0),
        "cc_change_pct": Attribute("resting CC against the wearer's own baseline", -100),
        "lvef_pct": Attribute("estimated ejection fraction (four-channel vest, at rest)", 10, 80),
    }

    def __init__(self, settings: CardiacTimingSettings, context: Context) -> None:
        ecg, mcg = (stream_with(context.streams, kind) for kind in (Kind.ECG, Kind.MCG))
        assert ecg is not None and mcg is not None
        columns = {mcg.channels[c].name.lower(): c for c in mcg.columns(Kind.MCG)}
        vest = all(name in columns for name in VEST_CHANNELS)
        if settings.method == "champ" and not vest:
            raise ValueError(
                f'method "champ" needs the channels {", ".join(VEST_CHANNELS)}; use "tracked"'
            )
        names = VEST_CHANNELS[:3] if vest else [_best_single(list(columns))]
        self._ecg = History(ecg, Kind.ECG, ecg.columns(Kind.ECG)[:1])
        self._mcg = History(mcg, Kind.MCG, [columns[name] for name in names])
        identity = "/".join([settings.baseline_name, settings.method, *names])
        baseline = Baseline(context, identity, 60 * settings.baseline_minutes)
        self._timer = BeatTimer(
            Ensemble(VEST if vest else ONE_SENSOR, baseline.usual),
            by_champ_rules=settings.method == "champ",
            in_g=mcg.channels[columns[names[0]]].unit == "g",
        )
        self._windows = Windows(
            settings.window_s, settings.rest_max_bpm, settings.method, baseline, vest=vest
        )
        self._primary = ecg
        self._started = False
        self._beats: deque[Beat] = deque()
        self._movements: deque[tuple[float, bool]] = deque()
        self._moving = False

    @classmethod
    def applies(cls, streams: Sequence[Stream]) -> bool:
        needed = [stream_with(streams, kind) for kind in (Kind.ECG, Kind.MCG)]
        return all(stream and (stream.rate_hz or 0) >= _MIN_RATE_HZ for stream in needed)

    def feed(self, batch: Batch) -> Sequence[Finding]:
        self._collect(batch)
        if not self._started:
            return ()
        found: list[Finding] = []
        # The sensors may be a stream of their own, which is waited for unless it has stalled.
        ready_s = min(batch.until_s, max(self._mcg.end_s, batch.until_s - _MAX_SKEW_S))
        while True:
            beat_s = self._due_s(self._beats[0]) if self._beats else math.inf
            now_s = min(beat_s, self._windows.due_s)
            if now_s >= ready_s:
                break
            if now_s == beat_s:
                self._take(self._beats.popleft(), now_s)
            found += self._release(now_s)
            if now_s != beat_s:
                found += self._windows.close(now_s)
        if batch.final:
            while self._beats:
                self._take(self._beats.popleft(), batch.until_s)
                found += self._release(batch.until_s)
            found += self._release(batch.until_s, everything=True)
            found += self._windows.finish(batch.until_s)
        self._catch_up_with_movement(ready_s)
        self._ecg.forget(ready_s - _MAX_LATE_S - 1)
        self._mcg.forget(max(ready_s, self._mcg.end_s - _MAX_SKEW_S) - _MAX_LATE_S - 1)
        return found

    def _collect(self, batch: Batch) -> None:
        if not self._started and (pieces := batch.of(self._primary)):
            self._started = True
            self._windows.start(pieces[0].start_s)
        self._ecg.extend(batch)
        self._mcg.extend(batch)
        for finding in batch.findings:
            if isinstance(finding, Beat):
                self._beats.append(finding)
            elif isinstance(finding, Readings) and "movement_g" in finding.values:
                moving = (finding.values["movement_g"] or 0) > _MOVING_G
                self._movements.append((finding.known_s, moving))

    def _due_s(self, beat: Beat) -> float:
        r_s = beat.time_s
        return max(beat.known_s, self._ecg.complete_s(r_s), self._mcg.complete_s(r_s))

    def _catch_up_with_movement(self, now_s: float) -> None:
        while self._movements and self._movements[0][0] < now_s:
            self._moving = self._movements.popleft()[1]

    def _take(self, beat: Beat, now_s: float) -> None:
        self._catch_up_with_movement(now_s)
        self._windows.count(beat.time_s, beat.rr_ms)
        if beat.known_s - beat.time_s > _MAX_LATE_S:
            ecg = mcg = None
        else:
            ecg, mcg = self._ecg.cut(beat.time_s), self._mcg.cut(beat.time_s)
        self._timer.add(beat, ecg, mcg, moving=self._moving)

    def _release(self, now_s: float, *, everything: bool = False) -> list[BeatTiming]:
        timings = self._timer.release(now_s, everything=everything)
        for timing in timings:
            self._windows.add(timing)
        return timings


def _best_single(names: list[str]) -> str:
    """The aortic site, or else the axis that points into the chest, or else the first."""
    return next((name for end in ("av", "z") for name in names if name.endswith(end)), names[0])
