"""A driver that a test plays by hand, so that minutes of signal take no time."""

import asyncio
from typing import ClassVar

import numpy as np

from device_drivers.driver import Driver, DriverSettings
from device_drivers.simulation.wearer import SyntheticWearer
from pipelines.signals import Block, Channel, Kind, Stream

RATE_HZ = 128
ECG = Stream("main", RATE_HZ, (Channel("ecg", Kind.ECG, "mV", 1 / 400, 2048, (0, 4095)),))


class ScriptedSettings(DriverSettings):
    port: str
    gain: int = 1


class Scripted(Driver):
    Settings = ScriptedSettings
    connected: ClassVar[dict[str, "Scripted"]] = {}

    def __init__(self, settings):
        self.name = settings.port.rpartition("/")[2].removesuffix(".tty")

    def streams(self):
        return (ECG,)

    async def run(self, sink, surroundings):
        self.sink, self.sent, self.wearer = sink, [], SyntheticWearer(RATE_HZ)
        self.position = 0
        self.failure = asyncio.get_running_loop().create_future()
        sink.begin(self.streams())
        self.connected[self.name] = self
        try:
            raise await self.failure
        finally:
            del self.connected[self.name]

    def take(self, seconds, bpm=72):
        self.wearer.heart_rate_bpm = bpm
        ecg_mv = self.wearer.take(round(seconds * RATE_HZ)).ecg_mv
        block = Block("main", self.position, np.rint(ecg_mv * 400 + 2048).astype(np.int32)[:, None])
        self.position += block.length
        return block

    def play(self, seconds, bpm=72):
        block = self.take(seconds, bpm)
        self.sent.append(block.counts)
        self.sink.emit([block])

    def fail(self, error):
        self.failure.set_result(error)
