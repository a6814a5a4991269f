"""An Arduino sketch that prints its converter's counts."""

from collections.abc import Sequence
from dataclasses import replace

from device_drivers.simulation.simulator import Faults, StreamingSimulator
from device_drivers.simulation.sources import Source
from device_drivers.text_lines import TextLines
from pipelines.signals import Counts


class TextLinesSimulator(StreamingSimulator):
    def __init__(self, driver: TextLines, source: Source, faults: Faults) -> None:
        self._decimals = driver.settings.decimals or 0
        (stream,) = driver.streams()
        ten_bits = (0, 1023 * 10**self._decimals)
        channels = [c if c.rails or c.unit else replace(c, rails=ten_bits) for c in stream.channels]
        super().__init__(replace(stream, channels=tuple(channels)), source, faults)
        self._start(self.stream)

    def receive(self, data: bytes) -> None:
        """It reads nothing."""

    def _encode(self, counts: Counts, first: int) -> Sequence[bytes]:
        if first == 0:
            self._say(b"\r\n")  # shows that the first line is whole
        return [
            b",".join(b"%.*f" % (self._decimals, value) for value in row) + b"\r\n"
            for row in (counts / 10**self._decimals).tolist()
        ]
