"""Loops with resonators, and rigs with a disturbance, on the virtual board."""

from pathlib import Path

import numpy as np
import pytest
from textbook import floor_table, stage_tables

from coanda.design.rig.reader import changed
from coanda.host import Board
from coanda.signals.tones import fit_sine
from coanda.sim.twin import twin_model, twin_of
from coanda.workflows.controller.preparation import prepare_file
from support import example_design, parameters_of, robust, run, run_json, tables_for, tone_design, write, write_rig
from virtual import holding, pass_time, serving

pytestmark = pytest.mark.slow


@pytest.mark.soak
def test_the_papers_rig_shows_its_twenty_decibels():
    rig = changed(tone_design().rig, twin={"tones": [{"frequency_hz": hz, "amplitude": 3.0} for hz in (120.1, 239.9)]})
    with serving(twin=twin_model(rig, 50)) as server, Board(server.url) as board:
        board.load(parameters_of(tone_design().rig))
        holding(board, 30)
        pass_time(server, 1)
        measured = board.capture(8).measured
    assert [abs(fit_sine(measured, hz / 50e3)[1]) < 0.3 for hz in (120.1, 239.9)] == [True, True]


def test_a_measurement_waits_for_a_slow_pole_and_is_not_misled_by_the_tone_itself():
    stage = example_design("baseband").rig
    reject = [{"frequency_hz": 200, "depth_db": 20, "width_hz": 0.2}]
    lag = {"numerator": [0.0, 0.2], "denominator": [1.0, -0.8], "delay_samples": 3}
    tables = tables_for(lag, stage.sample_rate_hz, **robust(1.6, 5), max_states=3, reject=reject)
    twin = {"sensor_noise_rms": 0.001, "tones": [{"frequency_hz": 200, "amplitude": 0.01}]}
    prepared = prepare_file(rig := write_rig(tables | {"twin": twin}))
    design = prepared.design
    with serving(parameters=parameters_of(stage), twin=twin_of(design)) as server, Board(server.url) as board:
        board.load(prepared.parameters)
        holding(board, 0.3)
        pass_time(server, 1)
        flags = ("--seconds", 0.5, "--port", server.url)
        found = run_json("measure", "loop", "loop.csv", "--rig", rig, "--at", "201,900", *flags)
        assert run("measure", "loop", "loop.csv", "--at", "6000", *flags).exit_code == 2
    angles = 2 * np.pi * np.array([spot["frequency_hz"] for spot in found["at"]]) / stage.sample_rate_hz
    true = 1 / np.abs(1 + design.plant.response(angles) * design.law.feedback.response(angles))
    assert (len(true), true.min() < 0.03) == (3, True)
    for spot, size in zip(found["at"], true, strict=True):
        assert abs(spot["sensitivity"] - size) < 3 * spot["uncertainty"] + 0.03 * size < 0.1 + 0.25 * size
    assert ([each["met"] for each in found["requirements"]], found["promise_holds"]) == ([True], True)
    assert found["margins"]["peak_sensitivity"] == pytest.approx(design.margins.peak_sensitivity, abs=0.05)
    assert "The rejection at 200" in Path(found["report"]).read_text()


@pytest.mark.soak
@pytest.mark.parametrize("objective", ["step", "rms"])
def test_the_stage_moves_as_predicted(objective):
    write(Path("floor.csv"), floor_table())
    prepared = prepare_file(write_rig(stage_tables(objective=objective) | {"disturbance": {"file": "floor.csv"}}))
    design = prepared.design
    with serving(parameters=prepared.parameters, twin=twin_of(design)) as server, Board(server.url) as board:
        board.start()
        board.set_reference(0)
        pass_time(server, 1)
        capture = board.capture(10)
    found = capture.measured.std(), capture.control_v.std()
    assert found == pytest.approx((design.output_rms, design.control_rms), rel=0.1)
