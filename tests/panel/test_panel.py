import json
import re
import shutil
import signal
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from subprocess import PIPE

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from coanda.design import read_rig
from coanda.sim.virtual.server import BoardServer, listen_on_loopback
from support import PAPER, edited, run_json, soak, spawn, write
from virtual import make_board, pass_time, port_number, serving_live, wait_for

pytestmark = pytest.mark.live

HOSTILE = "<script>window.ran = 1</script>"


@contextmanager
def panel(*arguments, **options):
    with spawn("panel", *arguments, **options) as process:
        try:
            yield process.stdout.readline().strip(), process
        finally:
            process.terminate()


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")

    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]
        opened = playwright.chromium.launch(executable_path=chromium, args=quiet).new_page(
            viewport={"width": 1280, "height": 900}
        )
        errors = []
        opened.on("pageerror", errors.append)
        opened.on(
            "request",
            lambda request: re.match(r"(blob:)?http://127\.0\.0\.1|data:", request.url) or errors.append(request.url),
        )
        yield opened
        assert errors == []


def plotted(page, name):
    return page.evaluate("name => document.getElementById('trace').data.find(t => t.name === name)?.y", name)


def test_run_the_loop_then_lose_the_board_and_get_it_back(page):
    first = BoardServer(make_board(quick=True))
    with panel("--port", first.url) as (url, process):
        with first:
            page.goto(url)
            expect(page.locator("#state")).to_have_text("Stopped")
            page.click("#start")
            page.fill("#reference", "50")
            page.press("#reference", "Enter")
            expect(page.locator("#state")).to_have_text("Tracking")
            expect(page.locator("#output-now")).to_have_text(re.compile(r"^(49|50)\.\d Pa$"))
            # The readout is newer than the plot, so the step may not have left the plot's last points yet.
            wait_for(lambda: plotted(page, "Reference")[-100:] == pytest.approx([50] * 100, abs=0.1))
            assert np.mean(plotted(page, "Output")[-20:]) == pytest.approx(50, abs=4)

            for typed, words in (
                ("1,000", "could mean 1000 or 1.000"),
                ("5 0", "not a number"),
                ("0x32", "not a number"),
            ):
                page.fill("#reference", typed)
                page.press("#reference", "Enter")
                expect(page.locator("#message")).to_contain_text(words)
            page.fill("#reference", "")
            page.locator("#reference").press_sequentially("50,5\n")
            expect(page.locator("#reference-now")).to_have_text("50.5 Pa")

            page.fill("#reference", "9000")
            page.press("#reference", "Enter")
            expect(page.locator("#message")).to_contain_text("out of range")

            page.set_viewport_size({"width": 380, "height": 600})
            page.locator("#capture-form").scroll_into_view_if_needed()
            expect(page.locator("#stop")).to_be_in_viewport(ratio=1)
            page.click("#stop")
            expect(page.locator("#state")).to_have_text("Stopped")
            expect(page.locator("#control-now")).to_have_text("0.000 V")

        expect(page.locator("#state")).to_have_text("No board")
        expect(page.locator("#problem")).to_be_visible()
        expect(page.locator("#output-now")).to_have_text("–")
        assert plotted(page, "Output") is None

        with BoardServer(make_board(quick=True), listen_on_loopback(port_number(first))):
            expect(page.locator("#state")).to_have_text("Stopped")
            process.send_signal(signal.SIGINT)
            expect(page.locator("#problem")).to_contain_text("server is not answering")


def test_tune_step_test_and_save_on_a_virtual_board(page, paper_file):
    with panel("--virtual", paper_file) as (url, _):
        page.goto(url)
        expect(page.locator("#name")).to_have_text("Piezo-fluidic amplifier at 40 lpm")
        page.click("#start")

        page.fill("[name=integral_weight]", "-0,2")
        page.click("#propose")
        expect(page.locator("#message")).to_contain_text("controller.integral_weight: cannot be -0.2")
        expect(page.locator("#apply")).to_be_disabled()
        page.select_option("[name=method]", "robust")
        page.click("#propose")
        expect(page.locator("#apply")).to_be_enabled()
        expect(page.locator("#margins")).to_contain_text(re.compile(r"Worst sensitivity1\.591\.6"))
        page.click("#apply")
        expect(page.locator("#message")).to_contain_text("Loaded parameters")

        page.fill("#step-form [name=to]", "60")
        page.fill("#step-form [name=runs]", "8")
        page.click("#step-form button")
        expect(page.locator("#step-figures")).to_contain_text(re.compile(r"Mean of 8 runs.*rise (1\.[6-9]|2)"))

        page.fill("#capture-form [name=seconds]", "0.1")
        downloads = []
        page.on("download", lambda download: downloads.append(download))
        for button, count in (("#capture-form button", 2), ("#save-rig", 3)):
            with page.expect_download(lambda _, count=count: len(downloads) == count):
                page.click(button)
        for download in downloads:
            download.save_as(download.suggested_filename)
        saved = run_json("inspect", "capture.csv")
        assert (saved["rows"], saved["origin"]["unit"]) == (5000, "Pa")
        assert read_rig("rig.toml").controller.method == "robust"

        hostile = edited(PAPER, ("Piezo-fluidic amplifier at 40 lpm", HOSTILE))
        page.set_input_files("#file", write(Path("other.toml"), hostile))
        expect(page.locator("#name")).to_have_text(HOSTILE)
        assert page.evaluate("window.ran") is None


