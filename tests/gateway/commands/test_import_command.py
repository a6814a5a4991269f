import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from device_drivers.holter import image
from gateway.api import Store
from gateway.files.recording import open_recording
from gateway.store.reader import Reader
from tests.support.daemon import asked_status, background
from tests.support.files import START, command, configuration, ecg_uv, saved, wfdb_record
from tests.support.waiting import wait_until

AT = ("--start", "2026-03-01T22:00Z")
INTERVALS = "rr\n" + "800\n" * 400 + "1900\n" * 400


def import_(folder, *arguments, timezone="UTC"):
    config = configuration(folder, timezone)
    return command("import", "--config", config, "--device", "vest", *arguments)


def row_counts(folder):
    with closing(sqlite3.connect(folder / "state/heartgate.db")) as db:
        tables = [
            name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        ]
        counts = {name: db.execute(f"SELECT count(*) FROM {name}").fetchone()[0] for name in tables}
        (beats,) = db.execute("SELECT total(length) FROM packs WHERE kind = 'beats'").fetchone()
        return counts | {"beats": beats}


def connections(folder):
    with Reader(folder / "state") as reader:
        return [
            (c.start_utc - START, round(c.end_utc - c.start_utc))
            for c in reader.connections("vest")
        ]


def test_samples_are_stored_as_they_are_and_a_missing_lead_stays_missing(tmp_path):
    counts = np.column_stack([ecg_uv(250, 20)] * 2)
    counts[1000:2000, 0] = counts[1500:1600, 1] = -32768
    assert (
        import_(tmp_path, wfdb_record(tmp_path, "r", counts, names=("I", "II")), *AT).exit_code == 0
    )
    with Store(tmp_path / "state") as store:
        (stored,) = store.signals("vest")
        assert 20 < len(store.table("vest", "beats")["time"]) < 26
    assert_array_equal(stored.samples, np.delete(np.arange(5000), np.s_[1500:1600]))
    assert_allclose(
        stored.values, np.where(counts == -32768, np.nan, counts / 1000)[stored.samples]
    )


def test_once_however_often_and_under_whatever_name(tmp_path):
    import_(tmp_path, saved(tmp_path, INTERVALS), *AT)
    before = row_counts(tmp_path)
    copy = saved(tmp_path, INTERVALS.replace("\n", "\r\n"), "copy.txt")
    again = import_(tmp_path, copy, "--start", "1h ago")
    assert (again.exit_code, row_counts(tmp_path), before["beats"]) == (0, before, 801)
    assert "already imported" in again.stdout and "--replace" in again.stdout
    import_(tmp_path, copy, "--start", "2026-03-01T23:00Z", "--replace")
    assert (connections(tmp_path), row_counts(tmp_path)) == ([(3600, 1080)], before)


def test_old_episodes_are_history_and_no_alarm(tmp_path):
    import_(tmp_path, saved(tmp_path, INTERVALS), *AT)
    with Reader(tmp_path / "state") as reader:
        events = reader.events("vest")
    assert "bradycardia" in {event.name for event in events}
    assert all(event.acknowledged and event.end_s for event in events)
    assert row_counts(tmp_path)["notices"] == 0


