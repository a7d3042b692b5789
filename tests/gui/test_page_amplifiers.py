"""The page on an amplifier that is read through its acquisition program."""

import os
import signal
from pathlib import Path

import pytest
from playwright.sync_api import expect

from gui import browser
from gui.browser import confirm, press, turn_to
from spikematch.rig.programs import PROGRAMS

pytestmark = [pytest.mark.live, pytest.mark.timeout(600)]


def child_that(parent, word):
    for task in Path(f"/proc/{parent}/task").iterdir():
        for pid in (task / "children").read_text().split():
            if word in Path(f"/proc/{pid}/cmdline").read_text().split("\0"):
                return int(pid)
    raise AssertionError(f"no child runs {word}")


def test_the_demo_names_its_amplifier_its_delay_and_its_loss(tool):
    tool("chromium")
    delay = f"{PROGRAMS['open-ephys'].block_samples / 30:.1f} ms"
    options = "--demo", "--trouble", "none", "--amplifier", "open-ephys"
    with browser.serving(*options) as server, browser.chromium() as chromium:
        page = browser.open_page(chromium, server.address)
        expect(page.locator("#figures")).to_contain_text(f"Open Ephys, {delay} delay")
        expect(page.locator("#figures")).to_contain_text("30 kHz")
        press(page, "Arm…")
        expect(page.get_by_role("dialog")).to_contain_text(f"holds samples for about {delay}")
        confirm(page, "Arm")
        expect(page.locator("#state strong")).to_have_text("ARMED")
        turn_to(page, "Signals")
        browser.until(page, lambda: int(page.locator("[data-frames]").get_attribute("data-frames")))
        os.kill(child_that(server.pid, "simulate"), signal.SIGKILL)
        expect(page.locator("#alarm")).to_contain_text("Last from the amplifier: open-ephys: ")
        expect(page.locator("#state strong")).to_have_text("FAULT")
        assert not page.errors
