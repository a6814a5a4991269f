"""Times the review page in Chromium on a day of ECG, and how free it leaves the daemon.

    python -m benchmarks.review RECORD [--hours 24] [--keep FOLDER]

The record is analysed once, and its samples and findings are repeated to fill the day. They are
stored in the short blocks of a live recording, which are slower to read than an import's.
"""

import argparse
import asyncio
import math
import random
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from playwright.async_api import Page, async_playwright

from gateway.config.load import default_plan
from gateway.errors import HeartgateError
from gateway.files.analysis import Analysis
from gateway.files.recording import ReadOptions, open_recording
from gateway.services.control.client import ask
from gateway.store import statements
from gateway.store.database import FILE_NAME, commit, open_for_writing
from gateway.store.recorder import Recorder
from gateway.store.statements import id_from
from gateway.store.writer import COMMIT_EVERY_S
from pipelines.findings import TIME_FIELDS, Finding, columns_of
from pipelines.signals import Block

_START = 1_772_323_200  # 2026-03-01 00:00 UTC
_REPEATED_S = 1800
_PAGES = 30
_CONFIG = """
[gateway]
timezone = "UTC"
[storage]
directory = "."
[web]
listen = "127.0.0.1:0"
"""
# From the key that asks for a time to the first frame after the page and the strip are drawn.
_TURN = """async ([text, at]) => {
  const frame = () => new Promise(requestAnimationFrame);
  const field = document.querySelector("input.time");
  const [page, strip] = [".minutes", ".tracing"].map((of) => document.querySelector(of).dataset);
  field.focus();
  field.value = text;
  const began = performance.now();
  field.dispatchEvent(new KeyboardEvent("keydown", { key: "Enter" }));
  while (Number(page.start) !== at - (at % 300) || !(Math.abs(strip.left - at) < 10)) await frame();
  await frame();
  return performance.now() - began;
}"""


def fill(folder: Path, record: Path, hours: float) -> None:
    recording = open_recording(record, ReadOptions())
    stream = recording.streams[0]
    assert stream.rate_hz and recording.duration_s >= _REPEATED_S, "give 30 minutes of ECG"
    stretches = list(Analysis(recording, default_plan()))
    length = round(_REPEATED_S * stream.rate_hz)
    blocks = [p.counts for s in stretches for p in s.pieces if isinstance(p, Block)]
    counts, step = np.concatenate(blocks)[:length], round(COMMIT_EVERY_S * stream.rate_hz)
    findings = [finding for stretch in stretches for finding in stretch.findings]
    recorder = Recorder("day", "file", [stream], id_from("day"), imported=True)
    with closing(open_for_writing(folder)) as db:
        commit(db, [statements.boot("day", _START, synchronised=True), *recorder.heading()])
        for turn in range(math.ceil(hours * 3600 / _REPEATED_S)):
            rows = []
            for at in range(0, length, step):
                recorder.add(Block(stream.name, turn * length + at, counts[at : at + step]))
                rows += recorder.drain()
            moved = (_moved(finding, turn * _REPEATED_S) for finding in findings)
            recorder.add_findings(finding for finding in moved if finding)
            commit(db, rows + recorder.drain())
        recorder.close("imported")
        commit(db, recorder.drain())


def _moved(finding: Finding, by_s: float) -> Finding | None:
    names = [name for name in columns_of(type(finding)) if name in TIME_FIELDS]
    times: dict[str, Any] = {name: getattr(finding, name) for name in names}
    if not times or any(time_s is None or time_s > _REPEATED_S for time_s in times.values()):
        return None
    return replace(finding, **{name: time_s + by_s for name, time_s in times.items()})


@asynccontextmanager
async def _daemon(folder: Path) -> AsyncIterator[tuple[psutil.Process, str]]:
    (config := folder / "heartgate.toml").write_text(_CONFIG)
    quiet = asyncio.subprocess.DEVNULL
    command = sys.executable, "-m", "gateway"
    process = await asyncio.create_subprocess_exec(
        *command, "run", "--config", config, stderr=quiet
    )
    try:
        while not (url := (await _status(config)).get("web", {}).get("url")):
            await asyncio.sleep(0.5)
        yield psutil.Process(process.pid), url
    finally:
        process.terminate()
        await process.wait()


