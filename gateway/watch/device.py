"""Keeps one device connected for ever, and says when it is not."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import structlog

from device_drivers.driver import Alive, Battery, Contact, Event, NodeSummary, Refused, Surroundings
from device_drivers.links.errors import LinkError, unquoted
from gateway.config.model import DeviceConfig
from gateway.system.backoff import Backoff
from gateway.system.clock import iso
from gateway.watch.downloads import Downloads
from gateway.watch.figures import Figures, StreamCounts
from gateway.watch.guard import Guard, Link
from gateway.watch.hub import Hub
from gateway.watch.pace import LATE_S, Pace
from gateway.watch.recount import Recount
from gateway.watch.session import Session
from gateway.watch.turns import Turns
from gateway.watch.wearer_watch import Heritage, WearerWatch
from pipelines.pipeline import finds_beats
from pipelines.signals import Block, Gap, Stream, primary_stream

_FIRST_RETRY_S = 0.5
_LONGEST_SERIAL_RETRY_S = 5.0  # looking for a port costs nothing
_LONGEST_RADIO_RETRY_S = 30.0  # a pending connect takes air time from Wi-Fi
_STEADY_S = 2.0  # a link that drops sooner has not come back
_STALLED_S = 3.5  # a strap at 25 bpm sends an interval every 2.4 s
_RADIO_START_S = 60.0  # a Polar H10 may take 45 s over its first frame
_DRIVER_STOP_S = 10.0
_LATE_STANDS_S = 60.0  # so that a link which keeps falling behind is one alarm
_ADRIFT_EVERY_S = 600.0  # a port's wrong rate is believed, but a new connection resets its times

log = structlog.get_logger()


class Device:
    """The supervisor, and the driver's `Sink`."""

    def __init__(
        self, hub: Hub, config: DeviceConfig, turns: Turns, downloads: Downloads, heritage: Heritage
    ) -> None:
        self.config = config
        self._hub, self._downloads = hub, downloads
        self._log = log.bind(device=config.id)
        self._turns, self._figures = turns, Figures()
        self._guard = Guard(hub, config, heritage.paused_until_utc)
        self._guard.alarms.end_earlier_wearers()
        self._watch = self._new_watch(heritage)
        self._driver = config.make_driver()
        self._streams = self._driver.streams()
        self._finds_beats = finds_beats(config.plan, self._streams)
        self._pace = Pace(over_radio=self._over_radio)
        self._task: asyncio.Task[None] | None = None
        self._deadline: asyncio.Timeout | None = None  # of the driver's present attempt
        self._session: Session | None = None
        self._continued: Recount | None = None  # if the next session begins within a link
        self._state = "connecting"
        self._connections = 0
        self._last_error: str | None = None
        self._heard_since_s: float | None = None  # on this connection; times are boot times
        self._last_heard_s = self._steady_until_s = self._patient_until_s = hub.clock.boot_s()
        self._late_s = self._hung_up_s = -math.inf

    def start(self, surroundings: Surroundings) -> None:
        self._driver = self.config.make_driver()
        self._streams = self._driver.streams()
        self._finds_beats = finds_beats(self.config.plan, self._streams)
        self._pace = Pace(over_radio=self._over_radio)
        patience_s = _RADIO_START_S if self._over_radio else self.config.lost_after_s
        self._patient_until_s = self._hub.clock.boot_s() + patience_s
        self._task = asyncio.create_task(self._supervise(surroundings))

    async def disconnect(self, reason: str) -> None:
        """The wearer's pipeline and alarms go on, for `start`."""
        if self._task is not None:
            self._task.cancel()
            await asyncio.wait([self._task], timeout=_DRIVER_STOP_S)
        self._disconnected(reason)

    async def stop(self, reason: str, *, for_good: bool = False) -> None:
        """Unless `for_good`, a critical alarm stands for the next start of the daemon."""
        await self.disconnect(reason)
        await self._watch.stop()
        self._guard.alarms.close(for_good=for_good)

    async def hand_over(self, config: DeviceConfig, heritage: Heritage) -> None:
        """The next sample is another person's. The link stays, and nothing else does."""
        earlier, self.config = self._guard, config
        self._guard = Guard(self._hub, config, heritage.paused_until_utc)
        self._log.info("handed over")
        await self._replace_watch(heritage, "the device was handed over")
        earlier.alarms.close(for_good=True)

    async def start_afresh(self, *, forget: bool) -> None:
        """Afterwards nothing more is stored about the time until now. Critical alarms stand."""
        heritage = self._watch.heritage
        if forget:
            heritage = replace(heritage, memory={})
        await self._replace_watch(heritage, "data was erased")

    def retune(self, config: DeviceConfig) -> None:
        """Stages and rules change at once; the driver's settings at the next start."""
        self.config = config
        self._finds_beats = finds_beats(config.plan, self._streams)
        self._watch.retune(config)

    def pause(self, seconds: float) -> None:
        self._guard.pause(seconds)
        self.tick()

    def begin(self, streams: Sequence[Stream]) -> None:
        self._end_session("the device started again")
        self._streams = tuple(streams)

    def emit(self, events: Sequence[Event]) -> None:
        now_s = self._hub.clock.boot_s()
        pieces: list[Block | Gap] = []
        for event in events:
            if isinstance(event, (Block, Gap)):
                pieces.append(event)
            elif isinstance(event, Battery):
                self._figures.battery_pct = event.percent
            elif isinstance(event, Contact):
                self._figures.contact = event.touching
            elif isinstance(event, Refused):
                self._last_error = event.message
            elif isinstance(event, Alive):
                self._heard(event.state, now_s)
            else:
                self._downloads.add(self.config.id, event.path)
        if pieces:
            session = self._open_session()
            session.add(pieces, now_s)
            self._heard("polling" if session.polled else "streaming", now_s)

    def wants_raw(self, summary: NodeSummary) -> bool:
        return self._open_session().wants_raw(self.config, summary, self._hub.clock.boot_s())

    def tick(self) -> None:
        now_s, watch = self._hub.clock.boot_s(), self._watch
        watch.tick(connected=self._heard_since_s is not None)
        lost, late = self._lost(now_s), self._catch_up(now_s)
        silent = now_s - self._last_heard_s > self._stalled_after_s
        starting = self._over_radio and now_s < self._patient_until_s
        may_be_away_s = max(self.config.lost_after_s, _RADIO_START_S * starting)
        link = Link(
            worn=self._driver.always_worn and self._finds_beats,
            window_s=self._driver.window_s,
            flowing=not silent,
            may_be_away_s=may_be_away_s if silent else 0.0,
            steady_until_s=self._steady_until_s,
            lost=lost,
            late=late,
            wrong_rate=self._wrong_rate(),
        )
        failing = watch.health.failing or watch.behind_s > LATE_S
        self._guard.tick(link, analysis_failing=failing, battery_pct=self._figures.battery_pct)

    @property
    def state(self) -> str:
        silent_s = self._hub.clock.boot_s() - self._last_heard_s
        stalled = self._state == "streaming" and silent_s > self._stalled_after_s
        return "stalled" if stalled else self._state

    def status(self) -> dict[str, Any]:
        figures, clock, state = self._figures, self._hub.clock, self.state
        counts = figures.streams.get(primary_stream(self._streams).name, StreamCounts())
        behind_s, health = self._pace.behind_s + self._watch.behind_s, self._watch.health
        current = self._heard_since_s is not None and state != "stalled" and behind_s <= LATE_S
        readings = {**figures.readings, **figures.node_readings} if current else {}
        events = self._hub.alarms.active(self.config.id)
        last_beat_s = figures.last_beat_s
        rates_hz = {stream.name: stream.rate_hz for stream in self._streams}
        return {
            "id": self.config.id,
            "name": self.config.name,
            "driver": self.config.driver,
            "wearer": {"id": self.config.wearer_id, "name": self.config.wearer.name},
            "state": "late" if state == "streaming" and behind_s > LATE_S else state,
            **self._guard.status(),
            "behind_s": round(behind_s, 1),
            **asdict(counts),
            "rate_hz": primary_stream(self._streams).rate_hz if self._connections else None,
            "gaps": figures.gaps,
            "streams": {
                name: {**asdict(each), "rate_hz": rates_hz.get(name)}
                for name, each in figures.streams.items()
            },
            "heart_rate_bpm": readings.get("heart_rate_bpm"),
            "beats": figures.beats,
            "last_beat": None if last_beat_s is None else iso(last_beat_s + clock.offset_s),
            "alarms": list(dict.fromkeys(event.name for event in events if event.alarm)),
            "labels": list(dict.fromkeys(event.name for event in events if not event.alarm)),
            "silent_for_s": round(self._hub.alarms.silent_for_s(self.config.id)),
            "quality": dict(figures.quality) if current else {},
            "readings": readings,
            "battery_pct": figures.battery_pct,
            "contact": figures.contact,
            "reconnects": max(0, self._connections - 1),
            "last_error": self._last_error,
            "stage_errors": health.stage_errors,
            "unanalysed_samples": health.skipped_samples,
            "transmit": {"sent_bytes": figures.sent_bytes, "full_bytes": figures.full_bytes},
        }

    def _new_watch(self, heritage: Heritage) -> WearerWatch:
        self._figures = self._figures.carried_over()
        return WearerWatch(
            self._hub, self.config, self._turns, heritage, self._guard, self._figures
        )

    async def _replace_watch(self, heritage: Heritage, reason: str) -> None:
        continued = self._session.recount.continued() if self._session else self._continued
        earlier, self._watch = self._watch, self._new_watch(heritage)
        self._end_session(reason)
        self._continued = continued
        await earlier.stop()

    @property
    def _over_radio(self) -> bool:
        return bool(getattr(self.config.driver_settings, "address", None))

    @property
    def _stalled_after_s(self) -> float:
        return _STALLED_S + self._driver.delivers_every_s

    def _lost(self, now_s: float) -> str | None:
        heard = self._heard_since_s is not None and self.state != "stalled"
        if heard and self._last_heard_s - (self._heard_since_s or 0.0) >= _STEADY_S:
            self._steady_until_s = self._last_heard_s if self._state == "streaming" else now_s
        elif heard and self._state != "streaming":
            self._steady_until_s = now_s  # its driver keeps the deadline
        overdue_s = max(self._steady_until_s + self.config.lost_after_s, self._patient_until_s)
        if now_s <= overdue_s or not self._driver.always_worn:
            return None
        return "No data from the device, so nobody is being monitored. Check battery and distance."

    def _catch_up(self, now_s: float) -> str | None:
        """A new connection starts at the present."""
        pace, deadline = self._pace, self._deadline
        adrift = pace.share and pace.adrift_s > LATE_S and now_s > self._hung_up_s + _ADRIFT_EVERY_S
        if pace.late:
            self._late_s = now_s
        if (pace.late or adrift) and deadline and deadline.when() is None:
            self._hung_up_s = now_s
            deadline.reschedule(asyncio.get_running_loop().time())
        if now_s - self._late_s > _LATE_STANDS_S:
            return None
        return (
            "The signal fell seconds behind, so the device was connected again. "
            "If this goes on, move it nearer to the gateway."
        )

    def _wrong_rate(self) -> str | None:
        if not (share := self._pace.share):
            return None
        rate_hz = primary_stream(self._streams).rate_hz
        settable = hasattr(self.config.driver_settings, "rate_hz")
        if not rate_hz or not (settable or share > 1):
            return None  # a device with one rate that seems slow is late
        return (
            f"It sends {share * rate_hz:.0f} samples a second, not {rate_hz:.0f}, so times and "
            f"heart rates are off by {abs(1 / share - 1):.0%}. Check its rate_hz and the device."
        )

    async def _supervise(self, surroundings: Surroundings) -> None:
        longest_s = _LONGEST_RADIO_RETRY_S if self._over_radio else _LONGEST_SERIAL_RETRY_S
        backoff = Backoff(_FIRST_RETRY_S, longest_s)
        while True:
            self._state = "connecting"
            failure = await self._attempt(surroundings)
            if self._heard_since_s and self._last_heard_s - self._heard_since_s > _STEADY_S:
                backoff.reset()
            self._report(failure)
            self._disconnected(unquoted(self._last_error or ""))
            await asyncio.sleep(max(backoff.next_s(), getattr(failure, "retry_after_s", 0.0)))

    async def _attempt(self, surroundings: Surroundings) -> Exception:
        self._deadline = deadline = asyncio.timeout(None)
        try:
            async with deadline:
                await self._driver.run(self, surroundings)
        except Exception as error:
            late = LinkError(f"its signal was over {LATE_S:g} s behind the clock")
            return late if deadline.expired() else error
        finally:
            if self._deadline is deadline:
                self._deadline = None
        return LinkError("the device closed the connection")

    def _report(self, failure: Exception) -> None:
        expected = isinstance(failure, LinkError)
        told = str(failure) if expected else f"unexpected {type(failure).__name__}: {failure}"
        cause, earlier = unquoted(told), unquoted(self._last_error or "")
        if self._heard_since_s is not None:
            lasted_s = round(self._last_heard_s - self._heard_since_s)
            trace = None if expected else failure
            self._log.warning("connection lost", cause=cause, lasted_s=lasted_s, exc_info=trace)
        elif cause == earlier or (expected and not self._driver.always_worn):
            self._log.debug("still not connected", cause=cause)
        else:
            self._log.warning("cannot connect", cause=cause, exc_info=None if expected else failure)
        self._last_error = told

    def _heard(self, state: str, now_s: float) -> None:
        if self._heard_since_s is None:
            self._heard_since_s = now_s
            self._connections += 1
            self._log.info("connected", driver=self.config.driver)
        self._state, self._last_heard_s = state, now_s

    def _disconnected(self, reason: str) -> None:
        self._end_session(reason)
        self._state, self._heard_since_s = "waiting", None

    def _open_session(self) -> Session:
        if self._session is None:
            recount = self._continued or Recount(tuple(self._streams))
            self._session = Session(self._hub, self.config, recount, self._watch, self._pace)
        return self._session

    def _end_session(self, reason: str) -> None:
        session, self._session, self._continued = self._session, None, None
        if session is not None:
            session.end(reason)
