import sqlite3
from contextlib import closing

import numpy as np
import pytest

from gateway.errors import HeartgateError, InputError
from gateway.store import database
from gateway.store.backlog import Backlog
from gateway.store.backup import back_up
from gateway.store.reader import Reader
from gateway.store.statements import Statement
from gateway.store.writer import Store
from pipelines.findings import Episode
from tests.support.daemon import stored
from tests.support.store import UTC, noise, recording


@pytest.fixture
def disk(monkeypatch):
    """While `full`, SQLite gets no new page, and fails as it does on a full disk."""
    state, real_open = {"full": False}, database.open_for_writing

    def limited_open(directory):
        db = real_open(directory)
        if state["full"]:
            db.execute("PRAGMA max_page_count = 1")
        return db

    async def fill(store):
        state["full"] = True
        async with store.transaction() as db:
            await db.execute("PRAGMA max_page_count = 1")

    monkeypatch.setattr(database, "open_for_writing", limited_open)
    state["fill"] = fill
    return state


def raise_alarm(store, recorder):
    episode = Episode(known_s=1, name="asystole", onset_s=0.5, raised_s=1)
    store.put(*(event.statement() for event in recorder.add_findings([episode])))


@pytest.mark.parametrize("bound", [10_000_000, 40_000])
async def test_a_full_disk_loses_nothing_within_the_bound_and_counts_the_rest(
    tmp_path, disk, bound
):
    store, recorder = await recording(tmp_path, backlog=Backlog(bound))
    await disk["fill"](store)
    raise_alarm(store, recorder)
    for first in range(0, 100_000, 2000):
        recorder.add(noise(first, 2000))
        assert not await store.flush()
        assert store.status()["waiting_bytes"] <= bound
    assert "full" in store.fault
    disk["full"] = False
    assert await store.flush() and store.fault is None
    await store.close()

    dropped = store.status()["dropped_samples"]
    ((indices, counts, gaps),) = stored(tmp_path)
    assert (dropped > 0) == (bound == 40_000)
    assert gaps == ([(0, dropped, "disk_failure")] if dropped else [])
    assert np.array_equal(indices, np.arange(dropped, 100_000))
    assert np.array_equal(counts, noise(dropped, 100_000 - dropped).counts)
    with Reader(tmp_path) as reader:
        assert [event.name for event in reader.events()] == ["asystole"]


