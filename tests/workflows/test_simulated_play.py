"""`simulate --play`, against what a virtual board gives."""

import re
from pathlib import Path

import pytest

from coanda import workflows
from coanda.host import Board
from coanda.sim.virtual.board import SquareWave
from coanda.workflows.board.playback import read_waveform
from support import read_capture, robust, run, run_json, tables_for, write, write_rig
from virtual import holding, serving

pytestmark = pytest.mark.slow

PULSE = ("--pulse", 61, "--duty", 0.3, "--amplitude", 10, "--offset", 40, "--seconds", 0.1)


@pytest.mark.parametrize("trigger", [(), ("--trigger", "rising", "--delay", 0.001)])
def test_it_gives_the_figures_of_a_board(paper_file, trigger):
    with serving(ideal=True) as server, Board(server.url) as board:
        server.board.trigger = SquareWave(50)
        holding(board)
        measured = run_json("play", *PULSE, *trigger, "--port", server.url)
    edges = ("--trigger-hz", 50) if trigger else ()
    simulated = run_json("simulate", paper_file, "--play", *PULSE, *trigger, *edges, "--ideal", "--capture", "c.csv")
    assert simulated.keys() == measured.keys()
    for key in ("error_rms", "gain", "phase_deg"):
        assert simulated[key] == pytest.approx(measured[key], rel=0.01)
    assert set(read_capture("c.csv")["reference"]) == {30, 50}
    assert "Simulated on the float engine" in Path(simulated["report"]).read_text()


def test_a_piezo_stage_learns_a_triangle_and_a_saved_period_knows_its_loop(paper_file):
    plant = {"continuous": {"numerator": [2.025e7], "denominator": [1, 48.63, 1.042e7]}, "delay_samples": 1}
    rig = write_rig(tables_for(plant, 50e3, **robust(1.6, 10)))
    found = workflows.simulate(rig, play=True, triangle=20, amplitude=1, learn=2, seconds=0.1, save="s.csv")
    assert found.error_rms < found.learning_rms[0] / 20
    assert "in V, and the board's unit is Pa" in run("simulate", paper_file, "--play", "s.csv").stderr


def test_a_carrier_that_is_a_harmonic_of_the_demand_is_named(paper_file):
    on, off = (
        workflows.simulate(paper_file, play=True, sine=hz, amplitude=1, offset=40, seconds=0.8) for hz in (50, 49.7)
    )
    pickup = float(re.search(r"carrier's 2750 Hz .* It is ([\d.]+) Pa", on.warnings[0])[1])
    assert (pickup**2, off.warnings) == (pytest.approx(on.error_rms**2 - off.error_rms**2, rel=0.2), [])


@pytest.mark.parametrize("name", ["learnt_feed", "Learnt Feed", "LearntFeed", "learnt feed (Pa)"])
def test_the_learnt_column_is_found_however_a_spreadsheet_spells_it(name):
    file = write(Path("w.csv"), f"time_s,reference,{name}\n0,40,43\n0.004,50,53\n0.01,40,43\n")
    assert read_waveform(file).period.correction == pytest.approx(3)


def test_a_virtual_board_feeds_its_trigger_pin(paper_file):
    with workflows.virtual_board(paper_file, trigger_hz=0.25) as server, server.lock:
        assert [level for _, level in server.board.trigger(server.board.probes.seconds + 4)] in ([0, 1], [1, 0])
    assert run("virtual-board", paper_file, "--trigger-hz", 0).exit_code == 2


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (PULSE, "Add --play"),
        (("--play",), "one thing to play"),
        (("--play", *PULSE[:-2], "--forever"), "must end"),
        (("--play", *PULSE[:-1], 1e5), "800 s at most"),
        (("--play", *PULSE, "--scenario", "windup"), "--scenario"),
        (("--play", *PULSE, "--trigger-hz", 50), "needs --trigger"),
        (("--play", *PULSE, "--trigger", "rising", "--trigger-hz", 5000), "far too fast"),
        (("--play", *PULSE, "--trigger", "rising", "--delay", 1), "before the next edge"),
    ],
)
def test_bad_flags_are_named(paper_file, flags, words):
    refused = run("simulate", paper_file, *flags)
    assert (refused.exit_code, words in refused.stderr) == (2, True)
