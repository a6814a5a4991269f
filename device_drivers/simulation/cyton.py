"""A Cyton board behind its dongle: one-letter commands, and channel settings from x to X."""

from device_drivers.cyton import END_OF_TEXT
from device_drivers.simulation.simulator import FrameSimulator

_BANNER = b"OpenBCI V3 8-16 channel\nOn Board ADS1299 Device ID: 0x3E\nFirmware: v3.1.2\n"


class CytonSimulator(FrameSimulator):
    _setting: bytes | None = None

    def receive(self, data: bytes) -> None:
        for letter in (bytes([byte]) for byte in data):
            if self._setting is not None:
                self._continue_setting(self._setting + letter)
            elif letter == b"x":
                self._setting = b""
            elif letter == b"b" and not self.streaming:
                self._start(self.stream)
            elif letter in b"sv":
                self._stop()
                self._say(_BANNER + END_OF_TEXT if letter == b"v" else b"")

    def _continue_setting(self, setting: bytes) -> None:
        if len(setting) < 8 and not setting.endswith(b"X"):
            self._setting = setting
            return
        self._setting = None
        good = len(setting) == 8 and setting[:7].isdigit() and setting.endswith(b"X")
        answer = b"Success: Channel set for " + setting[:1] if good else b"Failure: too few chars"
        self._say(answer + END_OF_TEXT)
