"""Finds the adapter, says what is wrong with it, and resets it when it hangs."""

import asyncio
import math
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import structlog

from device_drivers.bluetooth.bluez import (
    ACCESS_DENIED,
    ADAPTER,
    NO_BUS,
    NO_REPLY,
    Bluez,
    BluezError,
    Inventory,
)
from device_drivers.links.errors import LinkError

log = structlog.get_logger()

SYSFS = Path("/sys/class")
FAULTS_BEFORE_RESET = 3  # one InProgress is a race with another program; three are a hang
# A reset drops every link, so one that did not help is repeated ever more rarely.
FIRST_RESET_PAUSE_S = 300.0
LONGEST_RESET_PAUSE_S = 6 * 3600.0

_RESTART = "run `sudo systemctl restart bluetooth`"
_REPLUG = f"{_RESTART}; if that does not help, replug the adapter or reboot"


class AdapterFault(LinkError):
    """No device can be reached, and the cause is on this machine."""

    def __init__(self, state: str, problem: str, cure: str) -> None:
        super().__init__(f"{problem}; {cure}")
        self.state = state  # no_bluez, denied, missing, blocked, off or hung
        self.problem = problem
        self.cure = cure


def hung(symptom: str) -> AdapterFault:
    return AdapterFault("hung", f"the Bluetooth adapter does not respond ({symptom})", _REPLUG)


@dataclass(frozen=True, slots=True)
class Adapter:
    path: str
    address: str
    powered: bool

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]


async def inspect(bluez: Bluez, wanted: str | None) -> tuple[Adapter, Inventory]:
    """The adapter to use, which may be switched off. Changes nothing."""
    try:
        inventory = await bluez.inventory()
    except BluezError as error:
        raise _unreachable(error) from None
    present = [
        Adapter(path, each["Address"], each["Powered"]) for path, each in inventory.adapters.items()
    ]
    if not present:
        raise _blocked(None) or _missing()
    matching = [each for each in present if wanted in (None, each.address)]
    if not matching:
        raise AdapterFault(
            "missing",
            f"the Bluetooth adapter {wanted} is missing",
            "plug it in, or set `adapter` in [bluetooth] to "
            + " or ".join(each.address for each in present),
        )
    adapter = min(matching, key=lambda each: (not each.powered, bool(_blocked(each.name))))
    if not adapter.powered and (fault := _blocked(adapter.name)):
        raise fault
    return adapter, inventory


def switched_off(adapter: Adapter) -> AdapterFault:
    return AdapterFault(
        "off",
        f"the Bluetooth adapter {adapter.address} is switched off",
        "run `bluetoothctl power on`",
    )


def _missing() -> AdapterFault:
    return AdapterFault(
        "missing",
        "there is no Bluetooth adapter",
        "plug one in; on a Pi, remove dtoverlay=disable-bt from config.txt and reboot",
    )


def _unreachable(error: BluezError) -> AdapterFault:
    if error.name == ACCESS_DENIED:
        return AdapterFault(
            "denied",
            "this user may not use Bluetooth",
            "add it to the group: `sudo usermod -aG bluetooth USER`",
        )
    if error.name == NO_BUS:
        return AdapterFault(
            "no_bluez",
            "the D-Bus system bus, which Bluetooth needs, is not running",
            "run `sudo apt install dbus bluez` and `sudo systemctl start dbus bluetooth`",
        )
    if not any((SYSFS / "bluetooth").glob("hci*")):
        return _missing()  # systemd does not start bluetoothd on a machine without one
    if error.name == NO_REPLY:
        return AdapterFault("no_bluez", "BlueZ (bluetoothd) does not answer", _RESTART)
    return AdapterFault(
        "no_bluez",
        "BlueZ (bluetoothd) is not running",
        "run `sudo apt install bluez` and `sudo systemctl enable --now bluetooth`",
    )


