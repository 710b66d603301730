"""The page shows the server's state, whatever is pressed, in whichever tab, and however late the answers come."""

import threading

import pytest
from playwright.sync_api import expect

from browsing import (
    begin_a_long_step_test,
    check_margins,
    load,
    plotted,
    plug_in,
    saved_rig,
    shows,
    start_at,
    state_of,
    type_into,
    unplug,
)
from coanda.panel import tuning
from support import PAPER, edited
from virtual import serving

pytestmark = pytest.mark.slow


def test_start_and_resume_take_the_reference_that_was_typed(page):
    type_into(page, "#reference", "5 0")
    page.click("#start")
    shows(page, "#message", "5 0 is not a number")
    expect(page.locator("#state")).to_have_text("Stopped")
    start_at(page, 50)
    expect(page.locator("#reference-now")).to_have_text("50.0 Pa")
    page.click("#hold")
    expect(page.locator("#start")).to_have_text("Resume")
    start_at(page, 30)
    shows(page, "#output-now", r"^(29|30)\.\d Pa")
    expect(page.locator("#reference")).to_have_value("30")


def test_hold_load_or_set_ends_a_step_test(page, url):
    def has_ended(cause, reference):
        shows(page, "#step-note", rf"ended by {cause}\. It had finished \d+ of 2000 runs")
        expect(page.locator("#reference-now")).to_have_text(f"{reference}.0 Pa")
        assert state_of(url)["step_test"] is None

    start_at(page, 30)
    begin_a_long_step_test(page)
    expect(page.locator("#reference")).to_have_value("30")
    page.click("#hold")
    has_ended("a hold", 30)
    page.click("#start")
    expect(page.locator("#state")).to_have_text("Tracking")

    begin_a_long_step_test(page)
    type_into(page, "#reference", "45\n")
    has_ended("a new reference", 45)

    check_margins(page, "effort_weight", "4e6")
    begin_a_long_step_test(page)
    page.click("#apply")
    has_ended("a load", 45)
    shows(page, "#step-caption", "Old: another controller has been loaded since")


def test_save_rig_has_the_edits_and_every_comment(page):
    check_margins(page, "effort_weight", "2,5e6")
    assert saved_rig(page) == edited(PAPER, ("effort_weight = 1e6", "effort_weight = 2500000"))
    shows(page, "#message", "with your edits, which are not in the board yet.$")
    type_into(page, "[name=feedforward]", "0.7")
    expect(page.locator("#apply")).to_be_disabled()
    assert "feedforward = 0.7 " in saved_rig(page)
    shows(page, "#message", "margins have not been checked")
    page.click("#discard")
    expect(page.locator("#discard")).to_be_disabled()
    assert saved_rig(page) == PAPER


@pytest.fixture
def quiet_server():
    """With no noise, so that no tone need be repeated."""
    with serving(ideal=True) as server:
        yield server


def test_measured_margins_grow_old_with_a_load_or_a_lost_board(quiet_server, serve_panel, paper_file, open_page):
    page = open_page(serve_panel(quiet_server, paper_file))
    page.click("#measure-loop")
    shows(page, "#message", "The loop is stopped.* Press Start first")
    start_at(page, 50)
    page.click("#measure-loop")
    shows(page, "#loop-blocks .verdict", "The promise holds")
    shows(page, "#loop-blocks", r"Measured1[123]\.\d\d dB")
    assert all(plotted(page, "loop-blocks", name) for name in ("Designed", "Measured"))

    load(page, "effort_weight", "4e6")
    shows(page, "#loop-caption", "^Old: another controller has been loaded since")
    expect(page.locator("body")).not_to_contain_text("The promise holds")
    unplug(quiet_server)
    shows(page, "#loop-caption", "^Old: the board has been lost since")
    plug_in(quiet_server)
    expect(page.locator("#state")).to_have_text("Tracking")
    shows(page, "#loop-caption", "^Old: the board has been lost since")


