"""A BITalino board's firmware: one-byte commands, none acknowledged."""

from device_drivers.bitalino import RATES, STOP, VERSION, Bitalino, BitalinoFormat, stream_of
from device_drivers.simulation.simulator import Faults, FrameSimulator
from device_drivers.simulation.sources import Source


class BitalinoSimulator(FrameSimulator):
    def __init__(self, driver: Bitalino, source: Source, faults: Faults) -> None:
        super().__init__(driver, source, faults)
        self._ecg_inputs = driver.settings.ecg_inputs
        self._rate_hz = 1000

    def receive(self, data: bytes) -> None:
        for command in data:
            if self.streaming:
                if command in (STOP, 0):
                    self._stop()
            elif command == VERSION:
                self._say(b"BITalino_v5.1\n")
            elif command in RATES.values():
                self._rate_hz = next(rate for rate, code in RATES.items() if code == command)
            elif command & 3 in (1, 2) and command >> 2:
                inputs = [number for number in range(1, 7) if command >> number + 1 & 1]
                self._format = BitalinoFormat(len(inputs))
                self._start(stream_of(inputs, self._ecg_inputs, self._rate_hz))
