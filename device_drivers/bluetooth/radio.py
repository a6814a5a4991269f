"""The steps that every connection takes, SPP or BLE.

1. Check the adapter, and the agent's registration, which a restart of bluetoothd undoes.
2. Drop a link that BlueZ still holds to the device. After a SIGKILL it keeps ours, and a device
   that is connected does not advertise.
3. BLE only: wait until the shared scanner hears the device.
4. Connect, while no other connection is being made and no scan runs. A connection that takes
   long goes on without its turn, so that one sick device does not hold up the others.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress

import structlog

from device_drivers.bluetooth.adapter import Adapter, AdapterFault, AdapterKeeper
from device_drivers.bluetooth.agent import Agent, Guest
from device_drivers.bluetooth.bluez import DEVICE, Bluez, BluezError
from device_drivers.bluetooth.gatt import GattLink, Unanswered
from device_drivers.bluetooth.rfcomm import RfcommLink
from device_drivers.bluetooth.scanner import SharedScanner
from device_drivers.bluetooth.settings import BluetoothSettings
from device_drivers.links.errors import LinkError

log = structlog.get_logger()

LONGEST_TURN_S = 6.0  # longer than a controller calls a device that is away


class Radio:
    def __init__(self, settings: BluetoothSettings) -> None:
        self._bluez = Bluez()
        self._bluez.on_vanished = self._on_bluez_vanished
        self._keeper = AdapterKeeper(self._bluez, settings.adapter, settings.manage_power)
        self._agent = Agent(self._bluez, default=True)
        self._turn = asyncio.Lock()
        self._scanner = SharedScanner(self._turn, self._on_scan_window)
        self._open: set[GattLink | RfcommLink] = set()
        self._unanswered: set[str] = set()  # heard, but not reached since the last that was

    @asynccontextmanager
    async def spp(self, address: str, channel: int, pin: str | None) -> AsyncIterator[RfcommLink]:
        with self._claim(address, pin) as guest:
            adapter = await self._prepare(address)
            link = RfcommLink(guest)
            try:
                await self._in_turn(
                    address, lambda: self._open_channel(link, adapter, address, channel)
                )
                with self._counted(link, address):
                    yield link
            finally:
                link.close()

    @asynccontextmanager
    async def gatt(self, address: str, pin: str | None) -> AsyncIterator[GattLink]:
        with self._claim(address, pin) as guest:
            device = await self._scanner.find(await self._prepare(address), address)
            guest.path = device.details["path"]
            link = GattLink(device, guest)
            try:
                await self._in_turn(address, link.connect, keyboard=pin is not None)
                with self._counted(link, address):
                    yield link
            finally:
                await link.close()

    def status(self) -> dict[str, object]:
        adapter, fault = self._keeper.adapter, self._keeper.fault
        return {
            "state": fault.state if fault else "ready" if adapter else "starting",
            "adapter": adapter.address if adapter else None,
            "problem": str(fault) if fault else None,
            "links": len(self._open),
            "resets": self._keeper.resets,
        }

    async def close(self) -> None:
        await self._scanner.close()
        await self._bluez.aclose()  # BlueZ drops the agent with the connection

    @contextmanager
    def _claim(self, address: str, pin: str | None) -> Iterator[Guest]:
        if address in self._agent.guests:
            raise LinkError(f"two devices in the configuration have the address {address}")
        with self._agent.admit(address, pin) as guest:
            yield guest

    async def _prepare(self, address: str) -> Adapter:
        adapter, inventory = await self._keeper.ready()
        for path, device in inventory.devices.items():
            if device["Address"] == address and device["Connected"]:
                log.info("dropping a left-over Bluetooth link", address=address)
                with suppress(BluezError):  # it may have gone by itself; if not, the next step says
                    await self._bluez.call(path, DEVICE, "Disconnect")
        return adapter

    async def _open_channel(
        self, link: RfcommLink, adapter: Adapter, address: str, channel: int
    ) -> None:
        """A device that takes the call and then says nothing must not get the adapter reset."""
        try:
            await link.connect(adapter.address, channel)
        except AdapterFault:
            _, device = (await self._bluez.inventory()).device(adapter.path, address) or ("", {})
            if not device.get("Connected"):
                raise
            raise LinkError(
                f"{address} answers, but does not open channel {channel}; switch it off and on"
            ) from None

    async def _in_turn(
        self, address: str, connect: Callable[[], Awaitable[None]], *, keyboard: bool = False
    ) -> None:
        with ExitStack() as turn:
            await self._turn.acquire()
            turn.callback(self._turn.release)
            await self._agent.register(keyboard=keyboard)
            if not keyboard:  # or the next connection would take the keyboard away
                limit = asyncio.get_running_loop().call_later(LONGEST_TURN_S, turn.close)
                turn.callback(limit.cancel)
            try:
                await connect()
            except AdapterFault as fault:
                self._keeper.note_hang("connect", fault)
                raise
            except Unanswered:
                self._unanswered.add(address)
                # A reset drops every link, so one sick device must not bring it upon the others.
                if len(self._unanswered) > 1 or not self._open:
                    self._keeper.note_hang("connect")
                raise
            except LinkError:
                self._note_answer()  # a refusal is an answer too
                raise
            self._note_answer()

    def _note_answer(self) -> None:
        self._unanswered.clear()
        self._keeper.note_working("connect")

    @contextmanager
    def _counted(self, link: GattLink | RfcommLink, address: str) -> Iterator[None]:
        self._open.add(link)
        opened_s = time.monotonic()
        try:
            yield
        finally:
            self._open.remove(link)
            # Links that always last equally long point to the device's own time-out.
            lasted_s = round(time.monotonic() - opened_s, 1)
            log.info("Bluetooth link ended", address=address, lasted_s=lasted_s)

    def _on_scan_window(self, fault: AdapterFault | None) -> None:
        if fault:
            self._keeper.note_hang("scan", fault)
        else:
            self._keeper.note_working("scan")

    def _on_bluez_vanished(self) -> None:
        """bleak does not notice a bluetoothd that was killed. RFCOMM carries on without one."""
        self._agent.forget_registration()
        for link in self._open:
            if isinstance(link, GattLink):
                link.break_off("BlueZ (bluetoothd) stopped")