def test_a_second_tab_follows_a_load_and_does_not_undo_it(page, url, open_page):
    second = open_page(url)
    type_into(second, "[name=feedforward]", "0.6")
    load(page, "effort_weight", "4e6")
    expect(second.locator("[name=effort_weight]")).to_have_value("4000000")
    expect(second.locator("[name=feedforward]")).to_have_value("0.6")
    load(second, "feedforward", "0.6")
    expect(page.locator("[name=feedforward]")).to_have_value("0.6")
    expect(page.locator("[name=effort_weight]")).to_have_value("4000000")
    expect(page.locator("#tuning-hint")).to_be_hidden()


def test_edits_survive_a_slow_poll_and_a_lost_board(page, server):
    typed, held = {"#reference": "42", "[name=effort_weight]": "3e", "#step-form [name=to]": "7"}, []
    for selector, text in typed.items():
        type_into(page, selector, text)
    page.route("**/api/state*", held.append, times=1)
    shows(page, "#problem", "slow to answer")
    expect(page.locator("#output-now")).to_have_text("–")
    while not held:
        page.wait_for_timeout(10)
    held[0].continue_()
    expect(page.locator("#state")).to_have_text("Stopped")
    unplug(server)
    expect(page.locator("#state")).to_have_text("No board")
    assert plotted(page, "trace", "Output") is None
    plug_in(server)
    expect(page.locator("#state")).to_have_text("Stopped")
    page.click("#propose")
    shows(page, "#message", "3e is not a number")
    for selector, text in typed.items():
        expect(page.locator(selector)).to_have_value(text)


def test_a_link_that_drops_in_a_step_test_is_owned_up_to_and_a_stop_is_kept(page, server):
    start_at(page, 30)
    begin_a_long_step_test(page)
    unplug(server)
    shows(page, "#alerts", "reference was not put back to 30.* Pa. The loop runs on at 10 or 60 Pa")
    page.click("#stop")
    shows(page, "#alerts", "Stop did not reach the board, so the loop may still be running")
    page.reload()
    shows(page, "#alerts", "Stop did not reach the board.*not put back")
    plug_in(server)
    expect(page.locator("#state")).to_have_text("Stopped")
    expect(page.locator("#alerts")).not_to_contain_text("Stop did not reach")
    type_into(page, "#reference", "30\n")
    expect(page.locator("#alerts")).to_be_empty()


def test_a_long_design_shows_its_progress_and_a_second_press_loses_nothing(page, monkeypatch):
    prepare, may_end, designs = tuning.prepare, threading.Event(), []

    def slowly(rig, progress):
        designs.append(rig)
        progress("Searching", 0.5)
        may_end.wait()
        return prepare(rig)

    monkeypatch.setattr(tuning, "prepare", slowly)
    try:
        page.clock.install()
        type_into(page, "[name=effort_weight]", "4e6\n")
        shows(page, "#design-progress", "Searching")
        page.clock.fast_forward(60_000)
        page.press("[name=effort_weight]", "Enter")
        page.click("#propose", force=True)
        page.reload()
        expect(page.locator("#design-progress")).to_be_visible()
        expect(page.locator("#propose")).to_be_disabled()
    finally:
        may_end.set()
    expect(page.locator("#apply")).to_be_enabled()
    expect(page.locator("#design-progress")).to_be_hidden()
    expect(page.locator("[name=effort_weight]")).to_have_value("4000000")
    assert len(designs) == 1


def test_a_step_test_outlasts_a_reload_and_so_does_its_result(page):
    start_at(page, 30)
    begin_a_long_step_test(page)
    page.reload()
    shows(page, "#step-progress", "of 2000")
    page.click("#stop")
    shows(page, "#step-note", r"stopped by a stop command.* of 2000 runs")
    result = [page.inner_text(part) for part in ("#step-blocks p", "#step-blocks table")]
    assert result[0].startswith("Mean of")
    page.reload()
    for part, text in zip(("#step-blocks p", "#step-blocks table"), result, strict=True):
        expect(page.locator(part)).to_have_text(text, use_inner_text=True)
    assert plotted(page, "step-blocks", "Mean output")[-1] == pytest.approx(60, abs=12)
