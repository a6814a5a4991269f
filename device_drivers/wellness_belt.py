"""The wellness belt: ECG and acceleration at 240 Hz. The frame is our own design."""

from pydantic import Field

from device_drivers.framed import (
    ChecksumChoice,
    FieldSettings,
    Framed,
    FramedSettings,
    Hex,
    twelve_bit_ecg,
)


class WellnessBeltSettings(FramedSettings):
    rate_hz: float = Field(240.0, ge=1, le=8000)
    header: Hex = "a5 42"
    checksum: ChecksumChoice = "crc8"

    def usual_fields(self) -> tuple[FieldSettings, ...]:
        axes = (
            FieldSettings(name=f"acc_{axis}", kind="acceleration", signed=True, scale=0.001)
            for axis in "xyz"
        )
        return (FieldSettings(kind="counter"), twelve_bit_ecg("ecg", gain=500), *axes)


class WellnessBelt(Framed):
    Settings = WellnessBeltSettings
