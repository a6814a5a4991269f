"""Looks after the store in the background, and raises `storage_damaged` for whatever is lost."""

import asyncio
import sqlite3
import time
from functools import partial
from pathlib import Path
from typing import NoReturn

import structlog

from device_drivers.links.cadence import nap
from gateway.errors import HeartgateError
from gateway.services.uplink.outbox import outbox_of
from gateway.store import database, inspection, room, statements, upgrade
from gateway.store.inspection import Damage, Position
from gateway.store.reader import Reader
from gateway.store.salvage import Salvage
from gateway.store.schema import is_corruption
from gateway.store.tables import tables_of
from gateway.store.witness import Marks, loss_of
from gateway.system.backoff import sleep_or_wake
from gateway.watch.hub import Hub

_TICK_S = 1.0
_MARK_EVERY_S = 600.0
_SHORTEST_PAUSE_S = 0.05
_PAUSE_FACTOR = 3  # times as long as a step took, which leaves the card to the recording
_INSPECTION_PAUSE_S = 0.25  # after each megabyte
_REST_BYTES_A_S = 100_000  # so 8 GB are read about once a day
_SHORTEST_REST_S = 600.0
_RETRY_S = 10.0
_REMEMBER_EVERY_STEPS = 256
_POSITION_KEY = "inspected_to"

log = structlog.get_logger()


async def serve(hub: Hub) -> None:
    lost = asyncio.Event()
    async with asyncio.TaskGroup() as group:
        group.create_task(_keep_whole(hub, lost))
        await _keep_count(hub, lost)


def _tell(hub: Hub, detail: str) -> None:
    """It is over at once, and then waits for somebody to acknowledge it."""
    hub.alarms.set_condition("", "storage_damaged", detail)
    hub.alarms.set_condition("", "storage_damaged", None)


async def _keep_count(hub: Hub, lost: asyncio.Event) -> NoReturn:
    store, marks = hub.store, Marks(hub.store.directory, hub.config.path)
    while not store.has_opened:
        await nap(_TICK_S)
    if store.blocks_stored < (marked := marks.read()) and not store.databases_lost:
        store.losses.append(loss_of(store.directory, store.blocks_stored))
    due_s = 0.0
    try:
        while True:
            while store.losses:
                _tell(hub, store.losses.pop(0))
                lost.set()
                due_s = 0.0
            if time.monotonic() > due_s or (store.blocks_stored and not marked):
                due_s, marked = time.monotonic() + _MARK_EVERY_S, store.blocks_stored
                await asyncio.to_thread(marks.write, marked)
            await nap(_TICK_S)
    finally:
        if not store.losses:  # or else the next start tells of them
            marks.write(store.blocks_stored)


async def _keep_whole(hub: Hub, lost: asyncio.Event) -> NoReturn:
    store = hub.store
    while True:
        lost.clear()
        try:
            for note in sorted(store.directory.glob(f"*{database.UNREAD}"), reverse=True):
                await _salvage(hub, note)
            await _upgrade(hub)
            await _inspect(hub)
        except (sqlite3.Error, HeartgateError, OSError) as error:  # the store raises the alarm
            log.debug("the store's upkeep must wait", cause=str(error))
            await sleep_or_wake(lost, _RETRY_S)
        else:
            rest_s = store.status()["size_bytes"] / _REST_BYTES_A_S
            await sleep_or_wake(lost, max(_SHORTEST_REST_S, rest_s))


async def _pause_after(began_s: float, least_s: float = _SHORTEST_PAUSE_S) -> None:
    await asyncio.sleep(max(least_s, _PAUSE_FACTOR * min(time.monotonic() - began_s, 2.0)))


async def _salvage(hub: Hub, note: Path) -> None:
    store, damaged = hub.store, note.with_suffix("")
    if damaged.exists():
        salvage = Salvage(damaged, await store.work(tables_of))
        batches, databases_lost = salvage.batches(), store.databases_lost
        has_room = partial(room.free_bytes, directory=store.directory, settings=hub.config.storage)
        while (batch := await asyncio.to_thread(next, batches, None)) is not None:
            began_s = time.monotonic()
            if store.databases_lost != databases_lost:
                raise HeartgateError("the database that it was going into is lost too")
            if any(name == "blocks" for name, _ in batch) and await store.work(has_room) < 0:
                _tell(hub, f"There is no room for the older signal in {damaged}; it stays there.")
                break
            await store.work(partial(salvage.bring_back, batch))
            await _pause_after(began_s)
        log.info("brought back", file=str(damaged), **salvage.brought_back)
        outbox_of(hub).unsettled.set()
    note.unlink()


async def _upgrade(hub: Hub) -> None:
    began_s, steps = time.monotonic(), 0
    while await hub.store.work(upgrade.step):
        await _pause_after(began_s)
        began_s, steps = time.monotonic(), steps + 1
    if steps:
        log.info("older data brought up to date", steps=steps)


async def _inspect(hub: Hub) -> None:
    """One pass. A long one goes on after a restart where it was."""
    remembered = await hub.read(lambda reader: reader.memory("").get(_POSITION_KEY))
    position: Position | None = inspection.position_from(remembered)
    mended: list[Damage] = []
    steps, databases_lost = 0, hub.store.databases_lost
    try:
        while position and hub.store.databases_lost == databases_lost:
            began_s, steps = time.monotonic(), steps + 1
            found, position = await _step(hub, position)
            if found:
                mended += await hub.store.work(partial(inspection.mend, found=found))
            if steps % _REMEMBER_EVERY_STEPS == 0 or (remembered and not position):
                hub.store.put(statements.memory("", _POSITION_KEY, remembered := position))
            if position:
                await _pause_after(began_s, _INSPECTION_PAUSE_S)
    finally:
        if mended:
            _tell(
                hub,
                f"The card has damaged {inspection.in_words(mended)}. Signal that was lost is now "
                "a gap, and the rest is whole. Make a backup, and replace the card.",
            )


async def _step(hub: Hub, position: Position) -> tuple[list[Damage], Position | None]:
    def read(reader: Reader) -> tuple[list[Damage], Position | None]:
        return inspection.step(reader.db, position)

    try:
        return await hub.read(read)
    except HeartgateError as error:
        if error.__cause__ and is_corruption(error.__cause__):
            await hub.store.confirm_damage(partial(inspection.step, position=position))
        raise
