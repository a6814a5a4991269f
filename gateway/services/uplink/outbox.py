"""The service that fills the outbox. It runs whether or not an uplink is set."""

import asyncio
import math
import sqlite3
from collections.abc import Iterator
from datetime import datetime, timedelta

import structlog

from gateway.errors import HeartgateError
from gateway.history.breathing import breathing_of
from gateway.history.nights import period_of
from gateway.history.stints import Whose, stints_of, wearers_of
from gateway.history.totals import Day, days
from gateway.history.trends import Trends
from gateway.mqtt.payloads import repeatable_id
from gateway.services.uplink import items
from gateway.services.uplink.items import Origin, Rank
from gateway.services.uplink.queue import Outbox
from gateway.store import statements
from gateway.store.reader import Reader
from gateway.store.statements import Event, Statement
from gateway.system.backoff import sleep_or_wake
from gateway.system.local_time import whole_day
from gateway.system.periods import Period
from gateway.watch.hub import FindingsUpdate, Hub, Update
from pipelines.rules.findings import RawSpan, Transmission

_GATHER_S = 0.25  # lets a burst of rows share one commit
_RETRY_S = 5.0
_ACTIVITY_SOONEST_S, _ACTIVITY_EVERY_S = 10.0, 900.0
_ACTIVITY_DAYS = 8  # an import, or setting the clock, can change days that are over
_ACTIVITY_KEY = "activity_queued"

_Totals = tuple[Day, dict[str, float]]  # a day, and the fields of the night that it leads into

log = structlog.get_logger()
_running: dict[Hub, Outbox] = {}


def outbox_of(hub: Hub) -> Outbox:
    if hub not in _running:
        raise HeartgateError("the outbox is not running")
    return _running[hub]


async def serve(hub: Hub) -> None:
    outbox = _running[hub] = Outbox(hub)
    filler = Filler(hub, outbox)
    hub.status_parts["outbox"] = outbox.status
    hub.store.headings.append(outbox.heading)
    outbox.unsettled.set()
    try:
        with hub.subscribed(filler.listen):
            while True:
                await _keep_up(outbox, filler)
    finally:
        hub.store.headings.remove(outbox.heading)
        del _running[hub]


async def _keep_up(outbox: Outbox, filler: "Filler") -> None:
    """Never raises: a restart of this service would miss what is found meanwhile."""
    try:
        if outbox.unsettled.is_set() or outbox.excess_bytes > 0:
            await outbox.settle()
        await filler.catch_up()
    except Exception as error:
        expected = isinstance(error, HeartgateError | sqlite3.Error)  # the store raises the alarm
        (log.debug if expected else log.exception)("the outbox must wait", cause=str(error))
        outbox.unsettled.set()
        await asyncio.sleep(_RETRY_S)
    await sleep_or_wake(outbox.unsettled, _RETRY_S)
    await asyncio.sleep(_GATHER_S)


class Filler:
    def __init__(self, hub: Hub, outbox: Outbox) -> None:
        self._hub, self._outbox = hub, outbox
        self._started_s = hub.clock.boot_s()
        self._activity_s = -math.inf  # when it was last looked up
        self._leftovers_ended = False

    def listen(self, update: Update) -> None:
        if isinstance(update, FindingsUpdate):
            for finding in update.findings:
                if isinstance(finding, Transmission | RawSpan):
                    self._queue_decision(update, finding)
        elif isinstance(update, Event) and update.alarm:
            self._queue_alarm(update)

    async def catch_up(self) -> None:
        """Queue what only the store knows of."""
        if not self._leftovers_ended:
            for event in await self._hub.read(Reader.ended_unannounced):
                self._queue_alarm(event)
            self._leftovers_ended = True
        wait_s = _ACTIVITY_EVERY_S
        if self._hub.config.uplink:  # sooner after a start, when somebody waits to see it work
            wait_s = min(max(self._activity_s - self._started_s, _ACTIVITY_SOONEST_S), wait_s)
        if (now_s := self._hub.clock.boot_s()) >= self._activity_s + wait_s:
            self._activity_s = now_s
            await self.queue_activity()

    async def queue_activity(self) -> None:
        """Each of a person's recent days whose totals differ from those last queued."""
        hub, config = self._hub, self._hub.config
        today = datetime.fromtimestamp(hub.clock.utc_s(), config.timezone).date()
        first = today - timedelta(days=_ACTIVITY_DAYS - 1)

        def totals_of(reader: Reader, who: Whose) -> Iterator[_Totals]:
            for day in days(reader, who, first, today, config.timezone):
                night = Trends(reader, who, period_of(config, "night", day.date))
                yield day, items.night_fields(breathing_of(night))

        def look_up(reader: Reader) -> list[tuple[str, str, list[_Totals], dict[str, str]]]:
            since = Period(whole_day(first, config.timezone).start)
            worn = {w: d.id for d in config.devices for w in wearers_of(reader, d.id, since)}
            worn |= {device.wearer_id: device.id for device in reversed(config.devices)}
            return [
                (
                    wearer,
                    device,
                    list(totals_of(reader, Whose(wearer))),
                    reader.memory(wearer).get(_ACTIVITY_KEY, {}),
                )
                for wearer, device in worn.items()
            ]

        for wearer, device, totals, queued in await hub.read(look_up):
            digests = {}
            for day, night in totals:
                measured = day.steps is not None or any(day.zone_minutes) or night
                if measured or str(day.date) in queued:
                    digests[str(day.date)] = digest = repeatable_id(day, *night.items())
                    if digest != queued.get(str(day.date)):
                        await self._queue_day(wearer, device, day, night)
            if digests != queued:
                hub.store.put(statements.memory(wearer, _ACTIVITY_KEY, digests))

    async def _queue_day(self, wearer: str, device: str, day: Day, night: dict[str, float]) -> None:
        clock, zone = self._hub.clock, self._hub.config.timezone
        whole = whole_day(day.date, zone)
        during, store = await self._hub.read(
            lambda reader: (
                stints_of(reader, Whose(wearer), whole),
                reader.store_id(),
            )
        )
        since_utc = max(whole.start, during[0].start_utc) if during else whole.start
        since_s = since_utc - clock.offset_s
        boot, now_s = self._outbox.boot, clock.boot_s()
        self._outbox.put(items.activity(device, day, boot, now_s, since_s, store, wearer, night))

    def _queue_alarm(self, event: Event) -> None:
        if event.end_s is None:
            sql = "INSERT OR IGNORE INTO outbox_open_alarms VALUES (?)"
        else:
            sql = "DELETE FROM outbox_open_alarms WHERE event = ?"
        self._hub.store.put(Statement(sql, (event.id,)))
        self._outbox.put(items.alarm(event))

    def _queue_decision(self, update: FindingsUpdate, decision: Transmission | RawSpan) -> None:
        source, boot = update.connection, self._outbox.boot
        origin = Origin(
            source.device, source.id, source.streams, boot, source.to_boot, source.wearer
        )
        if isinstance(decision, Transmission):
            self._outbox.put(origin.summary(decision))
            return
        rank = Rank.EPISODE_RAW if decision.reason else Rank.ORDINARY_RAW
        if decision.reason and decision.end_s == decision.known_s:  # ahead of its window
            rank = Rank.AWAITED_RAW
        for part in origin.raw(decision.start_s, decision.end_s, decision.reason, rank):
            self._outbox.put(part)
