"""The page in a real Chromium, against the real daemon."""

import asyncio
import re
import signal
import time
from contextlib import asynccontextmanager
from dataclasses import replace

import numpy as np
import pytest
import pytest_asyncio
from playwright.async_api import expect
from yarl import URL

from gateway.system.clock import iso
from pipelines.activity.findings import Step
from pipelines.findings import Episode
from pipelines.signals import Block, Channel, Gap, Kind, Stream
from pipelines.timing.findings import TimingWindow
from tests.support import scripted
from tests.support.browser import (
    COUNT_BEEPS,
    DOWNLOAD_PATIENCE_MS,
    PHONE,
    chromium,
    eventually,
    visiting,
)
from tests.support.daemon import asked_status, background, device_table, write_config
from tests.support.page import TOKEN, minute, page_config, serving, store_past
from tests.support.scripted import ECG, RATE_HZ
from tests.support.waiting import until

pytestmark = pytest.mark.asyncio(loop_scope="module")

EVENING = 1_750_017_600  # 2025-06-15 22:00 in Berlin
MARKUP = "<img src=x onerror=alert(1)><b>A&amp;B</b>"
DAY_THEME = "localStorage.setItem('theme', 'day')"
# The columns of a canvas that hold a pixel of the trace's ink, a gap's grey, or a mark's green.
COLUMNS = """(canvas) => {
  const {data, width} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const found = {ink: new Set(), grey: new Set(), green: new Set()};
  for (let at = 0; at < data.length; at += 4) {
    const [red, green, , alpha] = data.subarray(at, at + 4);
    const solid = green > red + 50 ? "green" : "ink";
    const kind = alpha > 120 ? solid : alpha > 50 && red > 100 && "grey";
    found[kind]?.add((at / 4) % width);
  }
  return Object.fromEntries(Object.entries(found).map(([kind, columns]) => [kind, [...columns]]));
}"""


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    async with chromium() as browser:
        yield browser


@asynccontextmanager
async def every_quarter_second(act):
    async def repeat():
        while True:
            act()
            await asyncio.sleep(0.25)

    task = asyncio.create_task(repeat())
    try:
        yield
    finally:
        task.cancel()


async def test_the_trace_moves_and_a_frozen_or_dead_gateway_never_looks_live(browser, tmp_path):
    web = '[web]\nlisten = "127.0.0.1:0"\n[wearer]\nage = 70\n'
    config, log = write_config(tmp_path, web, device_table()), tmp_path / "log"
    with (
        background("simulate", "champ", "--link", tmp_path / "vest.tty", log=log),
        background("run", "--config", config, log=log) as daemon,
    ):
        url = (await until(lambda: asked_status(config).get("web")))["url"]
        async with visiting(browser, f"{url}#live", PHONE, DAY_THEME) as page:
            ecg, mcg = page.locator("canvas").first, page.locator("canvas").last
            rate, lost = page.locator(".rate b"), page.get_by_text("Nothing here is live")
            await eventually(lambda: ecg.evaluate(COLUMNS), lambda c: len(c["ink"]) > 50)
            before = await ecg.evaluate("canvas => canvas.toDataURL()")
            await eventually(lambda: ecg.evaluate("c => c.toDataURL()"), lambda now: now != before)
            for lane in (ecg, mcg):  # the playhead is three columns wide; the rest are marks
                await eventually(lambda c=lane: c.evaluate(COLUMNS), lambda c: len(c["green"]) > 8)
            await expect(page.get_by_text("large square 0.2 s × 0.5 mV")).to_be_visible()
            await expect(rate).to_have_text(re.compile(r"^[67]\d$"))
            await expect(page.locator(".zones .current")).to_have_class("zone-0 current")

            for stop, resume in ((signal.SIGSTOP, signal.SIGCONT), (signal.SIGKILL, None)):
                await expect(lost).to_be_hidden()
                daemon.send_signal(stop)
                await expect(lost).to_be_visible()
                await expect(rate).to_have_text("–")
                await expect(page.locator(".lanes.stale")).to_be_visible()
                await expect(page.locator(".zones")).to_be_hidden()
                if resume:
                    daemon.send_signal(resume)
                    await expect(rate).to_have_text(re.compile(r"\d"))
            await page.get_by_role("link", name="Overview").click()
            await expect(page.locator(".cards")).to_contain_text("heart rate unknown")