def _blocked(name: str | None) -> AdapterFault | None:
    """Look at the kill switch of one adapter, or at all that are for Bluetooth."""
    for switch in sorted((SYSFS / "rfkill").glob("rfkill*")):
        try:
            kind, owner, soft, hard = (
                (switch / part).read_text().strip() for part in ("type", "name", "soft", "hard")
            )
        except OSError:
            continue  # unplugged meanwhile
        if kind != "bluetooth" or name not in (None, owner):
            continue
        if hard == "1":
            cure = "turn on this machine's radio switch, or Bluetooth in its firmware settings"
            return AdapterFault("blocked", "Bluetooth is blocked by a hardware switch", cure)
        if soft == "1":
            cure = "run `sudo rfkill unblock bluetooth`"
            return AdapterFault("blocked", "Bluetooth is blocked by rfkill", cure)
    return None


class AdapterKeeper:
    """Keeps the adapter usable, as far as an unprivileged service can."""

    def __init__(self, bluez: Bluez, wanted: str | None, manage_power: bool) -> None:
        self._bluez = bluez
        self._wanted = wanted
        self._manage_power = manage_power
        self._hangs: dict[str, int] = {}  # in a row, by operation: one can hang while another works
        self._last_reset_s = -math.inf
        self._reset_pause_s = FIRST_RESET_PAUSE_S
        self._preparing = asyncio.Lock()
        self.adapter: Adapter | None = None
        self.fault: AdapterFault | None = None
        self.resets = 0

    async def ready(self) -> tuple[Adapter, Inventory]:
        async with self._preparing:
            try:
                self.adapter = None
                self.adapter, inventory = await inspect(self._bluez, self._wanted)
                if self.adapter.powered and self._reset_is_due():
                    await self._reset(self.adapter)
                    self.adapter, inventory = await inspect(self._bluez, self._wanted)
                elif not self.adapter.powered:
                    await self._switch_on(self.adapter)
            except AdapterFault as fault:
                self.fault = fault
                raise
            if not (self._hangs and self.fault and self.fault.state == "hung"):
                self.fault = None
            return self.adapter, inventory

    def note_hang(self, operation: str, fault: AdapterFault | None = None) -> None:
        """Without a `fault`, the adapter is only a suspect."""
        self._hangs[operation] = self._hangs.get(operation, 0) + 1
        self.fault = fault or self.fault

    def note_working(self, operation: str) -> None:
        self._hangs.pop(operation, None)
        if not self._is_stuck():
            self.fault = None

    def _is_stuck(self) -> bool:
        return max(self._hangs.values(), default=0) >= FAULTS_BEFORE_RESET

    def _reset_is_due(self) -> bool:
        rested = time.monotonic() - self._last_reset_s >= self._reset_pause_s
        return self._manage_power and self._is_stuck() and rested

    async def _reset(self, adapter: Adapter) -> None:
        log.warning("switching the Bluetooth adapter off and on", adapter=adapter.address)
        now_s = time.monotonic()
        last_one_helped = now_s - self._last_reset_s > self._reset_pause_s + FIRST_RESET_PAUSE_S
        longer_s = min(2 * self._reset_pause_s, LONGEST_RESET_PAUSE_S)
        self._reset_pause_s = FIRST_RESET_PAUSE_S if last_one_helped else longer_s
        self._last_reset_s = now_s
        self._hangs.clear()
        self.resets += 1
        with suppress(BluezError):  # a hung controller goes down without confirming it
            await self._bluez.set_flag(adapter.path, ADAPTER, "Powered", False)
        await self._switch_on(adapter)

    async def _switch_on(self, adapter: Adapter) -> None:
        if not self._manage_power:
            raise switched_off(adapter)
        try:
            await self._bluez.set_flag(adapter.path, ADAPTER, "Powered", True)
        except BluezError as error:
            if error.name.endswith(".Busy"):  # BlueZ is already switching it, as after a replug
                raise switched_off(adapter) from None
            raise hung(f"it cannot be switched on: {error.detail or error.name}") from None
