"""Says in plain words why a link that opened gives no samples."""

import re

from device_drivers.links.settings import LinkSettings

KEPT_FOR_DIAGNOSIS = 2048  # bytes

# Three frames in a row of the formats that are recognisable without their settings.
_LOOKS = {
    "champ": rb"(?:\xaa.{11}\xbb){3}",
    "cyton": rb"(?:\xa0.{31}[\xc0-\xcf]){3}",
    "smart_shirt": rb"(?:\xa5\x53.{5}){3}",
    "wellness_belt": rb"(?:\xa5\x42.{11}){3}",
    "waist_band": rb"\xa5\x57(?:.{5,19}\xa5\x57){3}",
    "text_lines": rb"\n(?:[ -~\t]{0,80}\d[ -~\t]{0,80}\r?\n){3}",
}


def explain_silence(settings: LinkSettings, streamed: bool) -> str:
    if streamed:
        return (
            f"{settings.place} has been silent for {settings.silence_s:g} s; "
            "check that the device is on and in range"
        )
    return (
        f"{settings.place} is open but silent; check that the device is on, and {_keys(settings)}"
    )


def explain_unreadable(settings: LinkSettings, received: bytes) -> str:
    message = f"{settings.place} sends data that this driver cannot read: "
    for driver, look in _LOOKS.items():
        if re.search(look, received, re.DOTALL):
            return f'{message}wrong driver or settings; it looks like driver = "{driver}"'
    suspects = "wrong driver or baud rate" if settings.kind == "serial" else "wrong driver"
    return f"{message}{suspects}; check {_keys(settings)}"


def _keys(settings: LinkSettings) -> str:
    return f"`driver` and `baud` (now {settings.baud})" if settings.kind == "serial" else "`driver`"