async def test_news_that_arrives_steadily_but_late_is_not_taken_for_live(browser, tmp_path):
    async with serving(page_config(tmp_path)) as served, visiting(browser, served.url) as page:
        await expect(page.get_by_role("heading", name="Vest")).to_be_visible()
        status = served.hub.status
        old = {"uptime_s": status()["uptime_s"]}
        async with page.expect_websocket():  # the page gives that one up, and opens another
            served.hub.status = lambda: status() | old


async def test_an_alarm_shows_sounds_is_acknowledged_and_opens_its_strip(browser, tmp_path):
    async with (
        serving(page_config(tmp_path)) as served,
        visiting(browser, served.url, PHONE, COUNT_BEEPS) as page,
    ):
        await page.get_by_role("link", name="Alarms").click()  # a touch also allows sound
        await expect(page.get_by_text("None so far.")).to_be_visible()
        beating, still = served.vest.take(20), served.vest.take(10)
        still.counts[:] = 2048 + np.random.default_rng(0).integers(-2, 3, still.counts.shape)
        served.vest.sink.emit([beating, still])
        banner = page.locator("#alarms .banner.critical")
        await expect(banner).to_contain_text("Vest: No heartbeat")
        await eventually(lambda: page.evaluate("beeps"), lambda pitches: 880 in pitches)

        await banner.get_by_role("button", name="Silence").click()
        await expect(page.locator("#notes")).to_contain_text("silenced for 10 more min")
        await expect(banner).to_be_visible()
        await page.get_by_role("button", name="End silence").click()
        await until(lambda: not served.hub.alarms.silent_for_s("vest"))
        await banner.get_by_role("button", name="Acknowledge").click()
        await expect(banner).to_be_hidden()
        assert [a["acknowledged"] for a in served.hub.status()["alarms"]] == [True]

        await page.get_by_role("link", name="No heartbeat").click()
        await expect(page.locator(".strip").get_by_text("Onset")).to_be_visible()
        await expect(page.locator(".strip .beat").first).to_be_visible()


async def test_an_alarm_of_the_gateway_offers_no_silence_of_the_wearers(browser, tmp_path):
    async with serving(page_config(tmp_path)) as served, visiting(browser, served.url) as page:
        served.hub.alarms.set_condition("", "disk_nearly_full", "Make room.")
        await expect(page.locator("#alarms button")).to_have_text(["Acknowledge"])


async def test_slight_episodes_do_not_crowd_an_alarm_out_of_the_history(browser, tmp_path):
    def episode(name, onset_s, **more):
        times = {"onset_s": onset_s, "raised_s": onset_s, "end_s": onset_s + 0.5}
        return Episode(known_s=0, name=name, **times, **more)

    slight = [episode("ventricular_run", 10 + n, alarm=False) for n in range(110)]
    flat = Block("main", 0, np.full((120 * RATE_HZ, 1), 2048, np.int32))
    findings = [minute(0, 64.0), episode("pause", 1), *slight]
    store_past(tmp_path / "state", EVENING, ECG, [flat], findings)
    async with (
        serving(page_config(tmp_path)) as served,
        visiting(browser, f"{served.url}#history?date=2025-06-15") as page,
    ):
        await expect(page.locator(".facts")).to_contain_text("(under 1 %)Alarms1")
        await expect(page.locator("svg .flag")).to_have_count(1)


async def test_the_tabs_lead_on_from_a_device_that_is_gone(browser, tmp_path):
    async with (
        serving(page_config(tmp_path)) as served,
        visiting(browser, f"{served.url}#history?device=gone") as page,
    ):
        await page.get_by_role("link", name="Live").click()
        await expect(page.get_by_role("heading", name="Vest")).to_be_visible()


