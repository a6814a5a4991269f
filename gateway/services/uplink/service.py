"""The service that runs while `[uplink]` is set."""

import asyncio
import secrets
import time
from contextlib import suppress
from dataclasses import asdict
from typing import Any, NoReturn

import structlog
from pydantic import ValidationError

from device_drivers.links.cadence import nap
from gateway.config.model import Config
from gateway.config.uplink import UplinkSettings
from gateway.errors import HeartgateError
from gateway.mqtt.broker import Broker, Login, connected, keep_trying
from gateway.mqtt.messages import Confirmation, Request, RuleOffer, fault_of
from gateway.mqtt.payloads import encode, repeatable_id
from gateway.mqtt.topics import MAX_MESSAGE_BYTES, VERSION, from_gateway, to_gateway
from gateway.services.uplink.heartbeat import alarm_names, headlines, status_message
from gateway.services.uplink.home_assistant import birth_topic, discovery
from gateway.services.uplink.machine import machine_of
from gateway.services.uplink.orders import WardRules, answer_request
from gateway.services.uplink.outbox import outbox_of
from gateway.services.uplink.sender import Progress, Sender
from gateway.store import statements
from gateway.watch.hub import Hub

_TICK_S = 1.0
_FIRST_STATUS_GAP_S = 5.0  # then it doubles; a heart rate is seldom known for the first
_WAITING_ORDERS = 16  # the ward repeats what it gets no answer to
_DISCOVERY_KEY = "discovery_topics"

log = structlog.get_logger()


async def serve(hub: Hub) -> None:
    settings = hub.config.uplink
    assert settings is not None
    uplink = Uplink(hub, settings)
    hub.status_parts["uplink"] = uplink.status
    try:
        async with asyncio.TaskGroup() as group:
            group.create_task(uplink.keep_obeying())
            await keep_trying("the uplink", uplink.session, uplink.failed)
    finally:
        del hub.status_parts["uplink"]
        if not (hub.config.uplink and hub.config.uplink.accept_rules):
            hub.extra_rules = ()  # the reload that stops us goes on to the devices


def availability(gateway: str, state: str, session: str) -> tuple[str, bytes]:
    message = {"v": VERSION, "state": state, "session": session}
    return from_gateway(gateway, "availability"), encode(message)


