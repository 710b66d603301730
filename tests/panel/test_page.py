"""Each part of the page, in a browser."""

import re
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from playwright.sync_api import expect

from browsing import check_margins, plotted, saved_rig, shows, start_at, type_into
from coanda.design.rig.reader import changed, example_text
from support import PAPER, edited, example_design, run_json, write
from virtual import serving, wait_for

pytestmark = pytest.mark.slow

HOSTILE = "<script>window.ran = 1</script>"


def test_numbers_messages_and_files(url, open_page):
    page = open_page(url, drawing=True)

    def places():
        return page.evaluate("[...document.querySelectorAll('button:enabled')].map(b => b.offsetTop).join()")

    before = places()
    for typed, words in (("1,000", "could mean 1000 or 1.000"), ("0x32", "not a number"), ("9000", "out of range")):
        type_into(page, "#reference", f"{typed}\n")
        shows(page, "#message", words)
    assert places().rsplit(",", 1)[0] == before.rsplit(",", 1)[0]  # the last is the message's own
    start_at(page, "50,5")
    wait_for(lambda: plotted(page, "trace", "Reference")[-100:] == pytest.approx([50.5] * 100, abs=0.1))
    assert np.mean(plotted(page, "trace", "Output")[-50:]) == pytest.approx(50.5, abs=4)
    page.click("#tare")
    shows(page, "#message", "A tare needs it stopped. Press Stop")

    type_into(page, "#capture-form [name=seconds]", "0.1")
    downloads = []
    page.on("download", lambda download: downloads.append(download))
    with page.expect_download(lambda _: len(downloads) == 2):
        page.click("#capture-form button")
    for download in downloads:
        download.save_as(download.suggested_filename)
    saved = run_json("inspect", "capture.csv")
    assert (saved["rows"], saved["origin"]["unit"]) == (5000, "Pa")

    page.set_input_files("#file", write(Path("other.toml"), edited(PAPER, ("Piezo-fluidic amplifier at 40", HOSTILE))))
    expect(page.locator("#name")).to_have_text(f"{HOSTILE} lpm")
    assert page.evaluate("window.ran") is None

    page.set_viewport_size({"width": 380, "height": 600})
    page.locator("#capture-form").scroll_into_view_if_needed()
    expect(page.locator("#stop")).to_be_in_viewport(ratio=1)
    page.click("#stop")
    expect(page.locator("#control-now")).to_have_text("0.000 V")


def test_a_tuned_pid_shows_its_gains_and_given_gains_hide_the_limits(page):
    type_into(page, "[name=integral_weight]", "-0,2\n")
    shows(page, "#message", "controller.integral_weight: cannot be -0.2")
    expect(page.locator("#apply")).to_be_disabled()
    page.select_option("[name=method]", "pid")
    check_margins(page, "max_sensitivity", "1.58")
    shows(page, "#margins", r"Worst peak sensitivity1\.591\.58.*kp–-?[\d.]+ V/Vki–\d+.* V/V per s")
    type_into(page, "[name=ki]", "500")
    expect(page.locator("[name=max_sensitivity]")).to_be_hidden()


def test_a_waveform_is_learnt_under_a_trigger(serve_panel, open_page):
    quiet = PAPER[: PAPER.index("[twin]")]
    page = open_page(serve_panel(virtual=write(Path("rig.toml"), quiet)))
    start_at(page, 40)
    page.select_option("[name=trigger]", "rising")
    page.check("[name=learn]")
    type_into(page, "[name=frequency]", "97")
    type_into(page, "[name=amplitude]", "-1\n")
    shows(page, "#message", "^Amplitude: a sine needs its peak")
    type_into(page, "[name=amplitude]", "10\n")
    expect(page.locator("#state")).to_have_text("Following the trigger")
    shows(page, "#waveform-blocks table", r"^Error of the mean period, RMS0\.[012]\d* Pa.*before learning, RMS[5-9]\.")
    page.select_option("#span", "short")
    wait_for(lambda: None not in (demand := plotted(page, "trace", "Reference")) and np.ptp(demand) > 19)

    page.click("#end")
    shows(page, "#waveform-caption", "^Old")
    expect(page.locator("#reference-now")).to_have_text("40.0 Pa")


def test_the_slider_moves_the_flow_that_the_gains_follow(serve_panel, open_page):
    page = open_page(serve_panel(virtual=write(Path("rig.toml"), example_text("scheduled"))))
    shows(page, "#meter", r"Reads (39\.\d|40)")
    assert len(plotted(page, "schedule", "Integral")) == 16
    start_at(page, 20)
    shows(page, "#control-now", r"0\.1[6-8]")
    page.locator("#twin-flow").press("End")
    shows(page, "#schedule-words", "The fallback controller runs")
    shows(page, "#meter", r"Reads 5[6-8]")
    shows(page, "#control-now", r"0\.4")  # the valve has lost 59 % of its gain


@pytest.fixture
def humming_server():
    hum = {"turbulence_rms": 1.0, "tones": [{"frequency_hz": 120.0, "amplitude": 4.0}]}
    with serving(rig=changed(example_design().rig, twin=hum)) as server:
        yield server


def test_a_tone_in_the_spectrum_is_rejected_with_two_presses(humming_server, serve_panel, paper_file, open_page):
    page = open_page(serve_panel(humming_server, paper_file))
    start_at(page, 50)
    buttons = page.locator("#tones button:visible")
    expect(buttons).to_have_text([re.compile(r"Reject 120 Hz \([3-6].*Pa peak\)")])  # and not the carrier
    buttons.click()
    shows(page, "#requirements", r"rejection at 1(19\.9\d*|20).* Hz20 dB.*yes")
    page.click("#apply")
    shows(page, "#message", "Loaded parameters")
    expect(page.locator("#discard")).to_be_disabled()
    (tone,) = tomlkit.parse(saved_rig(page))["controller"]["reject"]
    assert tone["frequency_hz"] == pytest.approx(120, abs=0.05)
    expect(page.locator("#tuning-hint")).to_be_hidden()
