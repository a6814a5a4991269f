"""The textile waist band: up to eight ECG leads at 200 Hz. The frame is our own design."""

from typing import Self

from pydantic import Field, model_validator

from device_drivers.framed import (
    ChecksumChoice,
    FieldSettings,
    Framed,
    FramedSettings,
    Hex,
    twelve_bit_ecg,
)


class WaistBandSettings(FramedSettings):
    rate_hz: float = Field(200.0, ge=1, le=8000)
    header: Hex = "a5 57"
    checksum: ChecksumChoice = "crc8"
    leads: int = Field(8, ge=1, le=8)

    def usual_fields(self) -> tuple[FieldSettings, ...]:
        leads = (twelve_bit_ecg(f"ecg_{lead}", gain=3000) for lead in range(1, self.leads + 1))
        return (FieldSettings(kind="counter"), *leads)

    @model_validator(mode="after")
    def _leads_or_fields(self) -> Self:
        if self.fields is not None and self.leads != 8:
            raise ValueError("give `leads` or `fields`, not both")
        return self


class WaistBand(Framed):
    Settings = WaistBandSettings
