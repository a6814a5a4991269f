"""Polar Measurement Data (PMD), the H10's streaming protocol: its commands, answers and frames."""

import math
import struct
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pipelines.signals import Counts

SERVICE, CONTROL_POINT, DATA = (f"fb005c8{n}-02e7-f387-1cad-8acd2d8df0c8" for n in range(3))


class Operation(IntEnum):
    GET_SETTINGS = 1
    START = 2
    STOP = 3


class Signal(IntEnum):
    ECG = 0
    ACCELERATION = 2


class Setting(IntEnum):
    RATE_HZ = 0
    BITS = 1
    RANGE_G = 2
    CHANNELS = 4
    SCALE_FACTOR = 5


OK = 0
ALREADY_IN_STATE = 6
_STATUS_TEXTS = {
    1: "it does not know the command",
    2: "it does not know the signal",
    3: "it does not support the signal",
    4: "the command has the wrong length",
    5: "a parameter is wrong",
    6: "it is streaming to another client; close other apps",
    7: "the resolution is not supported",
    8: "the rate is not supported",
    9: "the range is not supported",
    10: "the link's packets are too small for it; it needs an MTU of 232, so remove a smaller "
    "ExchangeMTU from /etc/bluetooth/main.conf, or try another adapter",
    11: "the number of channels is not supported",
    12: "it is busy with something else",
    13: "it is charging",
    14: "its memory is full",
}

_FEATURES, _ANSWER, _STOPPED = 0x0F, 0xF0, 0x01
_VALUE_CODES: dict[int, str] = {
    Setting.RATE_HZ: "H",
    Setting.BITS: "H",
    Setting.RANGE_G: "H",
    Setting.CHANNELS: "B",
    Setting.SCALE_FACTOR: "f",
}
_FRAME_HEAD = struct.Struct("<BQB")
# (signal, frame format): (channels, bytes a value). Compressed formats have bit 7 set.
_LAYOUTS: dict[tuple[int, int], tuple[int, int]] = {
    (Signal.ECG, 0): (1, 3),
    (Signal.ACCELERATION, 0): (3, 1),
    (Signal.ACCELERATION, 1): (3, 2),
    (Signal.ACCELERATION, 2): (3, 3),
}


def command(
    operation: Operation, signal: Signal, settings: dict[Setting, int] | None = None
) -> bytes:
    return bytes([operation, signal]) + b"".join(
        struct.pack("<BB" + _VALUE_CODES[key], key, 1, value)
        for key, value in (settings or {}).items()
    )


def offered_signals(features: bytes) -> set[Signal] | None:
    """From reading the control point. None if that gave something else."""
    if len(features) < 2 or features[0] != _FEATURES:
        return None
    return {signal for signal in Signal if features[1] >> signal & 1}


def stopped_signals(indication: bytes) -> set[Signal]:
    """The signals that the device says it has stopped by itself."""
    if not indication or indication[0] != _STOPPED:
        return set()
    return {signal for signal in Signal if signal in indication[1:]}


@dataclass(frozen=True, slots=True)
class Answer:
    operation: int
    signal: int
    status: int
    settings: dict[int, tuple[float, ...]]

    @classmethod
    def decode(cls, indication: bytes) -> "Answer | None":
        if len(indication) < 4 or indication[0] != _ANSWER:
            return None
        settings = {}
        rest = indication[5:]  # after the more-follows byte, which an error may leave out
        while len(rest) >= 2 and rest[0] in _VALUE_CODES:
            values = struct.Struct(f"<{rest[1]}{_VALUE_CODES[rest[0]]}")
            if len(rest) < 2 + values.size:
                break
            settings[rest[0]] = values.unpack_from(rest, 2)
            rest = rest[2 + values.size :]
        return cls(indication[1], indication[2], indication[3], settings)

    @property
    def refusal(self) -> str:
        return _STATUS_TEXTS.get(self.status, f"status {self.status}")

    @property
    def scale_factor(self) -> float:
        factor, *_ = self.settings.get(Setting.SCALE_FACTOR) or (1.0,)
        return factor if 0 < factor < math.inf else 1.0


@dataclass(frozen=True, slots=True, eq=False)
class Frame:
    signal: Signal
    last_ns: int  # the time of the last sample, on a clock that is only good for differences
    counts: Counts  # microvolts, or milli-g

    @classmethod
    def decode(cls, packet: bytes) -> "Frame | None":
        """None for a frame that is cut short, compressed, or of another signal."""
        if len(packet) <= _FRAME_HEAD.size:
            return None
        kind, last_ns, form = _FRAME_HEAD.unpack_from(packet)
        signal = kind & 0x3F
        if (signal, form) not in _LAYOUTS:
            return None
        channels, width = _LAYOUTS[signal, form]
        body = np.frombuffer(packet, np.uint8, offset=_FRAME_HEAD.size)
        if len(body) % (channels * width):
            return None
        # Put each value in the top of 32 bits, so that shifting it down extends its sign.
        words = np.zeros((len(body) // width, 4), np.uint8)
        words[:, 4 - width :] = body.reshape(-1, width)
        counts = words.view("<i4") >> 8 * (4 - width)
        return cls(Signal(signal), last_ns, counts.reshape(-1, channels))
