"""The page on an amplifier that is read through its acquisition program."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from playwright.sync_api import expect

from gui import browser
from gui.browser import confirm, press, turn_to
from spikematch.cli.gui import _app_state

pytestmark = [pytest.mark.live, pytest.mark.timeout(600)]


def child_that(parent, word):
    for task in Path(f"/proc/{parent}/task").iterdir():
        for pid in (task / "children").read_text().split():
            if word in Path(f"/proc/{pid}/cmdline").read_text().split("\0"):
                return int(pid)
    raise AssertionError(f"no child runs {word}")


def test_the_demo_names_its_amplifier_its_delay_and_its_loss(tool):
    tool("chromium")
    options = "--demo", "--trouble", "none", "--amplifier", "open-ephys"
    with browser.serving(*options) as server, browser.chromium() as chromium:
        page = browser.open_page(chromium, server.address)
        expect(page.locator("#figures")).to_contain_text("Open Ephys, 9 ms delay")
        expect(page.locator("#figures")).to_contain_text("30 kHz")
        press(page, "Arm…")
        expect(page.get_by_role("dialog")).to_contain_text("holds samples for about 9 ms")
        confirm(page, "Arm")
        expect(page.locator("#state strong")).to_have_text("ARMED")
        turn_to(page, "Signals")
        browser.until(page, lambda: int(page.locator("[data-frames]").get_attribute("data-frames")))
        os.kill(child_that(server.pid, "simulate"), signal.SIGKILL)
        expect(page.locator("#alarm")).to_contain_text("Last from the amplifier: open-ephys: ")
        expect(page.locator("#state strong")).to_have_text("FAULT")
        assert not page.errors


def test_it_learns_from_the_amplifier_and_names_it_to_its_runs(tmp_path):
    (settings := tmp_path / "rig.yaml").write_text("scheduler: default\nwait: block\n")
    command = [sys.executable, "-m", "spikematch", "simulate", "--amplifier=open-ephys"]
    command += ["--to", "127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as rig:
        try:
            amplifier = f"open-ephys:127.0.0.1:{rig.stderr.readline().split(':')[1]}"
            given = {"run": [settings], "graph": [], "decode": [], "listen": None}
            state = _app_state(given | {"folder": [tmp_path]}, amplifier)
            state.workbench.learn(8)
        finally:
            rig.kill()
    units = yaml.safe_load(state.workbench.calls["units-file"]())
    assert round(units["rate_hz"]) == 30_000
    [recipe] = state.launcher.recipes.values()
    assert recipe.arguments[-1] == f"--amplifier={amplifier}"
