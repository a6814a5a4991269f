"""The review page in Chromium, served by the real command."""

import re
import zipfile

import pytest
import wfdb
from playwright.async_api import expect

from tests.gateway.report.test_document import pages_of
from tests.support.browser import DOWNLOAD_PATIENCE_MS, chromium, visiting
from tests.support.recordings import shared
from tests.support.review import RATE_HZ, known_record, reviewing

TABLET = {"width": 820, "height": 1180}


async def downloaded(page, label, folder):
    await page.get_by_role("tab", name="Report").click()
    await page.get_by_label("File").select_option(label=label)
    async with page.expect_download(timeout=DOWNLOAD_PATIENCE_MS) as waiting:
        await page.get_by_role("button", name="Download").click()
    download = await waiting.value
    await download.save_as(path := folder / download.suggested_filename)
    return path


async def annotations(page, folder):
    with zipfile.ZipFile(await downloaded(page, "Signals and beats (WFDB)", folder)) as archive:
        archive.extractall(folder)
        return wfdb.rdann(str(folder / archive.namelist()[0].rpartition(".")[0]), "atr")


async def test_a_group_and_an_episode_are_corrected_for_good_and_can_be_undone(tmp_path):
    record = shared("data/mitdb/208.hea")
    # Its heart has no fault but the ectopic beats, so an episode of this rule is a false one.
    (config := tmp_path / "rule.toml").write_text(
        '[[rule]]\nname = "false_alarm"\nwhen = { heart_rate_bpm = { above = 120 } }\n'
    )
    async with chromium() as browser:
        async with (
            reviewing(record, tmp_path, "--config", config) as url,
            visiting(browser, url) as page,
        ):
            before = await annotations(page, tmp_path)
            await page.get_by_role("tab", name="Shapes").click()
            group = page.locator(".shape.ventricular").first
            count = int((await group.get_attribute("aria-label")).split()[0])
            await group.get_by_label("Label the group supraventricular").click()
            left = before.symbol.count("V") - count
            await expect(page.locator(".figures")).to_contain_text(f"V {left:,} ")
            assert count > 500

            await page.get_by_role("tab", name="Episodes").click()
            episode = page.get_by_role("listitem").filter(has_text="False alarm").first
            await episode.get_by_label("Dismiss").click()
            await expect(episode).to_contain_text("dismissed")

        async with reviewing(record, tmp_path) as url, visiting(browser, url) as page:
            after = await annotations(page, tmp_path)
            assert after.symbol.count("V") == left
            assert after.aux_note.count("false_alarm") == before.aux_note.count("false_alarm") - 1
            assert list(tmp_path.glob("*-corrected.zip"))
            await page.get_by_label("Conclusion").fill("Frequent ectopic beats.")
            await page.get_by_label("Reviewer's name").fill("A. Reader")
            await page.get_by_role("button", name="Conclude").click()
            await expect(page.get_by_text("Concluded by A. Reader")).to_be_visible()
            text = " ".join(pages_of(await downloaded(page, "Report (PDF)", tmp_path)))
            for words in (
                f"Ventricular ectopic beats {left:,} (",
                "Dismissed: false alarm",
                "Reviewed by A. Reader",
                "Frequent ectopic beats.",
            ):
                assert words in text

            for words in ("Review concluded", "Dismissed: false alarm", "beats relabelled"):
                await page.keyboard.press("z")
                await expect(page.get_by_text(re.compile(f"Undone: .*{words}"))).to_be_visible()
            restored = await annotations(page, tmp_path)
            assert (restored.symbol, restored.aux_note) == (before.symbol, before.aux_note)


async def test_calipers_keys_and_touch_on_a_known_recording(tmp_path):
    async with (
        reviewing(known_record(tmp_path), tmp_path) as url,
        chromium() as browser,
        visiting(browser, url, TABLET, has_touch=True) as page,
    ):
        strip, reading = page.locator(".tracing"), page.get_by_label("Reading")
        clock = page.get_by_label("Go to a time")
        touch = await page.context.new_cdp_session(page)

        async def go_to(text, left_s):
            await clock.fill(text)
            await clock.press("Enter")
            await page.wait_for_function(
                "(s) => Math.abs(document.querySelector('.tracing').dataset.left - s) < 3",
                arg=left_s,
            )

        async def point(time_s, px_per_s=100):
            box, left_s = await strip.bounding_box(), float(await strip.get_attribute("data-left"))
            return {"x": box["x"] + (time_s - left_s) * px_per_s, "y": box["y"] + 120}

        async def slide(*fingers):
            for kind, points in zip(
                ("touchStart", "touchMove"), zip(*fingers, strict=True), strict=True
            ):
                await touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
            await touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

        async def reads_ms(expected_ms):
            await expect(reading).to_contain_text("Calipers")
            text = (await reading.inner_text()).replace(",", "")
            shown_ms = float(re.search(r"([\d.]+)\sms", text)[1])
            assert shown_ms == pytest.approx(expected_ms, abs=1000 / RATE_HZ)

        await go_to("0:40", 38)
        await page.get_by_role("button", name="Calipers", exact=True).tap()
        await slide((await point(40.03), await point(42.37)))  # a finger misses the R peaks
        await reads_ms(2400)
        await page.get_by_label("Paper speed").select_option("200 mm/s")
        await page.keyboard.press("Escape")
        await go_to("0:40", 40)
        await slide((await point(39.955, 800), await point(40.35, 800)))  # from Q to the end of T
        await reads_ms(395)
        await page.get_by_role("button", name="Calipers", exact=True).click()
        for _ in range(3):
            await slide(
                ({"x": 200, "y": (y := (await point(40))["y"])}, {"x": 350, "y": y}),
                ({"x": 600, "y": y}, {"x": 450, "y": y}),
            )
        await expect(page.get_by_label("Paper speed")).not_to_have_value("200 mm/s")
        await page.get_by_label("Paper speed").select_option("25 mm/s")

        await go_to("0:50", 48)
        await slide((await point(53), await point(49)))
        await page.wait_for_function("() => document.querySelector('.tracing').dataset.left > 51")

        # Typed ahead of the answers: the next ectopic beat, the one after it, and a label.
        for key in ("x", "ArrowRight", "s"):
            await page.keyboard.press(key)
        await expect(page.locator(".figures")).to_contain_text("V 5 (1.2 %) · S 1 ")
        await expect(clock).to_have_value("0:01:01")
        await page.keyboard.press("e")
        await expect(reading).to_contain_text("Pause, 3.6")
        await expect(strip).to_have_attribute("data-left", re.compile(r"^19\d"))
        await page.touchscreen.tap(**await point(202))
        await page.get_by_role("button", name="Add beat").tap()
        await expect(reading).to_contain_text("Normal beat")
        await page.get_by_label("Dismiss the episode").tap()
        await expect(page.get_by_role("listitem")).to_contain_text("dismissed")

        # Three normal beats, from the first one's peak to the last one's, become a run.
        for text, key in (("0:08", "["), ("0:09.6", "]")):
            await clock.fill(text)
            await clock.press("Enter")
            await page.keyboard.press(key)
        await page.keyboard.press("v")
        await expect(page.locator(".figures")).to_contain_text("V 8 ")
        await go_to("3:00", 178)
        for sought, time in (("V or S run", "0:00:0[78]"), ("Lowest rate", "0:03:2.")):
            await page.get_by_label("Step to").select_option(label=sought)
            await page.get_by_label("Previous", exact=True).tap()
            await expect(clock).to_have_value(re.compile(time))
        assert await page.evaluate("document.documentElement.scrollWidth") <= TABLET["width"]