async def _status(config: Path) -> dict[str, Any]:
    try:
        status: dict[str, Any] = await asyncio.to_thread(ask, config, "status")
    except HeartgateError:
        return {}
    return status


async def _timed(page: Page, button: str, selector: str) -> float:
    began = time.monotonic()
    await page.locator(button).first.click()
    await page.wait_for_selector(selector)
    return time.monotonic() - began


async def _answer_times(config: Path, into_ms: list[float]) -> None:
    """Alarms are raised on the loop that answers this, so they wait no longer than it does."""
    while True:
        began = time.monotonic()
        await _status(config)
        into_ms.append(1000 * (time.monotonic() - began))
        await asyncio.sleep(0.1)


def _cpu_s(processes: list[psutil.Process]) -> float:
    return float(sum(sum(each.cpu_times()[:2]) for each in processes if each.is_running()))


def _peak_mb(process: psutil.Process) -> float:
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def _spread(values_ms: list[float]) -> str:
    return f"median {statistics.median(values_ms):.0f} ms, longest {max(values_ms):.0f} ms"


async def _review(page: Page, daemon: psutil.Process, url: str, hours: float) -> None:
    began = time.monotonic()
    await page.goto(f"{url}#review?wearer=day&span=day")
    await page.wait_for_selector(".overview .line")
    print(f"opening, with the start of both processes: {time.monotonic() - began:.1f} s")

    async def turn_pages() -> str:
        times_ms, everyone = [], psutil.Process().children(recursive=True)
        before_s = _cpu_s(everyone)
        for start_s in random.Random(1).sample(range(300, int(hours * 3600), 300), _PAGES):
            text = time.strftime("%H:%M:%S", time.gmtime(start_s + 100))
            times_ms.append(await page.evaluate(_TURN, [text, _START + start_s + 100]))
        each_ms = 1000 * (_cpu_s(everyone) - before_s) / _PAGES
        return f"{_spread(times_ms)} ({each_ms:.0f} ms of CPU, the browser's included)"

    print(f"a page and its strip, at {_PAGES} random times: {await turn_pages()}")
    before_s = _cpu_s(daemon.children())
    took_s = await _timed(page, "role=tab[name='Shapes']", ".shape")
    count, spent_s = await page.locator(".shape").count(), _cpu_s(daemon.children()) - before_s
    print(f"{count} groups, from cold: {took_s:.2f} s ({spent_s:.2f} s of CPU)")
    title = await page.locator(".shape figcaption").first.inner_text()
    button, figures = ".shape [aria-label='Label the group normal']", page.locator(".figures")
    shown, began = await figures.inner_text(), time.monotonic()
    took_s = await _timed(page, button, "role=status >> text=labelled")
    await figures.filter(has_text="beats", has_not_text=shown).wait_for()
    print(f"relabelling {title}: {took_s:.2f} s; new totals after {time.monotonic() - began:.1f} s")
    print(f"pages after that: {await turn_pages()}")
    await _timed(page, ".ecg >> text=Undo", "role=status >> text=Undone")
    await figures.filter(has_text=shown).wait_for()
    peaks = ", ".join(f"{_peak_mb(worker):.0f}" for worker in daemon.children())
    print(f"peak memory of the review's processes: {peaks} MB")


async def _measure(folder: Path, hours: float) -> None:
    async with _daemon(folder) as (daemon, url), async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = await browser.new_page(viewport={"width": 1400, "height": 900})
        page.set_default_timeout(120_000)
        for name, work in (
            ("idle", asyncio.sleep(10)),
            ("in review", _review(page, daemon, url, hours)),
        ):
            times_ms: list[float] = []
            asking = asyncio.create_task(_answer_times(folder / "heartgate.toml", times_ms))
            await work
            asking.cancel()
            print(
                f"the daemon answers, {name}: {_spread(times_ms)}; peak {_peak_mb(daemon):.0f} MB"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", type=Path)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--keep", type=Path, help="a folder for the store, to be used again")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        if not (folder / FILE_NAME).exists():
            fill(folder, options.record, options.hours)
        asyncio.run(_measure(folder, options.hours))


if __name__ == "__main__":
    main()
