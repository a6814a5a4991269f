"""The CHAMP vest: ECG and four chest accelerometers, 400 frames a second.

A frame is AA, five 16-bit samples, an 8-bit counter and BB. That much is published; byte order,
sign, channel order and ECG gain are not, so they are settings.
"""

from typing import Literal

from pydantic import Field, field_validator

from device_drivers.framing.layout import ByteOrder, Layout, Number
from device_drivers.links.settings import LinkSettings
from device_drivers.streaming import FrameDriver
from pipelines.signals import Channel, Kind, Stream

_Name = Literal["ecg", "mcg_mv", "mcg_av", "mcg_tv", "mcg_pv"]
_CHANNELS: tuple[_Name, ...] = ("ecg", "mcg_mv", "mcg_av", "mcg_tv", "mcg_pv")
_ECG_COUNTS = 4096


class ChampSettings(LinkSettings):
    rate_hz: float = Field(400.0, ge=50, le=4000)
    byte_order: ByteOrder = "big"
    channel_order: tuple[_Name, ...] = _CHANNELS
    ecg_signed: bool = False
    mcg_signed: bool = True
    ecg_mv_per_count: float = Field(0.005, gt=0)
    mcg_g_per_count: float = Field(1 / 1024, gt=0)

    @field_validator("channel_order")
    @classmethod
    def _each_once(cls, order: tuple[str, ...]) -> tuple[str, ...]:
        if sorted(order) != sorted(_CHANNELS):
            raise ValueError(f"list each of {', '.join(_CHANNELS)} once, in the frame's order")
        return order


class Champ(FrameDriver):
    Settings = ChampSettings

    def __init__(self, settings: ChampSettings) -> None:
        self.settings = settings
        # Columns keep one order whatever the frame's is, so that exports do too.
        offsets = {str(name): 1 + 2 * at for at, name in enumerate(settings.channel_order)}
        signs = [settings.ecg_signed] + 4 * [settings.mcg_signed]
        self.frame_format = Layout(
            size=13,
            header=b"\xaa",
            channels=[
                Number(offsets[name], 2, signed, settings.byte_order)
                for name, signed in zip(_CHANNELS, signs, strict=True)
            ],
            counter=Number(11, 1),
            tail=b"\xbb",
        )
        lowest = -_ECG_COUNTS // 2 if settings.ecg_signed else 0
        rails = (lowest, lowest + _ECG_COUNTS - 1)
        zero = lowest + _ECG_COUNTS // 2
        ecg = Channel("ecg", Kind.ECG, "mV", settings.ecg_mv_per_count, zero, rails)
        mcg_zero = 0 if settings.mcg_signed else 32768
        mcg = [Channel(n, Kind.MCG, "g", settings.mcg_g_per_count, mcg_zero) for n in _CHANNELS[1:]]
        self.stream = Stream("main", settings.rate_hz, (ecg, *mcg))
