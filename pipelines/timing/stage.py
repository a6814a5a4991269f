"""The `cardiac_timing` stage: puts beats, movement and window ends in the order of time."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

from pydantic import Field

from pipelines.findings import Beat, Episode, Finding, Quality, Readings
from pipelines.signals import Kind, Stream, stream_with
from pipelines.stage import Attribute, Batch, Context, Stage, StageSettings
from pipelines.timing.baseline import Baseline
from pipelines.timing.ensemble import Ensemble
from pipelines.timing.findings import BeatTiming, TimingWindow
from pipelines.timing.landmarks import ONE_SENSOR, VEST
from pipelines.timing.lead_choice import LeadChoice
from pipelines.timing.lvef import STUDY_CC_LIMIT, HighCcWarning
from pipelines.timing.segments import MAX_DRIFT_S, History, filtered
from pipelines.timing.sensors import MIN_RATE_HZ, VEST_CHANNELS, chest_sensors, made_for_the_chest
from pipelines.timing.timer import BeatTimer
from pipelines.timing.windows import Windows

_MOVING_G = 0.03
_MAX_LATE_S = 4.0  # a beat reported later than this finds its samples gone
_MAX_SKEW_S = 10.0  # how far apart the ECG's and the sensors' streams may arrive


class CardiacTimingSettings(StageSettings):
    method: Literal["tracked", "champ"] = "tracked"
    window_s: float = Field(default=30.0, ge=15, le=600)
    rest_max_bpm: float = Field(default=100.0, ge=60, le=150)
    baseline_minutes: float = Field(default=10.0, ge=1, le=240)
    baseline_name: str = Field(default="", max_length=100)  # a new name starts a new baseline
    accelerometer: bool | str = False  # true, or a channel's name: a plain one lies on the chest
    high_cc_limit: float = Field(default=STUDY_CC_LIMIT, ge=0.2, le=1.1)
    notify: bool = Field(default=True, description="false records high_cc without telling anyone")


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
        ecg = stream_with(context.streams, Kind.ECG)
        assert ecg is not None
        if (ecg.rate_hz or 0) < MIN_RATE_HZ:
            raise ValueError(
                f"accelerometer: the ECG is sampled at {ecg.rate_hz or 0:g} Hz, but timing the "
                f"heart needs {MIN_RATE_HZ} Hz or more; raise its rate, or remove this setting"
            )
        sensors = chest_sensors(context.streams, settings.accelerometer)
        mcg, names, vest = sensors.stream, sensors.names, sensors.is_vest
        if settings.method == "champ" and not vest:
            raise ValueError(
                f'method "champ" needs the channels {", ".join(VEST_CHANNELS)}; use "tracked"'
            )
        self._ecg = History(ecg, Kind.ECG, ecg.columns(Kind.ECG))
        self._mcg = History(mcg, Kind.MCG, sensors.columns)
        self._leads = LeadChoice([ecg.channels[c].name for c in ecg.columns(Kind.ECG)])
        identity = "/".join([settings.baseline_name, settings.method, *names])
        baseline = Baseline(context, identity, 60 * settings.baseline_minutes)
        self._timer = BeatTimer(
            Ensemble(VEST if vest else ONE_SENSOR, baseline.usual),
            by_champ_rules=settings.method == "champ",
            in_g=mcg.channels[sensors.columns[0]].unit == "g",
        )
        self._settings = settings
        self._warning = HighCcWarning(settings.high_cc_limit, notify=settings.notify)
        warning = self._warning if vest else None
        self._windows = Windows(
            settings.window_s, settings.rest_max_bpm, settings.method, baseline, warning
        )
        self._primary = ecg
        self._started = False
        self._beats: deque[Beat] = deque()
        self._news: deque[Readings | Quality] = deque()  # of movement and of the leads
        self._moving = False

    @classmethod
    def applies(cls, streams: Sequence[Stream]) -> bool:
        ecg = stream_with(streams, Kind.ECG)
        return bool(ecg and (ecg.rate_hz or 0) >= MIN_RATE_HZ and made_for_the_chest(streams))

    @classmethod
    def runs(cls, settings: CardiacTimingSettings, streams: Sequence[Stream]) -> bool:
        has_both = all(stream_with(streams, kind) for kind in (Kind.ECG, Kind.ACCELERATION))
        return cls.applies(streams) or (bool(settings.accelerometer) and has_both)

    def retune(self, settings: CardiacTimingSettings) -> bool:
        """A new limit or `notify` keeps the averages, and a warning that still holds."""
        if any(
            value != getattr(self._settings, name)
            for name, value in settings
            if name not in ("high_cc_limit", "notify")
        ):
            return False
        self._settings = settings
        self._warning.limit, self._warning.notify = settings.high_cc_limit, settings.notify
        return True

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
        self._catch_up(ready_s)
        kept_s = _MAX_LATE_S + MAX_DRIFT_S + 1
        self._ecg.forget(ready_s - kept_s)
        self._mcg.forget(max(ready_s, self._mcg.end_s - _MAX_SKEW_S) - kept_s)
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
            elif (isinstance(finding, Readings) and "movement_g" in finding.values) or (
                isinstance(finding, Quality) and self._leads.has_a_choice
            ):
                self._news.append(finding)

    def _due_s(self, beat: Beat) -> float:
        r_s, felt_s = beat.time_s, self._mcg.time_here(beat.time_s, self._ecg)
        return max(beat.known_s, self._ecg.complete_s(r_s), self._mcg.complete_s(felt_s or r_s))

    def _catch_up(self, now_s: float) -> None:
        while self._news and self._news[0].known_s < now_s:
            if isinstance(news := self._news.popleft(), Quality):
                self._leads.note(news)
            else:
                self._moving = (news.values["movement_g"] or 0) > _MOVING_G

    def _take(self, beat: Beat, now_s: float) -> None:
        self._catch_up(now_s)
        self._windows.count(beat.time_s, beat.rr_ms)
        felt_s = self._mcg.time_here(beat.time_s, self._ecg)
        ecg = mcg = None
        if felt_s is not None and beat.known_s - beat.time_s <= _MAX_LATE_S:
            lead = self._leads.lead()
            seen, felt = self._ecg.cut(beat.time_s, slice(lead, lead + 1)), self._mcg.cut(felt_s)
            if seen and felt:
                ecg, mcg = filtered(seen, felt)
        self._timer.add(beat, ecg, mcg, moving=self._moving)

    def _release(self, now_s: float, *, everything: bool = False) -> list[BeatTiming]:
        timings = self._timer.release(now_s, everything=everything)
        for timing in timings:
            self._windows.add(timing)
        return timings
