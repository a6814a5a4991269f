"""Addresses, PINs and UUIDs as they are typed into a configuration."""

import re
from typing import Annotated
from uuid import UUID

from pydantic import AfterValidator


def parse_address(text: str) -> str:
    """To BlueZ's form: upper case, with colons."""
    address = text.strip().upper().replace("-", ":")
    if not re.fullmatch(r"[0-9A-F]{2}(:[0-9A-F]{2}){5}", address):
        raise ValueError(
            f"{text!r} is not a Bluetooth address like 00:00:5E:00:53:01; "
            "`heartgate scan` lists the devices nearby"
        )
    return address


def parse_pin(text: str) -> str:
    if not 1 <= len(text.encode()) <= 16 or not text.isprintable():
        raise ValueError("a Bluetooth PIN has 1 to 16 characters, such as 1234")
    return text


def parse_uuid(text: str) -> str:
    """To BlueZ's form: 128 bits, lower case. A short one, such as FFE0, is the SIG's."""
    digits = text.strip().lower().removeprefix("0x")
    if re.fullmatch(r"[0-9a-f]{4}|[0-9a-f]{8}", digits):
        return f"{digits:0>8}-0000-1000-8000-00805f9b34fb"
    try:
        return str(UUID(digits))
    except ValueError:
        raise ValueError(
            f"{text!r} is not a UUID like FFE0 or 6E400001-B5A3-F393-E0A9-E50E24DCCA9E"
        ) from None


Address = Annotated[str, AfterValidator(parse_address)]
Pin = Annotated[str, AfterValidator(parse_pin)]
Uuid = Annotated[str, AfterValidator(parse_uuid)]

SERIAL_PORT_PROFILE = parse_uuid("1101")
NORDIC_UART_SERVICE = "6e400001-b5a3-f393-e0a9-e50e24dcca9e"