class Uplink:
    def __init__(self, hub: Hub, settings: UplinkSettings) -> None:
        self._hub, self._settings = hub, settings
        self._rules = WardRules(hub) if settings.accept_rules else None
        self._orders: asyncio.Queue[RuleOffer | Request] = asyncio.Queue(_WAITING_ORDERS)
        self._progress = Progress()
        self._connected = False
        self._announced: Config | None = None

    def failed(self, cause: str) -> None:
        self._connected, self._progress.problem = False, cause

    def status(self) -> dict[str, Any]:
        progress, rules = self._progress, self._rules_status()
        state = "connected" if self._connected else "not connected"
        notes = [f"Uplink: {state} to {self._settings.broker}, {progress.delivered:,} delivered"]
        if progress.problem:
            notes.append(progress.problem)
        if progress.set_aside:
            notes.append(f"the collector could not read {progress.set_aside:,}")
        if rules and rules["version"]:
            notes.append(f"the ward's rules {rules['version']} are in force")
        if rules and rules["refused"]:
            notes.append(f"the ward's rules {rules['refused']} are refused: {rules['refusal']}")
        facts = {"broker": self._settings.broker, "connected": self._connected, "rules": rules}
        return {"text": "; ".join(notes), **facts, **asdict(progress)}

    async def session(self) -> None:
        hub, settings, outbox = self._hub, self._settings, outbox_of(self._hub)
        gateway, session = hub.config.gateway.id, secrets.token_hex(4)
        # Whoever takes a client's id throws it off the broker, so nobody must be able to guess it.
        client_id = f"heartgate{repeatable_id(machine_of(hub.config), hub.clock.boot_id)[:14]}"
        will = availability(gateway, "offline", session)
        async with connected(
            Login(settings, client_id, gateway, MAX_MESSAGE_BYTES, will)
        ) as broker:
            self._progress.problem = None
            sender = Sender(outbox, broker, gateway, self._progress, collector=settings.collector)
            broker.receiver = lambda topic, payload: self._receive(sender, topic, payload)
            needed = settings.collector or settings.accept_rules or settings.accept_requests
            await broker.subscribe(to_gateway(gateway, "+"), needed=needed)
            if settings.home_assistant:
                await broker.subscribe(birth_topic(settings), needed=False)
            with sender.attached():
                broker.publish(*availability(gateway, "online", session), retain=True)
                self._connected = True
                log.info("uplink connected", broker=settings.broker)
                await broker.run(
                    sender.keep_filling(),
                    sender.keep_repeating(),
                    self._keep_reporting(broker, gateway, session),
                )

    async def keep_obeying(self) -> NoReturn:
        """Also while there is no connection, since the ward's rules stay in force."""
        rules = self._rules
        if rules:
            await rules.restore()
        while True:
            order = None
            with suppress(TimeoutError):
                async with asyncio.timeout(_TICK_S if rules else None):
                    order = await self._orders.get()
            if isinstance(order, Request):
                accepted = self._settings.accept_requests
                await answer_request(self._hub, outbox_of(self._hub), order, accepted=accepted)
            elif rules:
                await (rules.consider(order) if order else rules.keep_in_force())

    def _rules_status(self) -> dict[str, Any] | None:
        return self._rules.status() if self._rules else None

    def _receive(self, sender: Sender, topic: str, payload: bytes) -> None:
        kind = topic.rpartition("/")[2]
        try:
            if len(payload) > MAX_MESSAGE_BYTES:
                log.warning("an oversized message from the ward is ignored")
            elif topic == birth_topic(self._settings):
                if payload == b"online":
                    self._announced = None
            elif kind == "confirmation":
                sender.confirm(Confirmation.model_validate_json(payload, strict=True))
            elif kind == "request":
                self._orders.put_nowait(Request.model_validate_json(payload, strict=True))
            elif kind == "rules" and self._rules:
                self._orders.put_nowait(RuleOffer.model_validate_json(payload, strict=True))
        except ValidationError as error:
            log.warning("a message from the ward is ignored", kind=kind, cause=fault_of(error))
        except asyncio.QueueFull:
            log.debug("a message from the ward must wait for its repeat", kind=kind)

    async def _keep_reporting(self, broker: Broker, gateway: str, session: str) -> NoReturn:
        hub, every_s = self._hub, self._settings.status_every_s
        self._announced, told, due_s, gap_s = None, None, 0.0, _FIRST_STATUS_GAP_S
        while True:
            await nap(_TICK_S)
            if hub.config.gateway.id != gateway:
                raise HeartgateError("the gateway's id has changed")
            if self._announced is not hub.config:
                # Its entities miss a status that comes before they exist, so more follow soon.
                self._announced, told, gap_s = hub.config, None, _FIRST_STATUS_GAP_S
                await self._announce(broker)
            rules = self._rules_status()
            if (
                news := (headlines(hub), alarm_names(hub)[""], rules)
            ) != told or time.monotonic() >= due_s:
                message = status_message(hub, self._settings, session, rules)
                broker.publish(from_gateway(gateway, "status"), encode(message))
                told, due_s = news, time.monotonic() + min(gap_s, every_s)
                gap_s = min(2 * gap_s, every_s)

    async def _announce(self, broker: Broker) -> None:
        """Tell Home Assistant of our entities, and withdraw those that are gone."""
        hub, earlier = self._hub, []
        messages = discovery(hub.config, self._settings)
        with suppress(HeartgateError):
            earlier = await hub.read(lambda reader: reader.memory("").get(_DISCOVERY_KEY, []))
        for topic, payload in (dict.fromkeys(earlier, b"") | messages).items():
            # One at a time, or an alarm would queue behind hundreds.
            if refusal := await broker.published(topic, payload, retain=True):
                log.warning("the broker refuses discovery; see its access list", cause=refusal)
                return
        if list(messages) != earlier:
            hub.store.put(statements.memory("", _DISCOVERY_KEY, list(messages)))
