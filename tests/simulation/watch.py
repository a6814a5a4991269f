"""Drives the real supervisor, pipeline, sentinel, alarm board and store through a `World`.

python -m tests.simulation.watch RUNS [FIRST_SEED]
"""

import asyncio
import logging
import random
import shutil
import sys
import tempfile
import threading
from contextlib import ExitStack, closing, suppress
from datetime import datetime
from functools import cache
from pathlib import Path
from unittest import mock

import structlog

from device_drivers.catalog import DRIVERS
from gateway.config.load import load_config
from gateway.store import statements
from gateway.store.database import open_for_writing
from gateway.store.statements import Event
from gateway.watch.fleet import Fleet
from gateway.watch.hub import Hub
from pipelines.catalog import stage_class
from pipelines.pipeline import in_one_go
from tests.simulation.virtual_time import VirtualClock, VirtualLoop
from tests.simulation.world import CALM_S, LENGTH_S, Simulated, World

TICK_S = 0.5
RULE_S = 30
STAGES = ["beats", "quality", "intervals", "heart_rate", "rhythm"]
# Written out, so that the check does not rest on what it checks.
SAYS_WHY = {
    *("asystole", "ventricular_fibrillation", "ventricular_tachycardia", "no_pulse", "lead_off"),
    *("poor_signal", "device_lost", "signal_late", "analysis_failing"),
}


class Broken(AssertionError):
    pass


@cache
def _scratch():
    folder = tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None)
    with closing(open_for_writing(Path(folder.name) / "empty")):
        return folder


@cache
def _config(stages, age=60, pause_s=3.0, gain=1):
    path = Path(_scratch().name) / f"{len(stages)}-{age}-{pause_s}-{gain}.toml"
    rhythm = f"rhythm.pause_s = {pause_s}" if "rhythm" in stages else ""
    path.write_text(
        f'[[notify]]\ncommand = ["true"]\n[pipeline]\nstages = {list(stages)}\n{rhythm}\n'
        f'[[device]]\nid = "vest"\ndriver = "simulated"\nport = "p"\n'
        f"gain = {gain}\nwearer.age = {age}"
    )
    return load_config(path)


class _Turns:
    """Runs a step at once, or as slowly as the world says."""

    def __init__(self, world):
        self._world, self._dice = world, random.Random(world.seed)
        self._stage = self._dice.choice(
            ["heart_rate", "rhythm", "intervals" if world.strap else "beats"]
        )

    async def run(self, job):
        if self._world.has("slow"):
            await asyncio.sleep(self._dice.uniform(1, 9))
        if self._world.has("hang"):
            return await self._hang(job)
        if self._world.has("stage error") and self._dice.random() < 0.3:
            with mock.patch.object(stage_class(self._stage), "feed", side_effect=RuntimeError):
                return in_one_go(job)
        return in_one_go(job)

    async def _hang(self, job):
        stuck, released, results = threading.Event(), threading.Event(), []

        def hang(*_):
            stuck.set()
            released.wait()
            raise SystemExit

        def work():
            with suppress(SystemExit):
                results.append(in_one_go(job))
            stuck.set()

        with mock.patch.object(stage_class(self._stage), "feed", hang):
            (thread := threading.Thread(target=work)).start()
            stuck.wait()
        try:
            return results[0] if results else await asyncio.Future()
        finally:
            released.set()
            thread.join()

    def close(self):
        pass


