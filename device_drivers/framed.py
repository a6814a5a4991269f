"""Any device that sends fixed frames, described wholly in the configuration.

A frame is the header, the fields in order, the checksum if there is one, and the tail.
"""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from device_drivers.driver import DriverSettings
from device_drivers.framing.checksums import CHECKSUMS, ChecksumName
from device_drivers.framing.layout import ByteOrder, Layout, Number, Seal
from device_drivers.links.settings import LinkSettings
from device_drivers.streaming import FrameDriver
from pipelines.signals import Channel, Kind, Stream

_UNITS = {"ecg": "mV", "mcg": "g", "acceleration": "g", "other": ""}
_EXPORT_COLUMNS = ("time", "sample")

ChecksumChoice = Literal[ChecksumName, "none"]


def _parse_hex(text: str) -> str:
    try:
        return bytes.fromhex(text.lower().replace("0x", "").replace(",", " ")).hex(" ")
    except ValueError:
        raise ValueError('write bytes as pairs of hexadecimal digits, like "AA 55"') from None


Hex = Annotated[str, Field(max_length=256), AfterValidator(_parse_hex)]


def _two_bytes(text: str) -> str:
    if len(bytes.fromhex(text)) != 2:
        raise ValueError('write two bytes, like "A5 4D"')
    return text


Sync = Annotated[Hex, AfterValidator(_two_bytes)]


def _column_name(text: str) -> str:
    if not re.fullmatch(r"([A-Za-z][A-Za-z0-9_]{0,31})?", text):
        raise ValueError('names a column, so it is a letter, then up to 31 letters, digits or "_"')
    return text


class ChannelSettings(DriverSettings):
    """A channel's value is (count - zero) × scale: in mV for ECG, in g for MCG and acceleration."""

    name: Annotated[str, AfterValidator(_column_name)] = ""
    kind: Literal["ecg", "mcg", "acceleration", "other"] = "ecg"
    scale: float | None = None  # without it the unit is unknown
    zero: float = 0.0

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.scale == 0:
            raise ValueError("`scale` cannot be 0")
        if self.kind in _UNITS and self.name in ("", *_EXPORT_COLUMNS):
            raise ValueError("give the channel a `name`, other than time or sample")
        return self

    def channel(self, rails: tuple[int, int] | None, counts_a_unit: int = 1) -> Channel:
        unit = _UNITS[self.kind] if self.scale else ""
        scale, zero = (self.scale or 1) / counts_a_unit, self.zero * counts_a_unit
        return Channel(self.name, Kind(self.kind), unit, scale, zero, rails)


class FieldSettings(ChannelSettings):
    kind: Literal["ecg", "mcg", "acceleration", "other", "counter", "padding"] = "ecg"  # type: ignore[assignment]
    width: int = Field(2, ge=1, le=4)
    signed: bool = False
    byte_order: ByteOrder | None = None  # by default the frame's
    bits: int | None = Field(None, ge=1, le=32)  # of the converter, if fewer than the field has

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.bits and self.bits > 8 * self.width:
            raise ValueError(f"{self.bits} bits do not fit a `width` of {self.width}")
        if self.kind in _UNITS and not self.signed and (self.bits or 8 * self.width) == 32:
            raise ValueError("an unsigned channel holds at most 31 bits; set `signed` or `bits`")
        return self

    @property
    def rails(self) -> tuple[int, int]:
        steps = 1 << (self.bits or 8 * self.width)
        return (-steps // 2, steps // 2 - 1) if self.signed else (0, steps - 1)


def check_names(channels: list[ChannelSettings]) -> None:
    names = [channel.name for channel in channels]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise ValueError(f"two channels are named {twice!r}")


def twelve_bit_ecg(name: str, gain: float) -> FieldSettings:
    """A lead behind this amplifier gain, on a 3.3 V converter."""
    return FieldSettings(name=name, bits=12, zero=2048, scale=3300 / 4096 / gain)


class FramedSettings(LinkSettings):
    rate_hz: float = Field(250.0, ge=1, le=8000)
    header: Hex = "aa 55"
    fields: tuple[FieldSettings, ...] | None = Field(None, max_length=64)
    byte_order: ByteOrder = "little"
    checksum: ChecksumChoice = "none"
    checksum_from: int = Field(0, ge=0)  # the first byte that it covers
    tail: Hex = ""
    start_command: Hex = ""
    stop_command: Hex = ""

    def usual_fields(self) -> tuple[FieldSettings, ...]:
        """The layout unless `fields` is given."""
        return (FieldSettings(kind="counter"), twelve_bit_ecg("ecg", gain=1100))

    @property
    def frame_fields(self) -> tuple[FieldSettings, ...]:
        return self.usual_fields() if self.fields is None else self.fields

    @model_validator(mode="after")
    def _findable(self) -> Self:
        fields = self.frame_fields
        if not (self.header or self.tail or self.checksum != "none"):
            raise ValueError("a frame needs a `header`, a `tail` or a `checksum` to be found by")
        if sum(field.kind == "counter" for field in fields) != 1:
            raise ValueError('`fields` needs exactly one of kind = "counter", to size losses by')
        if not any(field.kind in _UNITS for field in fields):
            raise ValueError("`fields` has no channel")
        check_names([field for field in fields if field.kind in _UNITS])
        if self.checksum_from >= len(bytes.fromhex(self.header)) + sum(f.width for f in fields):
            raise ValueError("`checksum_from` lies past the last field")
        return self


class Framed(FrameDriver):
    Settings = FramedSettings

    def __init__(self, settings: FramedSettings) -> None:
        self.settings = settings
        self.start_command = bytes.fromhex(settings.start_command)
        self.stop_command = bytes.fromhex(settings.stop_command)
        channels = [f.channel(f.rails) for f in settings.frame_fields if f.kind in _UNITS]
        self.stream = Stream("main", settings.rate_hz, tuple(channels))
        self.frame_format = _layout(settings)


def _layout(settings: FramedSettings) -> Layout:
    header, tail = bytes.fromhex(settings.header), bytes.fromhex(settings.tail)
    offset, channels, seal = len(header), [], None
    for field in settings.frame_fields:
        byte_order = field.byte_order or settings.byte_order
        if field.kind == "counter":
            counter = Number(offset, field.width, False, byte_order)
        elif field.kind != "padding":
            channels.append(Number(offset, field.width, field.signed, byte_order))
        offset += field.width
    if settings.checksum != "none":
        checksum = CHECKSUMS[settings.checksum]
        place = Number(offset, checksum.width, False, settings.byte_order)
        seal = Seal(checksum, place, settings.checksum_from)
        offset += checksum.width
    size = offset + len(tail)
    return Layout(
        size=size, header=header, channels=channels, counter=counter, tail=tail, seal=seal
    )
