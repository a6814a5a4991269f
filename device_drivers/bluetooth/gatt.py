"""One BLE connection: bleak with a deadline on every call, and its errors in plain words."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from bleak import BleakClient
from bleak.backends.characteristic import BleakGATTCharacteristic
from bleak.backends.device import BLEDevice
from bleak.exc import BleakDBusError, BleakError, BleakGATTProtocolError

from device_drivers.bluetooth.adapter import hung
from device_drivers.bluetooth.agent import Guest
from device_drivers.bluetooth.bluez import BUS_FAILURES
from device_drivers.bluetooth.packets import PacketLink
from device_drivers.links.errors import LinkError

CONNECT_TIMEOUT_S = 30.0  # includes reading the services, which is slow on a first visit
CALL_TIMEOUT_S = 20.0  # BlueZ may pair in the middle of a call
DISCONNECT_TIMEOUT_S = 4.0  # BlueZ waits 2 s before it drops a link
MOST_DROPS = 3  # while connecting; bleak would go on trying until the deadline

_FAILURES = (BleakError, *BUS_FAILURES)
_ATT_ERRORS_CURED_BY_PAIRING = {0x05, 0x0C, 0x0F}  # authentication, key size, encryption

Result = TypeVar("Result")


class Unanswered(LinkError):
    """The fault may be the device's or the adapter's."""


class GattLink(PacketLink):
    def __init__(self, device: BLEDevice, guest: Guest) -> None:
        super().__init__(guest.address)
        self._guest = guest
        self._client = BleakClient(
            device,
            lambda _: self._on_dropped(),
            timeout=CONNECT_TIMEOUT_S,
            pair=guest.pin is not None,
        )
        self._characteristics: list[BleakGATTCharacteristic] = []
        # A device that has lost its half of a bond hangs up at every call, and says nothing.
        self._bond_in_doubt = bool(device.details.get("props", {}).get("Paired"))
        self._drops = 0
        self._connecting: asyncio.Timeout | None = None
        self._deadlines: set[asyncio.Timeout] = set()

    async def connect(self) -> None:
        try:
            # bleak's own timeout ends in a call that has none.
            async with asyncio.timeout(
                CONNECT_TIMEOUT_S + DISCONNECT_TIMEOUT_S
            ) as self._connecting:
                await self._client.connect()
            services = self._client.services
        except _FAILURES as error:
            if isinstance(error, BleakDBusError) and error.dbus_error.endswith(".InProgress"):
                raise hung("BlueZ is stuck in an earlier connection") from None
            raise self._explain("connect to", error) from None
        finally:
            self._connecting = None
        self._broken = None  # bleak retries some failures, and reports each as a drop
        self._characteristics = [each for _, each in sorted(services.characteristics.items())]

    async def close(self) -> None:
        """Needed after a drop too: only this frees the client's D-Bus connection."""
        with suppress(*_FAILURES):
            async with asyncio.timeout(DISCONNECT_TIMEOUT_S):
                await self._client.disconnect()

    def break_off(self, reason: str) -> None:
        super().break_off(reason)
        while self._deadlines:
            deadline = self._deadlines.pop()
            if not deadline.expired():
                deadline.reschedule(0)

    def characteristics(self) -> list[BleakGATTCharacteristic]:
        return self._characteristics

    def find(self, uuid: str, service: str | None = None) -> BleakGATTCharacteristic | None:
        for each in self._characteristics:
            if each.uuid == uuid and service in (None, each.service_uuid):
                return each
        return None

    async def read(self, source: BleakGATTCharacteristic) -> bytes:
        return bytes(await self._call("read from", lambda: self._client.read_gatt_char(source)))

    async def write(self, target: BleakGATTCharacteristic, data: bytes) -> None:
        confirmed = "write" in target.properties
        await self._call("write to", lambda: self._client.write_gatt_char(target, data, confirmed))

    async def subscribe(self, source: BleakGATTCharacteristic) -> None:
        await self._call("subscribe to", lambda: self._client.start_notify(source, self._on_packet))

    def _on_packet(self, source: BleakGATTCharacteristic, data: bytearray) -> None:
        self._bond_in_doubt = False
        self._arrived(source.uuid, bytes(data))

    def _on_dropped(self) -> None:
        self._drops += 1
        self.break_off(f"the link to {self.address} dropped{self._bond_advice()}")
        if self._bond_in_doubt and self._drops == MOST_DROPS:
            with suppress(RuntimeError):  # it has just run out
                if self._connecting:
                    self._connecting.reschedule(0)

    def _bond_advice(self) -> str:
        return f"; {self._guest.advice()}" if self._bond_in_doubt else ""

    async def _call(self, verb: str, operation: Callable[[], Awaitable[Result]]) -> Result:
        try:
            try:
                return await self._within_deadline(operation)
            except BleakError as error:
                if not _wants_pairing(error):
                    raise
            await self._within_deadline(self._client.pair)
            return await self._within_deadline(operation)
        except _FAILURES as error:
            if self._broken and not self._guest.asked_for_pin:
                raise LinkError(self._broken) from None
            raise self._explain(verb, error) from None

    async def _within_deadline(self, operation: Callable[[], Awaitable[Result]]) -> Result:
        if self._broken:
            raise LinkError(self._broken)
        async with asyncio.timeout(CALL_TIMEOUT_S) as deadline:
            self._deadlines.add(deadline)
            try:
                return await operation()
            finally:
                self._deadlines.discard(deadline)

    def _explain(self, verb: str, error: Exception) -> LinkError:
        if _wants_pairing(error) or ".Authentication" in str(error) or self._guest.asked_for_pin:
            return LinkError(f"{self.address} refused to pair; {self._guest.advice()}")
        kind = LinkError
        if isinstance(error, TimeoutError) and self._drops >= MOST_DROPS:
            cause = "it hangs up at once"
        elif isinstance(error, TimeoutError):
            kind, cause = Unanswered, "no answer in time"
        elif isinstance(error, BleakGATTProtocolError):
            cause = f"it refused ({error.args[-1]})"
        else:
            cause = str(error) or type(error).__name__
        return kind(f"cannot {verb} {self.address}: {cause}{self._bond_advice()}")


def _wants_pairing(error: Exception) -> bool:
    if isinstance(error, BleakGATTProtocolError):
        return error.code in _ATT_ERRORS_CURED_BY_PAIRING
    return isinstance(error, BleakDBusError) and error.dbus_error_details == "Not paired"
