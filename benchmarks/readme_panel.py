"""Takes docs/panel.png, the README's picture of the panel. It needs Chromium."""

import shutil
import subprocess
from pathlib import Path

from common import COANDA, EXAMPLES
from playwright.sync_api import expect, sync_playwright

PULSE = {"frequency": "20", "amplitude": "15", "centre": "35", "duty": "0.3"}

command = [COANDA, "panel", "--virtual", str(EXAMPLES / "scheduled.toml")]
with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as panel, sync_playwright() as playwright:
    try:
        expect.set_options(timeout=240_000)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1280, "height": 720})
        page.goto(panel.stdout.readline().strip())
        expect(page.locator("#start")).to_be_enabled()
        page.fill("#reference", "35")
        page.click("#start")
        expect(page.locator("#state")).to_have_text("Tracking")
        page.select_option("#waveform-form [name=shape]", "pulse")
        page.select_option("#waveform-form [name=trigger]", "rising")
        for name, text in PULSE.items():
            page.fill(f"#waveform-form [name={name}]", text)
        page.click("#play")
        expect(page.locator("#waveform-result")).to_be_visible()
        page.select_option("#span", "medium")
        page.evaluate("scrollTo(0, 0)")
        page.wait_for_timeout(15_000)  # until the spectrum holds only the pulses
        page.screenshot(path=Path(__file__).parent.parent / "docs" / "panel.png")
    finally:
        panel.terminate()