class Run:
    def __init__(self, world, stages=None):
        self.world, self.notices, self.events = world, [], {}
        dice = random.Random(world.seed)
        self._stages = tuple(stages or (STAGES if dice.random() < 0.9 else STAGES[:-1]))
        self._edits, self._standing, self.ticks = {}, set(), 0
        self._todo = sorted(world.troubles, key=lambda trouble: trouble[1])

    def play(self):
        Simulated.world = self.world
        random.seed(self.world.seed)  # for the retries' jitter
        folder = Path(_scratch().name)
        shutil.rmtree(folder / "state", ignore_errors=True)
        shutil.copytree(folder / "empty", folder / "state")
        with ExitStack() as stack:
            stack.enter_context(
                mock.patch.dict(DRIVERS, simulated=f"{Simulated.__module__}:Simulated")
            )
            stack.enter_context(mock.patch("gateway.alarms.notifier.deliver", self._deliver))
            stack.enter_context(asyncio.Runner(loop_factory=VirtualLoop)).run(self._live())
        return self

    async def _deliver(self, receiver, notice, *_):
        self.notices.append((self.world.now_s, notice))

    async def _live(self):
        world = self.world
        world.began_s, self._clock = asyncio.get_running_loop().time(), VirtualClock()
        await self._start()
        try:
            while world.now_s < LENGTH_S - 1:
                await asyncio.sleep(TICK_S)
                while self._todo and self._todo[0][1] <= world.now_s:
                    await self._happen(*self._todo.pop(0))
                self._check_rule()  # as the last tick left it, and what came since
                self._fleet.tick()
                self._hub.alarms.tick()
                self.ticks += 1
                self._check_rule()
            self._check_end()
        finally:
            await self._stop()

    async def _start(self):
        config = _config(self._stages, **self._edits)
        self._hub = hub = Hub(config, self._clock)
        self._fleet = Fleet(hub, None, _Turns(self.world))
        asyncio.get_running_loop().selector.busy = hub.store._lock.locked
        hub.store.put(statements.boot(self._clock.boot_id, self._clock.offset_s, synchronised=True))
        self._heard = []
        hub._listeners.append(
            lambda update: isinstance(update, Event) and self._heard.append(update)
        )
        await hub.store.open()
        await self._fleet.restore()
        await self._fleet.follow_config()
        self._started_s = self.world.now_s

    async def _stop(self, *, killed=False):
        if killed:  # alarms are committed at once, and nothing that follows is
            await self._hub.store.close()
            self._check_events()
        await self._fleet.stop()
        await self._hub.notifier.close()
        if not killed:
            self._check_events()
            await self._hub.store.close()

    async def _happen(self, kind, start_s, end_s):
        edit = {"wearer": {"age": 70}, "settings": {"pause_s": 2.5}, "link": {"gain": 2}}.get(kind)
        if edit:
            self._edits |= edit
            self._hub.config = _config(self._stages, **self._edits)
            await self._fleet.follow_config()
        elif kind == "pause":
            self._hub.pause("vest", end_s - start_s)
            self._paused_until_s = self.world.now_s + end_s - start_s
        elif kind in ("restart", "kill"):
            self._check_events()
            await self._stop(killed=kind == "kill")
            await asyncio.sleep(min(end_s - start_s, 30))
            await self._start()

    def _require(self, holds, what):
        if not holds:
            world = self.world
            raise Broken(f"seed {world.seed} at {world.now_s:.1f} s: {what}; {world.troubles}")

    def _beats_between(self, start_s, end_s):
        return int(((self.world.beats_s > start_s) & (self.world.beats_s <= end_s)).sum())

    def _check_rule(self):
        self._check_events()
        now_s, status = self.world.now_s, self._hub.devices["vest"].status()
        self._require(self._standing <= set(status["alarms"]), "a critical alarm has vanished")
        if status["watch"] == "paused":
            self._require(
                now_s <= self._paused_until_s + 2 * TICK_S, "a pause has outlasted itself"
            )
        elif not SAYS_WHY & set(status["alarms"]) and now_s - self._started_s > RULE_S:
            pulse = status["last_pulse"] and datetime.fromisoformat(status["last_pulse"])
            recent = pulse and self._clock.utc_s() - pulse.timestamp() <= RULE_S
            self._require(recent, "no pulse, no alarm and no pause")
            self._require(self._beats_between(now_s - RULE_S - 3, now_s), "an invented pulse")

    def _check_events(self):
        for event in self._heard:
            self.events[event.id] = event
            if event.priority != "critical":
                continue
            if event.end_s is None:
                self._standing.add(event.name)
                continue
            self._standing.discard(event.name)
            onset_s = event.onset_s - self.world.began_s
            beats = self._beats_between(onset_s + 1, self.world.now_s)
            self._require(beats >= 4, f"{event.name} ended without a pulse")
        self._heard.clear()

    def _check_end(self):
        self.status = status = self._hub.devices["vest"].status()
        self.config_path = self._hub.config.path
        told = {notice.event_id for _, notice in self.notices}
        for event in self.events.values():
            self._require(event.priority != "critical" or event.id in told, "nobody was told")
            if event.name == "asystole":
                self._require(
                    any(t[0] == "arrest" for t in self.world.troubles), "a false asystole"
                )
        # A stage that hangs twice is left out for longer than a run lasts.
        resting = (
            sum(1 + (end - start > 5) for k, start, end in self.world.troubles if k == "hang") > 1
        )
        if not resting and self.world.now_s - self._started_s > 2 * CALM_S + 5:
            self._require(status["watch"] == "watching", "it has not healed")
            self._require(not self._standing, "a critical alarm has outlasted its cause")


def main(runs, first=0):
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL))
    broken = arrests = 0
    for seed in range(first, first + runs):
        try:
            arrests += any(
                e.name == "asystole" for e in Run(World.from_seed(seed)).play().events.values()
            )
        except Broken as error:
            broken += 1
            print(error, flush=True)
    print(f"{runs} runs, {arrests} with asystole raised, {broken} broken")
    return broken


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
