"""The daemon's life: start, upkeep, reload and stop."""

import asyncio
import gc
import signal
import time
from collections import Counter

import structlog

from device_drivers.links.cadence import nap
from gateway.config.load import load_config
from gateway.config.model import Config
from gateway.daemon.config_watch import ConfigWatch
from gateway.daemon.services import Services
from gateway.errors import HeartgateError, InputError
from gateway.store import statements
from gateway.store.lock import sole_daemon
from gateway.store.writer import COMMIT_EVERY_S
from gateway.system import systemd
from gateway.system.clock import Clock
from gateway.system.heap import share_one_heap, trim_heap
from gateway.system.logs import configure_logs
from gateway.watch.downloads import Downloads
from gateway.watch.fleet import Fleet
from gateway.watch.hub import Hub
from gateway.watch.turns import Turns

_TICK_S = 0.5
_TRIM_EVERY_S = 60.0
STORE_STUCK_S = COMMIT_EVERY_S + 20  # a slow card can take many seconds over one sync

log = structlog.get_logger()


class Daemon:
    def __init__(
        self, config: Config, watch: ConfigWatch | None = None, clock: Clock | None = None
    ) -> None:
        self.hub = Hub(config, clock or Clock())
        self.ready = asyncio.Event()
        self._watch = watch or ConfigWatch(config.path)
        self._stopping = asyncio.Event()
        self._reload_wanted = asyncio.Event()
        self._services = Services(self.hub)
        self._downloads = Downloads(self.hub)
        self._fleet = Fleet(self.hub, self._downloads, Turns())

    def stop(self) -> None:
        self._stopping.set()

    def reload(self) -> None:
        self._reload_wanted.set()

    def handle_signals(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGTERM, self.stop)
        loop.add_signal_handler(signal.SIGINT, self.stop)
        loop.add_signal_handler(signal.SIGHUP, self.reload)

    async def run(self) -> None:
        """Returns after `stop`, with everything stored."""
        share_one_heap()
        store = self.hub.store
        with sole_daemon(store.directory):
            store.headings.append(lambda: [self._boot_row()])
            await store.open()
            try:
                await self._start()
                async with asyncio.TaskGroup() as group:
                    jobs = store.run(), self._keep_up(), self._reload_when_wanted()
                    tasks = [group.create_task(job) for job in jobs]
                    await self._stopping.wait()
                    systemd.notify("STOPPING=1")
                    for task in tasks:
                        task.cancel()
            finally:
                await self._shut_down()

    async def _start(self) -> None:
        hub = self.hub
        await self._fleet.restore()
        self._services.start("downloads", self._downloads.run)
        await self._follow_config()
        gc.freeze()  # a full collection over all that was imported would stall the links
        log.info("started", devices=len(hub.devices), directory=str(hub.store.directory))
        systemd.notify("READY=1")
        self.ready.set()

    async def _follow_config(self) -> None:
        for warning in self.hub.config.warnings:
            log.warning("doubtful configuration", detail=warning)
        await self._services.follow_config()
        await self._fleet.follow_config()

    async def _shut_down(self) -> None:
        hub = self.hub
        try:
            # Before and after, in case a device is so slow to stop that we are killed.
            await asyncio.gather(hub.store.flush(), self._fleet.stop())
            hub.alarms.end_conditions()
            await self._services.stop()
            await hub.notifier.close()
        finally:
            await hub.store.close()
        log.info("stopped")

    async def _keep_up(self) -> None:
        hub, said, trimmed_s = self.hub, "", self.hub.clock.boot_s()
        period_s = systemd.watchdog_period_s()
        while True:
            if (step_s := hub.clock.follow()) is not None:
                hub.store.put(self._boot_row(), urgent=True)
                log.info("clock set; this boot's data follows it", step_s=round(step_s, 3))
            self._fleet.tick()
            self._watch_store()
            hub.alarms.tick()
            if hub.clock.boot_s() > trimmed_s + _TRIM_EVERY_S:
                trimmed_s = hub.clock.boot_s()
                trim_heap()
            if self._watch.saved():
                self.reload()
            if period_s and time.monotonic() - hub.store.progress_at < STORE_STUCK_S:
                systemd.notify("WATCHDOG=1")
            if (line := self._status_line()) != said:
                systemd.notify(f"STATUS={line}")
                said = line
            await nap(min(_TICK_S, (period_s or 2) / 4))

    def _watch_store(self) -> None:
        store, alarms = self.hub.store, self.hub.alarms
        failing = store.fault and (
            f"Nothing can be stored: {store.fault}. Monitoring and alarms go on. "
            f"Free some space in {store.directory}, or replace the card."
        )
        alarms.set_condition("", "storage_failing", failing)

    def _status_line(self) -> str:
        hub = self.hub
        states = Counter(device.state for device in hub.devices.values())
        parts = [f"{count} {state}" for state, count in sorted(states.items())] or ["no devices"]
        if alarms := sum(event.alarm for event in hub.alarms.active()):
            parts.append(f"alarms: {alarms}")
        if hub.config_error:
            parts.append("the last edit of the configuration was refused")
        return ", ".join(parts)

    async def _reload_when_wanted(self) -> None:
        hub = self.hub
        while True:
            await self._reload_wanted.wait()
            self._reload_wanted.clear()
            systemd.notify_reloading()
            self._watch.about_to_load()
            try:
                config = await asyncio.to_thread(self._load_again)
            except Exception as error:
                hub.config_error = str(error)
                trace = None if isinstance(error, HeartgateError) else error
                log.error(
                    "configuration refused; the old one stays", cause=str(error), exc_info=trace
                )
            else:
                if config.log != hub.config.log:
                    configure_logs(config.log.level, config.log.format)
                hub.config, hub.config_error = config, None
                hub.notifier.configure(config.receivers)
                await self._follow_config()
                log.info("configuration reloaded", devices=len(hub.devices))
            systemd.notify("READY=1")

    def _load_again(self) -> Config:
        old = self.hub.config
        config = load_config(old.path)
        if not old.path.read_bytes().strip():
            raise InputError(f"{old.path}: is empty, as after a failed save")
        if config.storage.directory.resolve() != old.storage.directory.resolve():
            raise InputError(f"{old.path}: storage.directory changes only with a restart")
        return config

    def _boot_row(self) -> statements.Statement:
        clock = self.hub.clock
        return statements.boot(clock.boot_id, clock.offset_s, synchronised=clock.synchronised)
