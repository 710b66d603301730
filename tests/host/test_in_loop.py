"""Measuring a running loop, on virtual boards whose rigs differ from what is loaded."""

import json
from pathlib import Path

import numpy as np
import pytest

from coanda import workflows
from coanda.design import design_controller, read_rig
from coanda.design.controller.analysis import margins
from coanda.design.plant.model import plant_of
from coanda.design.recordings import read_recording
from coanda.design.rig.reader import changed, rig_from
from coanda.host import Board, CheckError, InputError, UnavailableError
from support import (
    example_design,
    example_parameters,
    parameters_of,
    robust,
    run,
    run_json,
    soak,
    stronger_and_later,
    tables_for,
    write_rig,
)
from virtual import holding, pass_time, serving

pytestmark = pytest.mark.slow
PAPER = example_design().rig
QUICK = ("--seconds", 0.1)


def assert_true_margins(found, design, truth):
    true = margins(plant_of(truth), design.law.feedback, truth.sample_rate_hz)
    assert found["margins"]["gain_db"] == pytest.approx(true.gain_db, abs=1)
    assert found["margins"]["phase_deg"] == pytest.approx(true.phase_deg, abs=3)
    assert found["margins"]["peak_sensitivity"] == pytest.approx(true.peak_sensitivity, abs=0.1)
    assert found["margins"]["crossover_hz"] == pytest.approx(true.crossover_hz, rel=0.07)


@pytest.mark.parametrize(("truth", "holds"), [soak(PAPER, True), (stronger_and_later(), False)])
def test_the_margins_are_the_true_ones_and_the_verdict_follows(paper_file, truth, holds):
    with serving(rig=truth) as server, Board(server.url) as board:
        holding(board)
        board.clear_flags()
        result = run("measure", "loop", "loop.csv", "--rig", paper_file, "--port", server.url, "--json")
        found = json.loads(result.stdout)
        assert result.exit_code == (not holds)
        pass_time(server, 0.55)  # past the watchdog
        now = board.status()
    assert_true_margins(found, example_design(), truth)
    assert 0 < found["uncertainty"]["gain_db"] < 0.5
    assert 0 < found["uncertainty"]["phase_deg"] < 1.5
    assert (found["promise_holds"], "does not hold" in found["verdict"], found["warnings"]) == (holds, not holds, [])
    assert (now.running, now.exciting, now.saturations, now.faults) == (True, False, [], [])
    report = Path(found["report"]).read_text()
    assert (found["verdict"].split(":")[0] in report, "Nyquist" in report) == (True, True)
    assert (read_recording("loop.csv").kind, read_recording("loop.csv").rows) == ("frequency", found["tones"])


@pytest.mark.parametrize("rate_hz", [125e3, soak(200e3)])
def test_above_the_links_rate(rate_hz):
    lag = {"continuous": {"numerator": [2e7], "denominator": [1, 1.2e4, 2e7], "delay_s": 6e-5}}
    converters = {"converters": {"dac": "dac121s101"}} if rate_hz == 125e3 else {}
    tables = tables_for(lag, rate_hz, method="pid", kp=1.0, ki=3000.0) | {"twin": {"sensor_noise_rms": 0.001}}
    design = design_controller(rig_from(tables | converters))
    built = parameters_of(changed(example_design("baseband").rig, sample_rate_hz=rate_hz, **converters))
    with serving(parameters=built, rig=design.rig) as server, Board(server.url) as board:
        board.load(parameters_of(design.rig))
        holding(board, 0.3)
        assert board.capture(0.05).lost > 1000
        assert_true_margins(run_json("measure", "loop", "loop.npz", *QUICK, "--port", server.url), design, design.rig)
        log = board.capture(0.2, rate_hz=100)
    assert (len(log.time_s), log.lost) == (20, 0)
    assert (log.measured, log.control_v) == (pytest.approx([0.3] * 20, abs=0.003), pytest.approx([0.3] * 20, abs=0.003))


def interrupt_after(share):
    def progress(_, done):
        if (done or 0) > share:
            raise KeyboardInterrupt

    return progress