async def test_history_shows_a_night_and_opens_a_strip_to_scale(browser, tmp_path):
    square = np.where(np.arange(120 * RATE_HZ) % RATE_HZ < 64, 2248, 1848).astype(np.int32)[:, None]
    pieces = [Block("main", 0, square[:8192]), Gap("main", 8192, 256, "lost")]
    pieces.append(Block("main", 8448, square[8448:]))
    lvef = "about 55 % (estimate, ±17 points)"
    findings = [
        *(minute(n, 64.0) for n in range(2)),
        Episode(known_s=0, name="pause", onset_s=60, raised_s=63, end_s=63),
        TimingWindow(known_s=0, start_s=0, end_s=30, method="", beats_used=1, lvef_text=lvef),
        *(Step(known_s=0, time_s=n / 20, length_m=None) for n in range(1234)),
    ]
    store_past(tmp_path / "state", EVENING, ECG, pieces, findings)
    async with (
        serving(page_config(tmp_path, "goal = { weekly_steps = 3500 }")) as served,
        visiting(
            browser, f"{served.url}#history?date=2025-06-15", timezone_id="Asia/Tokyo"
        ) as page,
    ):
        main = page.locator("main")
        for text in ("Sun 15 Jun 21:00 to 09:00", "Average64 bpm", lvef, "1,234", "25 % on Sun"):
            await expect(main).to_contain_text(text)
        await page.get_by_label("File").select_option("Heart rate by the minute (CSV)")
        async with page.expect_download(timeout=DOWNLOAD_PATIENCE_MS) as download:
            await page.get_by_role("button", name="Download").click()
        assert ",64" in (await (await download.value).path()).read_text()

        chart = page.get_by_role("img", name="Heart rate")
        plot_width = (await chart.bounding_box())["width"] - 48  # less its margins
        await chart.click(position={"x": 38 + plot_width * 61 / 720, "y": 80})
        await expect(page.locator(".strip")).to_contain_text("22:01:00")
        await page.go_back()
        await page.get_by_role("link", name="Pause between beats").click()
        await expect(main).to_contain_text("Sun 15 Jun, 22:01:00 · 3.0 s")
        height = await page.locator(".strip .trace").first.evaluate("path => path.getBBox().height")
        assert height == pytest.approx(40, abs=1)  # 1 mV is two squares of 20 px
        gaps = await page.locator(".strip .gap").all()
        assert sum([float(await gap.get_attribute("width")) for gap in gaps]) == 200  # 2 s
        await page.set_viewport_size(PHONE)
        await page.go_back()
        await page.get_by_role("link", name="Month").click()
        await expect(page.get_by_role("img", name="Heart rate")).to_be_visible()
        assert await page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]


async def test_names_with_markup_stay_text_in_every_view(browser, tmp_path):
    async with (
        serving(page_config(tmp_path, device_table("b", "scripted"), name=MARKUP)) as served,
        visiting(browser, served.url) as page,
    ):
        served.hub.alarms.set_condition("vest", f"{MARKUP}!", f"{MARKUP}?")
        await expect(page.locator("#alarms")).to_contain_text(f"{MARKUP}: {MARKUP}!")
        await expect(page.locator("#alarms")).to_contain_text(f"{MARKUP}?")
        for view in ("Overview", "Live", "History", "Alarms", f"{MARKUP}: {MARKUP}!"):
            await page.locator("header, main").get_by_role("link", name=view).first.click()
            await expect(page.locator("main")).to_contain_text(MARKUP)
            await expect(page.get_by_text("Loading…")).to_be_hidden()
            assert await page.locator("img, b:not(.rate b)").count() == 0


