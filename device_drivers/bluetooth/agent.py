"""The pairing agent. It answers for the devices that we are connecting to, and no others."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import structlog
from dbus_fast import Message

from device_drivers.bluetooth.bluez import Bluez, BluezError

log = structlog.get_logger()

PATH = "/heartgate/agent"
_REGISTRY = ("/org/bluez", "org.bluez.AgentManager1")
_CONSENTS = {"RequestAuthorization", "RequestConfirmation", "AuthorizeService"}


@dataclass(slots=True)
class Guest:
    """A device that may pair."""

    address: str
    pin: str | None
    path: str | None = None  # where it differs from the address, as for a private address
    asked_for_pin: bool = False

    def advice(self) -> str:
        """What to do when pairing has failed."""
        if self.asked_for_pin and self.pin is None:
            return f"it wants a PIN: run `heartgate pair {self.address} --pin PIN`"
        if self.asked_for_pin:
            return "check the PIN"
        return f"if it was reset or paired elsewhere, run `heartgate pair {self.address} --renew`"


class Agent:
    def __init__(self, bluez: Bluez, *, default: bool) -> None:
        """Only the default agent is asked when a device starts the pairing."""
        self._bluez = bluez
        self._default = default
        self._registered: tuple[object, str] | None = None
        self._registering = asyncio.Lock()
        self.guests: dict[str, Guest] = {}
        bluez.on_call = self._answer

    @contextmanager
    def admit(self, address: str, pin: str | None) -> Iterator[Guest]:
        guest = self.guests[address] = Guest(address, pin)
        try:
            yield guest
        finally:
            del self.guests[address]

    def forget_registration(self) -> None:
        self._registered = None

    async def register(self, *, keyboard: bool = False) -> None:
        """Claim a keyboard only to enter a BLE passkey: it makes other devices ask for one."""
        capability = "KeyboardOnly" if keyboard else "NoInputNoOutput"
        async with self._registering:
            if self._registered == (self._bluez.session, capability):
                return
            self._registered = None
            with suppress(BluezError):
                await self._bluez.call(*_REGISTRY, "UnregisterAgent", "o", PATH)
            await self._bluez.call(*_REGISTRY, "RegisterAgent", "os", PATH, capability)
            if self._default:
                await self._bluez.call(*_REGISTRY, "RequestDefaultAgent", "o", PATH)
            self._registered = (self._bluez.session, capability)

    def _answer(self, request: Message) -> Message | None:
        if (request.path, request.interface) != (PATH, "org.bluez.Agent1"):
            return None
        if request.member == "Cancel":
            return Message.new_method_return(request)
        guest = self._guest_at(request.body[0]) if request.body else None
        if guest is None:
            log.debug("refused to pair with a device that is not configured")
        elif request.member in _CONSENTS:
            return Message.new_method_return(request)
        elif request.member in ("RequestPinCode", "RequestPasskey"):
            guest.asked_for_pin = True
            if guest.pin and request.member == "RequestPinCode":
                return Message.new_method_return(request, "s", [guest.pin])
            if guest.pin and guest.pin.isdecimal() and len(guest.pin) <= 6:
                return Message.new_method_return(request, "u", [int(guest.pin)])
        return Message.new_error(request, "org.bluez.Error.Rejected", "Rejected")

    def _guest_at(self, path: str) -> Guest | None:
        for guest in self.guests.values():
            if path == guest.path or path.endswith("/dev_" + guest.address.replace(":", "_")):
                return guest
        return None