@pytest.mark.parametrize("damage", ["header", "middle", "truncated"])
async def test_a_corrupt_database_is_set_aside_whole_and_recording_goes_on(tmp_path, damage):
    store, recorder = await recording(tmp_path)
    recorder.add(noise(0, 30_000))
    await store.close()
    path = tmp_path / "heartgate.db"
    whole = path.read_bytes()
    broken = {
        "header": b"\xff" * 100 + whole[100:],
        "middle": whole[:4096] + b"\xff" * 20_000 + whole[24_096:],
        "truncated": whole[: len(whole) // 2],
    }[damage]
    path.write_bytes(broken)

    store, recorder = await recording(tmp_path)
    recorder.add(noise(0, 100))
    await store.close()
    (name,) = store.status()["set_aside"]
    assert (tmp_path / name).read_bytes() == broken
    assert [len(counts) for _, counts, _ in stored(tmp_path)] == [100]


async def test_a_connection_goes_on_in_the_database_that_replaces_a_lost_one(tmp_path):
    store, recorder = await recording(tmp_path)
    recorder.add(noise(0, 100))
    await store.flush()
    recorder.seal()
    for path in tmp_path.iterdir():
        path.unlink()
    recorder.add(noise(100, 100))
    await store.close()
    ((indices, _, _),) = stored(tmp_path)
    assert indices.tolist() == list(range(100, 200))


@pytest.mark.parametrize(
    ("sql", "complaint"),
    [("PRAGMA user_version = 999", "newer heartgate"), ("PRAGMA application_id = 7", "another")],
)
async def test_a_database_that_is_not_ours_to_write_is_refused_untouched(tmp_path, sql, complaint):
    with closing(database.open_for_writing(tmp_path)) as db:
        db.execute(sql)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(HeartgateError, match=complaint):
        await Store(tmp_path).open()
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
    with pytest.raises(HeartgateError, match=complaint):
        Reader(tmp_path)


async def test_a_migration_keeps_the_data_and_a_failed_one_changes_nothing(tmp_path, monkeypatch):
    store, recorder = await recording(tmp_path / "state")
    recorder.add(noise(0, 100))
    await store.close()
    migration = tmp_path / "next.sql"
    monkeypatch.setattr(database, "MIGRATIONS", [*database.MIGRATIONS, migration])
    migration.write_text("DELETE FROM blocks;\nnot sql;\n")
    with pytest.raises(sqlite3.OperationalError):
        database.open_for_writing(tmp_path / "state")
    migration.write_text("ALTER TABLE beats ADD COLUMN width_ms REAL;\n")
    assert np.array_equal(stored(tmp_path / "state")[0][1], noise(0, 100).counts)
    with Reader(tmp_path / "state") as reader:
        assert reader.db.execute("SELECT width_ms FROM beats").fetchall() == []


async def test_what_a_killed_run_left_open_ends_with_its_data(tmp_path):
    store, recorder = await recording(tmp_path)
    recorder.add(noise(0, 700))
    raise_alarm(store, recorder)
    await store.close()
    store = Store(tmp_path)
    await store.open()
    await store.close()
    with Reader(tmp_path) as reader:
        assert [event.end_s - UTC for event in reader.events()] == [7]
        assert "killed" in reader.connections("vest")[0].end_reason


async def test_a_bad_row_is_counted_and_blocks_no_other(tmp_path):
    store, recorder = await recording(tmp_path)
    store.put(Statement("INSERT INTO notices VALUES (1, NULL, NULL)"))
    recorder.add(noise(0, 100))
    assert await store.flush()
    await store.close()
    assert store.status()["dropped_rows"] == 1
    assert len(stored(tmp_path)[0][1]) == 100


async def test_a_backup_of_an_open_database_is_one_whole_file(tmp_path):
    store, recorder = await recording(tmp_path / "state")
    recorder.add(noise(0, 5000))
    await store.flush()
    (tmp_path / "copy").mkdir()
    copy = back_up(tmp_path / "state", tmp_path / "copy/heartgate.db")
    with pytest.raises(InputError, match="exists"):
        back_up(tmp_path / "state", copy)
    with pytest.raises(InputError, match="live database"):
        back_up(tmp_path / "state", tmp_path / "state/heartgate.db", replace=True)
    await store.close()
    assert list(copy.parent.iterdir()) == [copy]
    assert np.array_equal(stored(copy.parent)[0][1], noise(0, 5000).counts)


async def test_small_commits_share_a_block_and_a_dropped_addition_leaves_only_its_own_gap(
    tmp_path, disk
):
    store, recorder = await recording(tmp_path, backlog=Backlog(20_000))
    for first in range(0, 500, 100):
        recorder.add(noise(first, 100))
        await store.flush()
    with Reader(tmp_path) as reader:
        assert reader.db.execute("SELECT first, length FROM blocks").fetchall() == [(0, 500)]
    await disk["fill"](store)
    for first in range(500, 30_500, 1500):
        recorder.add(noise(first, 1500))
        await store.flush()
    disk["full"] = False
    await store.close()
    ((indices, _, ((first, length, _),)),) = stored(tmp_path)
    assert first == 500
    assert indices.tolist() == [*range(500), *range(500 + length, 30_500)]


async def test_an_alarm_outlasts_a_long_disk_failure(tmp_path, disk):
    store, recorder = await recording(tmp_path, backlog=Backlog(10_000))
    await disk["fill"](store)
    raise_alarm(store, recorder)
    for first in range(0, 150_000, 1500):
        recorder.add(noise(first, 1500))
        await store.flush()
    disk["full"] = False
    await store.close()
    with Reader(tmp_path) as reader:
        assert [event.name for event in reader.events()] == ["asystole"]
        assert reader.connections("vest")[0].end_utc == UTC + 1500