async def test_the_token_is_asked_for_once_and_outlasts_a_restart(browser, tmp_path):
    async with serving(page_config(tmp_path, token=TOKEN)) as served:
        port = URL(served.url).port
    config = page_config(tmp_path, token=TOKEN, listen=f"127.0.0.1:{port}")
    async with serving(config) as served, visiting(browser, served.url) as page:
        await page.get_by_label("Token").fill("wrong")
        await page.keyboard.press("Enter")
        await expect(page.get_by_text("That is not the token.")).to_be_visible()
        await page.get_by_label("Token").fill(TOKEN)
        await page.keyboard.press("Enter")
        await expect(page.get_by_role("heading", name="Vest")).to_be_visible()
        page_config(tmp_path, token=TOKEN, listen=f"127.0.0.1:{port}", max_viewers=3, name="Anew")
        await expect(page.get_by_role("heading", name="Anew")).to_be_visible()
        await page.get_by_role("button", name="Sign out").click()
        await expect(page.get_by_label("Token")).to_be_visible()


async def test_gaps_show_and_an_unknown_gain_claims_no_calibration(browser, tmp_path, monkeypatch):
    unknown = replace(ECG, channels=(Channel("ecg", Kind.ECG),))
    monkeypatch.setattr(scripted, "ECG", unknown)
    async with (
        serving(page_config(tmp_path)) as served,
        visiting(browser, f"{served.url}#live", script=DAY_THEME) as page,
    ):

        def play_or_lose():
            block = served.vest.take(0.25)
            lost = block.first // block.length % 8 >= 6
            served.vest.sink.emit(
                [Gap("main", block.first, block.length, "lost") if lost else block]
            )

        async with every_quarter_second(play_or_lose):
            columns = await eventually(
                lambda: page.locator("canvas").evaluate(COLUMNS),
                lambda c: len(c["grey"]) >= 45 and len(c["ink"]) > 150,
            )
            assert len(set(columns["grey"]) & set(columns["ink"])) <= 6  # at its edges
            await expect(page.locator(".lanes")).to_contain_text("height not calibrated")
            assert await page.locator(".paper.ecg").count() == 0
        await expect(page.get_by_text("No signal is arriving. The trace below")).to_be_visible()
        await page.goto(f"{served.url}#strip?device=vest&at={iso(time.time() - 19)[:19]}Z")
        await expect(page.locator("summary")).to_contain_text("height not calibrated")
        assert await page.locator(".paper.ecg").count() == 0


async def test_a_strap_shows_each_beat_and_its_movement(browser, tmp_path):
    intervals = Stream("rr", None, (Channel("rr", Kind.RR, "ms"),))
    axes = Stream("acc", 50, tuple(Channel(f"acc_{a}", Kind.ACCELERATION, "g") for a in "xyz"))
    async with (
        serving(page_config(tmp_path)) as served,
        visiting(browser, f"{served.url}#live", PHONE) as page,
    ):
        served.vest.sink.begin([intervals, axes])
        numbers = iter(range(10**6))

        def beat():
            n = next(numbers)
            upright = np.tile(np.array([0, 0, 1], np.int32), (40, 1))
            served.vest.sink.emit(
                [Block("rr", n, np.array([[800]], np.int32)), Block("acc", 40 * n, upright)]
            )

        async with every_quarter_second(beat):
            await expect(page.locator(".dot").nth(3)).to_be_visible()
            await expect(page.locator(".rate b")).to_have_text("75")
            await expect(page.locator(".lanes")).to_contain_text(re.compile(r"Movement.*× 0.5 g"))


@pytest.mark.parametrize(("utc", "theme"), [("20:30", "night"), ("05:30", "day")])
async def test_the_page_dims_by_the_bedsides_hour(browser, tmp_path, utc, theme):
    async with serving(page_config(tmp_path)) as served, visiting(browser, served.url) as page:
        await page.clock.set_system_time(f"2025-06-15T{utc}Z")
        await page.reload()
        await expect(page.get_by_role("heading", name="Vest")).to_be_visible()
        await expect(page.locator("html")).to_have_attribute("data-theme", theme)