def holter_image(folder, start_ms):
    """Five flash blocks of 676 samples, of which the second is damaged."""
    counts = (2048 + ecg_uv(250, 20)[:3380] // 2)[:, None]
    entry = image.Entry(1, start_ms, len(counts), 250, 400, 3000, 12, 1, 2, 3)
    blocks = [image.encode_block(n, part, 12) for n, part in enumerate(np.split(counts, 5))]
    blocks[1] = bytes(len(blocks[1]))
    (folder / "1.holter").write_bytes(image.encode_header(b"12345678", entry) + b"".join(blocks))
    return folder / "1.holter", counts


def test_a_holter_image_brings_its_own_start_and_gaps(tmp_path):
    path, counts = holter_image(tmp_path, START * 1000)
    assert import_(tmp_path, path).exit_code == 0
    with Store(tmp_path / "state") as store:
        (stored,) = store.signals("vest")
        assert store.table("vest", "gaps")["cause"].tolist() == ["damaged"]
    assert stored.times[0] == np.datetime64("2026-03-01T22:00")
    assert_array_equal(stored.counts, np.delete(counts, np.s_[676:1352], axis=0))


def test_a_patch_whose_clock_was_never_set_needs_a_start_only_once(tmp_path):
    path, _ = holter_image(tmp_path, 0)
    assert [import_(tmp_path, path, *at).exit_code for at in ((), AT, ())] == [2, 0, 0]
    assert connections(tmp_path) == [(0, 14)]


def test_beside_a_running_daemon(tmp_path):
    config = configuration(tmp_path)
    with background("run", "--config", config, log=tmp_path / "log"):
        wait_until(lambda: asked_status(config))
        done = command(
            "import", "--config", config, "--device", "vest", saved(tmp_path, INTERVALS), *AT
        )
        assert (done.exit_code, connections(tmp_path)) == (0, [(0, 1080)])
        status = wait_until(lambda: asked_status(config))
    assert status["storage"]["fault"] is None
    assert "bradycardia" not in status["devices"][0]["alarms"]


KILLED_HALFWAY = """
import os, signal
from gateway.cli import main
from gateway.files import importing

commit, commits = importing.commit, []
def commit_and_die(db, ready):
    commit(db, ready)
    commits.append(1)
    if len(commits) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
importing.commit = commit_and_die
main()
"""


def test_an_import_that_was_killed_is_completed_by_the_next(tmp_path):
    path, clean = saved(tmp_path, INTERVALS), tmp_path / "clean"
    arguments = ["import", "--config", configuration(tmp_path), "--device", "vest", path, *AT]
    killed = subprocess.run([sys.executable, "-c", KILLED_HALFWAY, *arguments], check=False)
    assert killed.returncode == -signal.SIGKILL
    assert 0 < row_counts(tmp_path)["beats"] < 801
    assert "imported as" in import_(tmp_path, path, *AT).stdout
    clean.mkdir()
    import_(clean, path, *AT)
    assert row_counts(tmp_path) == row_counts(clean)


def test_a_longer_copy_takes_the_shorter_ones_place_but_another_recording_does_not(tmp_path):
    import_(tmp_path, saved(tmp_path, "rr\n" + "800\n" * 100), *AT)
    assert "replaced: 1" in import_(tmp_path, saved(tmp_path, INTERVALS), *AT).stdout
    assert (
        "both are kept" in import_(tmp_path, saved(tmp_path, "rr\n" + "700\n" * 2000), *AT).stdout
    )
    assert sorted(connections(tmp_path)) == [(0, 1080), (0, 1400)]
    import_(tmp_path, saved(tmp_path, "rr\n" + "600\n" * 100), *AT, "--replace")
    assert (connections(tmp_path), row_counts(tmp_path)["beats"]) == ([(0, 60)], 101)


def test_a_files_own_time_is_local_and_its_personal_details_stay_out(tmp_path):
    header = "Name,Jane Doe\nDate of Birth,1951-05-03\nRecorded,2026-03-01 23:00:00\nRate,250 Hz\n"
    path = saved(tmp_path, header + "ECG of Jane Doe\n" + "\n".join(map(str, ecg_uv(250, 6))))
    done = import_(tmp_path, path, timezone="Europe/Berlin")
    assert connections(tmp_path) == [(0, 6)]
    kept = b"".join(file.read_bytes() for file in (tmp_path / "state").iterdir())
    assert not any(word in kept + done.output.encode() for word in (b"Jane", b"1951"))


@pytest.mark.parametrize(
    ("arguments", "message"), [((), "--start"), ((*AT, "--device", "vets"), "it has vest")]
)
def test_refusals_leave_no_store(tmp_path, arguments, message):
    done = import_(tmp_path, saved(tmp_path, INTERVALS), *arguments)
    assert (done.exit_code, message in done.stderr) == (2, True)
    assert not (tmp_path / "state").exists()


def test_a_fault_of_ours_on_one_file_does_not_stop_the_next(tmp_path, monkeypatch):
    def opened(path, options):
        return open_recording(path, options) if path.stem == "b" else 1 / 0

    monkeypatch.setattr("gateway.commands.import_.open_recording", opened)
    counts = ecg_uv(250, 20)[:, None]
    paths = [wfdb_record(tmp_path, name, counts, names=("I",)) for name in "ab"]
    for path in paths:
        first, rest = path.read_text().split("\n", 1)
        path.write_text(f"{first} 22:00:00 01/03/2026\n{rest}")
    done = import_(tmp_path, *paths)
    assert done.exit_code == 1 and "a.hea: heartgate failed on it" in done.output
    assert connections(tmp_path) == [(0, 20)]
