import shutil
from contextlib import AsyncExitStack
from types import SimpleNamespace

import pytest

from device_drivers.bluetooth import adapter, gatt, rfcomm
from device_drivers.bluetooth import bluez as bluez_module
from device_drivers.bluetooth.host import BluetoothHost
from device_drivers.bluetooth.settings import BluetoothSettings
from device_drivers.links.errors import LinkError
from tests.support.ble_wearables import Pipe
from tests.support.bluetooth import A, B, block_radio
from tests.support.fake_bluez import Refusal

C = "F0:00:00:00:00:0C"
HCI0 = "/org/bluez/hci0"
IN_PROGRESS = Refusal("InProgress", "Operation already in progress")


async def failure_of(host, address=A):
    with pytest.raises(LinkError) as failure:
        async with host.gatt(address):
            pass
    return str(failure.value)


async def test_it_starts_without_an_adapter_and_takes_one_that_is_plugged_in(bluez, host):
    bluez.add(Pipe(A))
    bluez.unplug()
    assert "there is no Bluetooth adapter" in await failure_of(host)
    assert host.status()["state"] == "missing"

    bluez.plug_in("hci1")
    async with host.gatt(A):
        assert (host.status()["state"], host.status()["problem"]) == ("ready", None)


async def test_no_bluetoothd_for_want_of_an_adapter_is_a_missing_adapter(bluez, host, sysfs):
    await bluez.kill()
    shutil.rmtree(sysfs / "bluetooth")
    assert "there is no Bluetooth adapter" in await failure_of(host)


@pytest.mark.parametrize(
    ("soft", "hard", "words"), [(1, 0, "sudo rfkill unblock bluetooth"), (0, 1, "hardware switch")]
)
async def test_a_blocked_adapter_is_told_from_one_that_is_off(
    bluez, host, sysfs, soft, hard, words
):
    bluez.set(HCI0, Powered=False)
    block_radio(sysfs, soft, hard)
    assert words in await failure_of(host)
    assert host.status()["state"] == "blocked"


async def test_an_adapter_that_is_off_is_switched_on_unless_that_is_forbidden(bluez, host):
    bluez.add(Pipe(A))
    bluez.set(HCI0, Powered=False)
    hands_off = BluetoothHost(BluetoothSettings(manage_power=False))
    assert "bluetoothctl power on" in await failure_of(hands_off)
    await hands_off.close()
    assert not bluez.get(HCI0, "Powered")

    async with host.gatt(A):
        assert bluez.get(HCI0, "Powered")


async def test_an_adapter_that_is_still_starting_is_not_called_hung(bluez, host):
    bluez.set(HCI0, Powered=False)
    bluez.errors["Set"] = Refusal("Busy", "")
    assert "switched off" in await failure_of(host)


async def test_an_adapter_is_chosen_by_address(bluez):
    bluez.add(Pipe(A))
    host = BluetoothHost(BluetoothSettings(adapter=B.lower()))
    assert f"adapter {B} is missing" in await failure_of(host)

    bluez.plug_in("hci1", B)
    async with host.gatt(A):
        assert [path for path in bluez.objects if path.startswith(f"{HCI0}/")] == []
    await host.close()


@pytest.mark.parametrize("stuck", ["StartDiscovery", "Connect"])
async def test_a_hung_adapter_is_reset_at_a_limited_rate(bluez, host, stuck):
    bluez.add(Pipe(A))
    bluez.errors[stuck] = IN_PROGRESS
    for attempt in range(10):
        assert "adapter does not respond" in await failure_of(host)
        assert bluez.calls["power off"] == (attempt >= adapter.FAULTS_BEFORE_RESET)
    assert (host.status()["state"], host.status()["resets"]) == ("hung", 1)

    bluez.errors.clear()
    async with host.gatt(A):
        assert host.status()["state"] == "ready"


@pytest.mark.parametrize(
    ("member", "error", "words"),
    [
        ("Connect", "Failed", f"cannot connect to {A}"),
        ("StartDiscovery", "NotReady", "switched off"),
    ],
)
async def test_other_failures_never_reset_the_adapter(bluez, host, member, error, words):
    bluez.add(Pipe(A))
    bluez.errors[member] = Refusal(error, error)
    for _ in range(6):
        assert words in await failure_of(host)
    assert bluez.calls["power off"] == 0


@pytest.mark.parametrize(
    ("streaming", "silent", "resets"), [([], [A], 1), ([C], [A], 0), ([C], [A, B], 1)]
)
async def test_devices_that_are_heard_and_never_reached_get_it_reset_unless_one_is_just_sick(
    bluez, host, monkeypatch, streaming, silent, resets
):
    async with AsyncExitStack() as links:
        for address in streaming:
            bluez.add(Pipe(address))
            await links.enter_async_context(host.gatt(address))
        monkeypatch.setattr(gatt, "CONNECT_TIMEOUT_S", 0.05)
        monkeypatch.setattr(gatt, "DISCONNECT_TIMEOUT_S", 0.1)
        bluez.unanswered.add("Connect")
        for address in silent:
            bluez.add(Pipe(address))
        for address in (silent * 5)[:5]:
            assert "no answer in time" in await failure_of(host, address)
    assert host.status()["resets"] == resets


async def test_resets_that_do_not_help_grow_rarer(bluez, host, monkeypatch):
    bluez.errors["StartDiscovery"] = IN_PROGRESS
    reset_minutes = []
    for minute in range(45):
        monkeypatch.setattr(adapter, "time", SimpleNamespace(monotonic=lambda at=minute: 60 * at))
        await failure_of(host)
        if bluez.calls["power off"] > len(reset_minutes):
            reset_minutes.append(minute)
    assert reset_minutes == [3, 8, 18, 38]


@pytest.mark.parametrize("answers", [True, False])
async def test_an_spp_call_that_hangs_is_the_adapters_fault_only_if_nobody_answered(
    bluez, host, spp, monkeypatch, answers
):
    monkeypatch.setattr(rfcomm, "CONNECT_TIMEOUT_S", 0.01)
    spp.never_opens = True
    bluez.add(Pipe(A), connected=answers)
    bluez.errors["Disconnect"] = Refusal("Failed", "it stays, as if each call had got through")
    for _ in range(4):
        with pytest.raises(LinkError, match="does not open" if answers else "does not respond"):
            async with host.spp(A):
                pass
    assert bluez.calls["power off"] == (not answers)


async def test_a_frozen_bluetoothd_is_reported(bluez, host, monkeypatch):
    monkeypatch.setattr(bluez_module, "CALL_TIMEOUT_S", 0.05)
    bluez.unanswered.add("GetManagedObjects")
    assert "does not answer; run `sudo systemctl restart bluetooth`" in await failure_of(host)