def test_a_step_test_shows_its_progress_and_keeps_its_runs_when_stopped(page, live_server):
    with panel("--port", live_server.url) as (url, _):
        page.goto(url)
        page.click("#start")
        expect(page.locator("#state")).not_to_have_text("Stopped")
        page.fill("#step-form [name=to]", "60")
        page.fill("#step-form [name=runs]", "400")
        page.click("#step-form button")
        expect(page.locator("#step-progress")).to_have_text(re.compile(r"Run ([3-9]|\d\d+) of 400"))
        assert not run_json("stop", "--port", live_server.url)["running"]
        expect(page.locator("#message")).to_contain_text(re.compile(r"stopped by a stop command.* of 400 runs"))
        expect(page.locator("#step-figures")).to_contain_text(re.compile(r"Mean of \d+ runs"))
        expect(page.locator("#step-progress")).to_be_hidden()
        assert run_json("status", "--port", live_server.url)["reference"] == 0


def test_hold_then_measure_the_loop_over_its_design(page, paper_file):
    """With no noise, so that no tone need be repeated."""
    with serving_live(ideal=True) as server, panel("--port", server.url, "--rig", paper_file) as (url, _):
        page.goto(url)
        page.click("#measure-loop")
        expect(page.locator("#message")).to_contain_text("The loop is stopped")
        page.click("#start")
        page.fill("#reference", "50")
        page.press("#reference", "Enter")
        expect(page.locator("#state")).to_have_text("Tracking")
        page.click("#hold")
        expect(page.locator("#state")).to_contain_text("Holding")
        page.get_by_text("Resume").click()
        expect(page.locator("#state")).to_have_text("Tracking")

        page.click("#measure-loop")
        expect(page.locator("#loop-progress")).to_contain_text("Sweeping")
        expect(page.locator("#verdict")).to_contain_text("The promise holds", timeout=300_000)
        expect(page.locator("#loop-margins")).to_contain_text(re.compile(r"Measured1[123]\.\d\d dB"))
        assert page.evaluate("document.getElementById('bode').data.map(t => t.name)")[::2] == ["Designed", "Measured"]
        expect(page.locator("#loop-progress")).to_be_hidden()


def ask_panel(url, route, method="POST", body=None, **headers):
    sent = json.dumps(body or {}).encode() if method == "POST" else None
    try:
        request = urllib.request.Request(url + route, sent, headers, method=method)
        return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
    except urllib.error.HTTPError as refusal:
        return refusal


@pytest.mark.parametrize("number", [signal.SIGINT, soak(signal.SIGHUP)], ids=lambda number: number.name)
def test_quitting_during_a_step_test_puts_the_reference_back_and_delivers_a_capture(live_server, number):
    with panel("--port", live_server.url, stderr=PIPE) as (url, process), ThreadPoolExecutor() as pool:
        ask = partial(ask_panel, url)
        wait_for(lambda: json.load(ask("api/state", "GET"))["live"])
        ask("api/start")
        ask("api/reference", body={"reference": 30})
        capture = pool.submit(lambda: ask("api/capture", body={"seconds": 60, "format": "csv"}).read())
        steps = pool.submit(ask, "api/step", body={"from": 10, "to": 60, "seconds": 5, "runs": 10})
        wait_for(lambda: json.load(ask("api/state", "GET"))["status"]["reference"] < 11)
        pass_time(live_server, 0.1)
        while process.poll() is None:
            process.send_signal(number)
            time.sleep(0.02)
        assert (process.returncode, process.stderr.read()) == (0, "")
    assert "panel is closing" in json.load(steps.result())["error"]
    assert capture.result().count(b"\n") > 2500
    now = run_json("status", "--port", live_server.url)
    assert (now["running"], now["reference"]) == (True, pytest.approx(30, abs=0.02))


def test_other_sites_are_refused(live_server):
    with panel("--port", live_server.url) as (url, _):
        ask = partial(ask_panel, url)
        wait_for(lambda: json.load(ask("api/state", "GET"))["live"])
        port = url.split(":")[2].strip("/")
        for headers in (
            {"Origin": "http://elsewhere.example"},
            {"Origin": "null"},
            {"Origin": f"http://127.0.0.1:{int(port) + 1}"},
            {"Host": f"elsewhere.example:{port}", "Origin": f"http://elsewhere.example:{port}"},
            {"Sec-Fetch-Site": "cross-site"},
        ):
            assert ask("api/start", **headers).status == ask("api/state", "GET", **headers).status == 403
        assert ask("api/start", "GET").status != 200
        assert not json.load(ask("api/state", "GET"))["status"]["running"]
        assert "frame-ancestors 'none'" in ask("", "GET").headers["Content-Security-Policy"]
        assert ask("api/reference").status == 400
        assert ask("api/start", Origin=url.rstrip("/")).status == 200
