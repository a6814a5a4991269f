"""A heart that stops behind a bad link, in real time over pseudo-terminals."""

import signal
import time
from contextlib import ExitStack

import numpy as np
import wfdb

from gateway.store.reader import Reader
from pipelines.findings import Beat
from pipelines.hrv.findings import HrvWindow
from tests.support.daemon import asked_status, background, device_table, heartgate, write_config
from tests.support.notices import notices, notify
from tests.support.rhythms import RATE_HZ, ecg, steady
from tests.support.waiting import wait_until

ARREST_S = 16
LINKS = {
    "flaky": [f"--unplug={at_s}:1" for at_s in range(6, 200, 13)],
    "dropped": [f"--unplug={ARREST_S + 1}:1", f"--unplug={ARREST_S + 16}:1"],
    "lossy": [f"--drop={at_s}:80" for at_s in range(2, 200, 4)],
}


def vests(stack, folder, links):
    """Those whose id begins with "still" have an arrest."""
    for name, until_s in (("still", ARREST_S), ("beating", 200)):
        values = ecg(200, steady(0.5, until_s))
        rows = np.column_stack([np.arange(len(values)) / RATE_HZ, values])
        np.savetxt(folder / f"{name}.csv", rows, "%.3f", ",", header="time_s,ecg_mV", comments="")
    for device, faults in links.items():
        record = folder / f"{device.partition('-')[0]}.csv"
        options = "--link", folder / f"{device}.tty", "--record", record
        stack.enter_context(background("simulate", "champ", *options, *faults, log=folder / "log"))
    wait_until(lambda: all((folder / f"{device}.tty").exists() for device in links))


def critical(folder):
    """The first notice of each device."""
    found = [n for n in notices(folder) if n["HEARTGATE_PRIORITY"] == "critical"]
    return {notice["HEARTGATE_DEVICE"]: notice for notice in reversed(found)}


def test_an_arrest_is_told_and_stands_on_every_link_and_a_beating_heart_is_left_alone(tmp_path):
    links = {f"{heart}-{link}": LINKS[link] for heart in ("still", "beating") for link in LINKS}
    still = [device for device in links if device.startswith("still")]
    config = write_config(tmp_path, notify(), *map(device_table, links))
    with ExitStack() as stack:
        vests(stack, tmp_path, links)
        with background("run", "--config", config, log=tmp_path / "log"):
            wait_until(lambda: len(critical(tmp_path)) >= 3, patience_s=90)
            edited = [device_table(device) + "wearer.age = 70\n" for device in links]
            write_config(tmp_path, notify(), *edited)
            while asked_status(config, "beating-flaky")["samples"] < 400 * 60:
                assert all("asystole" in asked_status(config, d)["alarms"] for d in still)
                time.sleep(1)
        with background("run", "--config", config, log=tmp_path / "log"):
            wait_until(lambda: all(asked_status(config, d).get("samples") for d in still))
            assert all("asystole" in asked_status(config, d)["alarms"] for d in still)
    assert critical(tmp_path).keys() == set(still)
    with Reader(tmp_path / "state") as reader:
        for device in still:
            last_beat = max(beat["time_s"] for beat in reader.findings(device, Beat))
            assert critical(tmp_path)[device]["told"] - last_beat <= 15
            assert [e.end_s for e in reader.events(device) if e.name == "asystole"] == [None]
        for device in links.keys() - still:
            (window,) = reader.findings(device, HrvWindow)
            assert 795 < window["avnn_ms"] < 805
        assert len(reader.connections("beating-flaky")) > 4
    heartgate(
        "export",
        "--config",
        config,
        "--device",
        "still-flaky",
        "--format",
        "wfdb",
        "--out",
        tmp_path / "flaky",
    )
    rhythms = wfdb.rdann(str(tmp_path / "flaky"), "atr").aux_note
    assert [note for note in rhythms if note.startswith("(")] == ["(ASYS"]


def test_an_arrest_is_told_after_the_daemon_has_stood_still(tmp_path):
    config = write_config(tmp_path, notify(), device_table("still"))
    with ExitStack() as stack:
        vests(stack, tmp_path, {"still": []})
        daemon = stack.enter_context(background("run", "--config", config, log=tmp_path / "log"))
        wait_until(lambda: asked_status(config, "still").get("samples", 0) > 400 * (ARREST_S - 1))
        daemon.send_signal(signal.SIGSTOP)
        time.sleep(30)
        daemon.send_signal(signal.SIGCONT)
        resumed = time.time()
        notice = wait_until(lambda: critical(tmp_path).get("still"))
    assert notice["HEARTGATE_EVENT"] == "asystole"
    assert notice["told"] - resumed <= 15
