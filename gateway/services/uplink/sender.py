"""Drains an outbox over one connection.

Alarms, small items and raw signal each have a few places on the way, so that none can hold up a
more urgent one; a new alarm needs no place. An item keeps its place until it is delivered: on the
collector's word if there is one, else on the broker's. While nobody confirms anything, only one
item is repeated, so a collector that is down costs a metered link little.
"""

import asyncio
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import NoReturn, Protocol

import structlog

from device_drivers.links.cadence import nap
from gateway.errors import HeartgateError
from gateway.mqtt.broker import TOO_LARGE, Broker
from gateway.mqtt.messages import Confirmation
from gateway.mqtt.topics import from_gateway
from gateway.services.uplink.items import Outgoing, Rank
from gateway.system.backoff import Backoff, sleep_or_wake

_ALARM_PLACES = 64
_LANES = (
    ((Rank.ALARM,), _ALARM_PLACES),
    ((Rank.ANSWER, Rank.SUMMARY, Rank.ACTIVITY), 16),
    ((Rank.AWAITED_RAW, Rank.EPISODE_RAW, Rank.ORDINARY_RAW), 1),
)
# The first and the longest wait before a repeat, from the broker's answer.
_ALARM_PATIENCE_S = 2.0, 5.0
_PATIENCE_S = 5.0, 30.0
_RAW_PATIENCE_S = 10.0, 300.0
_TICK_S = 0.5
_IDLE_S = 60.0
_HEADER_BYTES = 16

log = structlog.get_logger()


class Source(Protocol):
    """What the sender needs of `Outbox`."""

    on_alarm: Callable[[Outgoing], None] | None
    on_stored: Callable[[], None] | None

    def recent_alarms(self, count: int) -> list[Outgoing]: ...

    async def take(self, ranks: Iterable[Rank], count: int, skip: set[str]) -> list[Outgoing]: ...

    def remove(self, ids: Collection[str]) -> None: ...


@dataclass
class Progress:
    """Over all connections."""

    delivered: int = 0
    repeated: int = 0
    set_aside: int = 0
    sent_bytes: int = 0
    problem: str | None = None


@dataclass
class _Flight:
    item: Outgoing
    backoff: Backoff
    sent_s: float = 0.0
    due_s: float = float("inf")  # for a repeat
    refusal: str | None = None  # why the broker does not take it


