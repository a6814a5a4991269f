"""The manual's examples, really installed, and plug-ins that go wrong."""
# ruff: noqa: E501

import asyncio
import importlib
import re
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from device_drivers import catalog as drivers
from device_drivers.simulation.wearer import SyntheticWearer
from gateway import plugins as hg
from gateway.config.load import load_config
from gateway.errors import InputError
from gateway.setup.plugin_checks import check_plugins
from pipelines import catalog as stages
from pipelines.findings import Episode
from pipelines.guard import AbsentStage, guarded
from pipelines.pipeline import Pipeline
from pipelines.stage import Context
from tests.support.daemon import device_table, running, status_of, write_config
from tests.support.drivers import Wire
from tests.support.recordings import ROOT
from tests.support.waiting import until

FILES = re.findall(
    r"^`([\w./]+)`(?:, continued)?:\n\n```\w+\n(.*?)^```",
    (ROOT / "docs/plugins.md").read_text(),
    re.MULTILINE | re.DOTALL,
)
BAD = """
import sys
import numpy as np
from gateway import plugins as hg
from heartgate_example import LongestInterval, Sentences

class Skipping(Sentences):
    async def run(self, sink, surroundings):
        sink.begin(self.streams())
        sink.emit([hg.Block("main", 5, np.zeros((1, 1), np.int32))])

class Unmakeable(Sentences):
    def decoder(self):
        sys.exit(3)

class Vandal(LongestInterval):
    def feed(self, batch):
        batch.findings.clear()
        batch.pieces[0].values[:] = 0
"""
BAD_ENTRIES = """
[heartgate.drivers]
missing = no_such_module:Driver
skipping = bad:Skipping
unmakeable = bad:Unmakeable
champ = bad:Skipping
[heartgate.stages]
absent = bad:Skipping
vandal = bad:Vandal
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    (source / "heartgate_example").mkdir()
    for name, text in FILES:
        with (source / name).open("a") as file:
            file.write(text)
    install = ["install", "--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target"]
    subprocess.run([sys.executable, "-m", "pip", *install, site, source], check=True)
    (site / "bad.py").write_text(BAD)
    (site / "bad-2.dist-info").mkdir()
    (site / "bad-2.dist-info/METADATA").write_text("Name: bad\nVersion: 2\n")
    (site / "bad-2.dist-info/entry_points.txt").write_text(BAD_ENTRIES)
    return site


@pytest.fixture
def example(site, monkeypatch):
    monkeypatch.syspath_prepend(site)
    yield importlib.import_module("heartgate_example")
    drivers.ADDED.clear()
    stages.ADDED.clear()


def sentences(values):
    bodies = (b"%d,%d" % (n % 256, value) for n, value in enumerate(values))
    return b"".join(b"$%s*%02X\n" % (each, sum(each) % 256) for each in bodies)


def test_the_manuals_own_tests_pass(example):
    names = {}
    exec(dict(FILES)["test_example.py"], names)
    names["test_driver"]()
    names["test_stage"]()


async def test_the_examples_run_in_the_daemon_beside_broken_plugins(example, tmp_path):
    broken = {
        "missing": 'driver "missing" of bad 2 is broken (ModuleNotFoundError',
        "unmakeable": 'driver "unmakeable" of bad 2 is broken (SystemExit',
        "skipping": 'driver "skipping" of bad 2 failed: BreachError: sample 5 came where 0',
    }
    tables = [device_table(name, name) for name in broken]
    config = write_config(tmp_path, dict(FILES)["heartgate.toml"], *tables)
    assert len(load_config(config).warnings) == 2
    data = sentences(1000 * SyntheticWearer(200, heart_rate_bpm=35).take(12_000).ecg_mv)
    with Wire() as wire:
        (tmp_path / "board.tty").symlink_to(wire.port)

        async def play():
            for at in range(0, len(data), 500):
                with suppress(OSError):  # the port is not open yet
                    await wire.send(data[at : at + 500])
                await asyncio.sleep(0.03)

        async with running(config) as daemon:
            playing = asyncio.create_task(play())
            await until(lambda: "long_interval" in status_of(daemon, "board")["alarms"])
            assert 1600 < status_of(daemon, "board")["readings"]["longest_rr_ms"] < 1900
            for name, words in broken.items():
                assert words in status_of(daemon, name)["last_error"]
            playing.cancel()


@pytest.mark.parametrize(
    ("stage", "words"), [("vandal", "read-only"), ("absent", "no subclass of Stage")]
)
def test_a_broken_stage_is_named_and_changes_no_other_finding(example, tmp_path, stage, words):
    stream = hg.Stream("main", 200.0, (hg.Channel("ecg", hg.Kind.ECG, "mV", 0.001),))
    counts = (1000 * SyntheticWearer(200).take(4000).ecg_mv).astype(np.int32)[:, None]

    def findings(*tables):
        plan = load_config(write_config(tmp_path, *tables)).plan
        return Pipeline(plan, Context((stream,))).feed([hg.Block("main", 0, counts)], final=True)

    rule = '[[rule]]\nname = "its"\nwhen = { longest_rr_ms = { above = 1 } }\nactions = ["alarm"]'
    plain, found = findings(), findings(f"[pipeline.{stage}]", rule)
    (alarm,) = (each for each in found if isinstance(each, Episode))
    assert alarm.name == "plugin_failed" and f'"{stage}" of bad 2' in alarm.detail
    assert words in alarm.detail
    beats = [[each for each in run if isinstance(each, hg.Beat)] for run in (plain, found)]
    assert beats[0] == beats[1] and len(beats[0]) > 20


def test_a_plugins_keys_are_checked_and_doctor_names_the_broken_ones(example, tmp_path):
    with pytest.raises(InputError, match='did you mean "rate_hz"'):
        load_config(write_config(tmp_path, device_table("a", "sentences", rate=1)))
    levels = {re.search('"(.*?)"', v.finding)[1]: v.level for v in check_plugins()}
    assert {name for name, level in levels.items() if level != "ok"} == {
        "missing",
        "champ",
        "absent",
    }


@pytest.mark.parametrize(
    ("right", "wrong", "words"),
    [
        ("rest[-32:]", 'b""', "cut input"),
        ("rest[-32:]", "rest", "cap its buffer"),
        ("(int(counter) - self.counter - 1) % 256", "0", "lost without a Gap"),
        ("SENTENCE.findall(whole + end)", "[SENTENCE.match(x).groups() for x in (whole + end).splitlines(True)]", "junk: AttributeError"),
        ("self.understood_s = arrived_s", "pass", "never set"),
        ("np.int32", "np.float64", "int32 array"),
        ("known_s=beat.known_s", "known_s=batch.until_s", "cut input"),
        (" if beat.rr_ms else []", "", "TypeError"),
        ("return found", 'return [hg.Readings(known_s=float(t), values={"longest_rr_ms": 1}) for p in batch.pieces for t in range(int(-(-p.start_s // 1)), int(-(-batch.until_s // 1)))]', "no signal"),
    ],
)  # fmt: skip
def test_the_checks_find_the_usual_faults(right, wrong, words):
    source, names = "".join(text for name, text in FILES if name.endswith("__init__.py")), {}
    assert right in source
    exec(source.replace(right, wrong), names)
    with pytest.raises(AssertionError, match=words):
        if source.index(right) < source.index("class LongestInterval"):
            hg.check_driver(names["Sentences"], sentences(range(300)))
        else:
            hg.check_stage(names["LongestInterval"])


def test_a_stages_settings_may_decide_whether_it_runs():
    class Optional(AbsentStage):
        @classmethod
        def runs(cls, settings, streams):
            return settings == "on"

    assert [guarded(Optional, "it").runs(each, ()) for each in ("on", "off")] == [True, False]