def test_what_cannot_be_measured_is_refused_before_anything_moves(server, board):
    for words in (
        ("measure", "loop", "loop.csv"),
        ("identify", write_rig(PAPER.model_dump(exclude_none=True)), "--closed-loop"),
    ):
        result = run(*words, "--port", server.url)
        assert (result.exit_code, "The loop is stopped" in result.stderr) == (2, True)
    assert (server.board.probes.peak_drive, Path("loop.csv").exists()) == (0, False)
    board.start()
    board.set_reference(150)
    with pytest.raises(InputError, match="no room for a sine"):
        workflows.measure("loop", "loop.csv", port=board)
    board.hold()
    with pytest.raises(InputError, match="on hold"):
        workflows.measure("loop", "loop.csv", port=board)


@pytest.mark.parametrize(
    ("upset", "words", "runs_on"),
    [
        (lambda server, board: setattr(server.board.conditions, "flow_gain", 0.2), "saturated", True),
        (lambda server, board: setattr(server.board.conditions, "flow_gain", 4.6), "oscillat", True),
        (lambda server, board: board.set_reference(51), "reference or the controller", True),
        (lambda server, board: board.stop(), "stopped", False),
    ],
)
def test_an_upset_ends_the_sine_and_keeps_the_tones(server, board, upset, words, runs_on):
    holding(board)
    with pytest.raises(CheckError, match=f"{words}.* saved in"):
        workflows.measure(
            "loop", "l.csv", port=board, progress=lambda _, done: (done or 0) > 0.2 and upset(server, board)
        )
    assert not board.status().exciting
    assert board.status().running == runs_on


def test_a_lost_host_ends_the_sine_and_leaves_the_loop_running(server, board):
    holding(board)
    with pytest.raises(UnavailableError, match="lost"):
        workflows.measure("loop", "l.csv", port=board, progress=lambda _, done: done and server.cut())
    pass_time(server, 0.6)
    with Board(server.url) as again:
        now = again.status()
    assert (now.running, now.exciting, now.faults) == (True, False, ["host_lost"])


def test_noise_is_measured_without_stopping_the_loop(server, board):
    holding(board)
    found = run_json("measure", "noise", "noise.csv", "--seconds", 1, "--port", server.url)
    rms = np.hypot(5, 10 * 0.44 / np.sqrt(2))  # the turbulence, and the carrier that leaks into the sensor
    assert (found["closed_loop"], found["mean"], found["rms"]) == (
        True,
        pytest.approx(50, abs=1),
        pytest.approx(rms, rel=0.1),
    )
    assert board.status().running


def in_s(numerator, denominator, delay_s):
    given = {"continuous": {"numerator": numerator, "denominator": denominator, "delay_s": delay_s}, "unstable": True}
    return tables_for(given, 1e4, **robust(1.8, 30.0)) | {"twin": {"turbulence_rms": 3e-4, "sensor_noise_rms": 1e-3}}


@pytest.mark.parametrize(
    ("guess", "truth", "kind"),
    [
        (in_s([1.6e5], [1, 1900, -1.2e5], 3e-4), in_s([1.5e5], [1, 1420, -1.2e5], 5e-4), "unstable"),
        soak(in_s([2e5], [1, 2000, 0], 3e-4), in_s([1.8e5], [1, 1500, 0], 5e-4), "integrates"),
    ],
)
def test_a_plant_is_identified_under_feedback(guess, truth, kind):
    true_rig = rig_from(truth)
    with serving(parameters=example_parameters("baseband"), rig=true_rig) as server, Board(server.url) as board:
        board.load(parameters_of(rig_from(guess)))
        holding(board, 0.05)
        found = run_json("identify", write_rig(guess), "--closed-loop", "--port", server.url)
        assert board.status().running
    assert {key for key in ("unstable", "integrates") if found[key]} == {kind}
    assert any("actuator's curve" in warning for warning in found["warnings"])
    rig = read_rig(found["rig"])
    assert (rig.plant.unstable, rig.twin) == (True, true_rig.twin)
    on_truth = margins(plant_of(true_rig), design_controller(rig).law.feedback, 1e4)
    assert on_truth.peak_sensitivity <= 1.07 * 1.8
    assert Path(found["report"]).read_text().count("<svg") == 2