class Sender:
    def __init__(
        self, outbox: Source, broker: Broker, gateway: str, progress: Progress, *, collector: bool
    ) -> None:
        self._outbox, self._broker, self._gateway = outbox, broker, gateway
        self._progress, self._collector = progress, collector
        self._flights: dict[str, _Flight] = {}
        # What is too large for this broker gives up its place, and waits for the next connection.
        self._parked: set[str] = set()
        self._too_large: str | None = None
        self._largest_bytes = broker.largest_bytes
        self._delivered_s = 0.0
        self._refill, self._busy = asyncio.Event(), asyncio.Event()

    @contextmanager
    def attached(self) -> Iterator[None]:
        """From here on, alarms go out as they are raised."""
        for alarm in self._outbox.recent_alarms(_ALARM_PLACES):
            self._launch(alarm)
        self._outbox.on_alarm, self._outbox.on_stored = self._launch_alarm, self._refill.set
        try:
            yield
        finally:
            self._outbox.on_alarm = self._outbox.on_stored = None

    def confirm(self, confirmation: Confirmation) -> None:
        if refused := [each for each in confirmation.set_aside if each in self._flights]:
            self._progress.set_aside += len(refused)
            log.warning("the collector stored items that it cannot read", ids=refused)
        self._deliver([*confirmation.stored, *confirmation.set_aside])

    async def keep_filling(self) -> NoReturn:
        while True:
            self._refill.clear()
            with suppress(HeartgateError):  # the store raises its own alarm
                await self._fill()
            await sleep_or_wake(self._refill, _IDLE_S)

    async def keep_repeating(self) -> NoReturn:
        while True:
            if not self._flights:
                self._busy.clear()
                await self._busy.wait()
            await nap(_TICK_S)
            self._repeat_overdue()

    async def _fill(self) -> None:
        for ranks, places in _LANES:
            taken = sum(flight.item.rank in ranks for flight in self._flights.values())
            if 2 * taken > places:  # refilled by halves, to read the store less often
                return
            found = await self._outbox.take(ranks, places - taken, {*self._flights, *self._parked})
            for item in found:
                if item.id not in self._flights:
                    self._launch(item)
            if len(found) == places - taken:  # more of these may wait
                return

    def _launch_alarm(self, alarm: Outgoing) -> None:
        self._launch(alarm)
        alarms = [key for key, flight in self._flights.items() if flight.item.rank is Rank.ALARM]
        for key in alarms[: -2 * _ALARM_PLACES]:
            del self._flights[key]  # it is still in the outbox

    def _launch(self, item: Outgoing) -> None:
        if item.subject is not None:  # a repeat of what it outdates would mislead
            self._flights = {
                k: f for k, f in self._flights.items() if f.item.subject != item.subject
            }
        patience_s = {"alarm": _ALARM_PATIENCE_S, "raw": _RAW_PATIENCE_S}.get(item.rank.kind)
        self._flights[item.id] = flight = _Flight(item, Backoff(*(patience_s or _PATIENCE_S)))
        self._busy.set()
        self._send(flight)

    def _send(self, flight: _Flight) -> None:
        item, topic = flight.item, from_gateway(self._gateway, flight.item.rank.kind)
        flight.sent_s, flight.due_s = time.monotonic(), float("inf")
        size = len(item.payload) + len(topic.encode()) + _HEADER_BYTES
        if size > self._largest_bytes:  # it might hang up on us, alarms and all
            self._park(item)
            return
        self._progress.sent_bytes += len(item.payload)
        self._broker.publish(topic, item.payload, lambda refusal: self._answered(flight, refusal))

    def _answered(self, flight: _Flight, refusal: str | None) -> None:
        if refusal == TOO_LARGE:
            self._largest_bytes = min(self._largest_bytes, len(flight.item.payload))
            self._park(flight.item)
            return
        if refusal is None and not self._collector:
            self._deliver([flight.item.id])
            return
        flight.due_s = time.monotonic() + flight.backoff.next_s()
        flight.refusal = refusal and f"the broker refuses messages: {refusal}; see its access list"
        if flight.refusal:
            self._complain(flight.refusal)

    def _park(self, item: Outgoing) -> None:
        self._flights.pop(item.id, None)
        self._too_large = self._too_large or (
            f"the broker takes no message of {len(item.payload):,} bytes; raise its limit "
            "(Mosquitto: message_size_limit and max_packet_size)"
        )
        self._parked.add(item.id)
        self._complain(self._too_large)
        self._refill.set()

    def _deliver(self, ids: list[str]) -> None:
        if landed := [each for each in ids if self._flights.pop(each, None)]:
            self._progress.delivered += len(landed)
            refusals = (flight.refusal for flight in self._flights.values())
            self._progress.problem = next(filter(None, refusals), self._too_large)
            self._refill.set()
        self._delivered_s = time.monotonic()
        self._outbox.remove(ids)

    def _repeat_overdue(self) -> None:
        now_s, flights = time.monotonic(), list(self._flights.values())
        unanswered = [flight for flight in flights if flight.sent_s >= self._delivered_s]
        passed_over = [flight for flight in flights if flight.sent_s < self._delivered_s]
        # One that the broker refuses cannot show that a collector is back.
        probe = min(unanswered, key=lambda f: (bool(f.refusal), f.item.rank), default=None)
        for flight in filter(None, [*passed_over, probe]):
            if flight.due_s <= now_s:
                if flight is probe and self._progress.problem is None:
                    self._complain("no collector confirms what is sent")
                self._progress.repeated += 1
                self._send(flight)

    def _complain(self, problem: str) -> None:
        if problem != self._progress.problem:
            log.warning("items stay in the outbox", cause=problem)
        self._progress.problem = problem
