"""Debian's Chromium, driven by Playwright."""

import asyncio
import shutil
from contextlib import asynccontextmanager

import pytest
from playwright.async_api import async_playwright, expect

PATIENCE_MS = 60_000
DOWNLOAD_PATIENCE_MS = 240_000  # it is made at a low priority, so a busy machine comes first
PHONE, DESKTOP = {"width": 360, "height": 740}, {"width": 1200, "height": 800}
COUNT_BEEPS = """window.beeps = [];
const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function (at) {
  beeps.push(this.frequency.value);
  start.call(this, at);
};"""
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


async def eventually(look, holds):
    async with asyncio.timeout(PATIENCE_MS / 1000):
        while not holds(seen := await look()):
            await asyncio.sleep(0.25)
    return seen


@asynccontextmanager
async def chromium():
    # The same engine without its window, which opens a page in a quarter of the time.
    if not (path := shutil.which("chromium-headless-shell") or shutil.which("chromium")):
        pytest.skip("chromium is not on PATH; on Debian: apt-get install chromium")
    expect.set_options(timeout=PATIENCE_MS)
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=path, args=_FLAGS)
        try:
            yield browser
        finally:
            await browser.close()


@asynccontextmanager
async def visiting(browser, url, viewport=DESKTOP, script=None, **options):
    """A page that must end with no exception, no breach of its policy and no outside request."""
    faults = []
    origin = "/".join(url.split("/")[:3])
    async with await browser.new_context(viewport=viewport, **options) as context:
        context.set_default_timeout(PATIENCE_MS)
        if script:
            await context.add_init_script(script)
        page = await context.new_page()
        page.on("pageerror", lambda error: faults.append(error.stack or error.message))
        page.on("console", lambda m: "Content Security Policy" in m.text and faults.append(m.text))
        page.on("request", lambda r: origin not in r.url and faults.append(r.url))
        await page.goto(url)
        yield page
    assert not faults
