"""A Holter patch that has just been docked."""

import zlib

from device_drivers.holter import protocol
from device_drivers.holter.image import BLOCK_BYTES, Entry, encode_block
from device_drivers.holter.protocol import ANSWER, NUMBER, PLACE, RANGE, SET_UP
from device_drivers.holter_patch import RATE_HZ, REFERENCE_MV, HolterPatch
from device_drivers.messages import Message, MessageParser
from device_drivers.simulation.simulator import Faults, Simulator
from device_drivers.simulation.sources import Source
from pipelines.signals import Block, Counts

_BATTERY_PERCENT = 64


class HolterPatchSimulator(Simulator):
    """When it is first told the time, it has a recording of `worn_s` that ends then."""

    def __init__(self, driver: HolterPatch, source: Source, faults: Faults) -> None:
        super().__init__(driver.streams()[0], source, faults)
        self.worn_s = source.duration_s
        self.flash: dict[int, tuple[Entry, bytearray]] = {}
        self.set_up: tuple[int, ...] | None = None
        self.blocks_sent = 0
        self._settings = driver.settings
        self._sync = bytes.fromhex(driver.settings.sync)
        self._serial = zlib.crc32(b"%d" % faults.seed)
        self._parser = MessageParser(self._sync, SET_UP.size)
        self._recordings = 0

    def wear(self, seconds: float, start_ms: int) -> Counts:
        """Add a recording to the flash, and return its samples."""
        self._recordings += 1
        settings, samples = self._settings, round(seconds * RATE_HZ)
        nature = (RATE_HZ, settings.gain, REFERENCE_MV, settings.bits, *settings.electrodes)
        entry = Entry(self._recordings, start_ms, samples, *nature)
        counts, step = self.source.sampler(self.stream)(samples), entry.samples_a_block
        blocks = (
            encode_block(number, counts[number * step : (number + 1) * step], entry.bits)
            for number in range(entry.blocks)
        )
        self.flash[entry.number] = (entry, bytearray(b"".join(blocks)))
        if self.on_sent:
            self.on_sent(self.stream, Block(self.stream.name, 0, counts))
        return counts

    def receive(self, data: bytes) -> None:
        for request in self._parser.feed(data):
            payloads = self._answers(request.code, request.payload)
            self._send([Message(request.code + ANSWER, p).encode(self._sync) for p in payloads])

    def _work(self, seconds: float) -> None:
        """Docked, it only answers."""

    def _answers(self, code: int, asked: bytes) -> list[bytes]:
        if code == protocol.IDENTIFY:
            return [protocol.IDENTITY.pack(self._serial, _BATTERY_PERCENT)]
        if code == protocol.CONFIGURE and len(asked) == SET_UP.size:
            self.set_up = SET_UP.unpack(asked)
            if not self._recordings:
                self.wear(self.worn_s, max(0, self.set_up[0] - round(self.worn_s * 1000)))
            return [asked]
        if code == protocol.DESCRIBE and len(asked) == NUMBER.size:
            later = [
                e for number, (e, _) in self.flash.items() if number >= NUMBER.unpack(asked)[0]
            ]
            return [asked + (later[0].encode() if later else b"")]
        if code == protocol.READ and len(asked) == RANGE.size:
            return self._blocks(*RANGE.unpack(asked))
        if code == protocol.RELEASE and len(asked) == NUMBER.size:
            self.flash.pop(NUMBER.unpack(asked)[0], None)
            return [asked]
        return []

    def _blocks(self, number: int, first: int, count: int) -> list[bytes]:
        if number not in self.flash:
            return []
        entry, flash = self.flash[number]
        blocks = range(first, min(first + count, entry.blocks))
        self.blocks_sent += len(blocks)
        return [
            PLACE.pack(number, block) + flash[block * BLOCK_BYTES : (block + 1) * BLOCK_BYTES]
            for block in blocks
        ]
