"""Results as a notebook or a script meets them."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from coanda import sim, workflows
from coanda.contract import InputError, read_parameters
from coanda.contract.bank import parameters_id
from coanda.design import design_controller, quantise, read_rig
from coanda.design.fitting import fit_frequency_response
from coanda.design.rig.reader import example_text
from support import edited, example_design, write

HOSTILE = "<script>alert(1)</script>"


@pytest.fixture
def rig():
    return write(Path("rig.toml"), edited(example_text("baseband"), ("Flexure stage", HOSTILE)))


def shown(result):
    assert len(repr(result)) < 200
    assert repr(result).startswith(f"{type(result).__name__}(")
    html = result._repr_html_()
    assert ("<script" in html, "<html" in html, 'class="coanda"' in html) == (False, False, True)
    return html


def test_a_design_shows_the_same_figures_in_a_notebook_and_in_its_report(rig, no_rivals):
    designed = workflows.design(rig)
    html, report = shown(designed), designed.report.read_text()
    for text in (f"{designed.margins.gain_db:.2f} dB", "&lt;script&gt;"):
        assert text in html
        assert text in report
    assert (html.count("<svg"), "<details" in html, "Bits to spare" in report.partition("<details")[2]) == (
        4,
        False,
        True,
    )
    assert "The actuator&#39;s curve" not in report  # which is y = x
    assert pickle.loads(pickle.dumps(designed)).parameters_id == designed.parameters_id


def test_what_the_lower_layers_return_shows_itself_too():
    design, hz = example_design("baseband"), np.geomspace(10, 2000, 60)
    fit = fit_frequency_response(hz, design.plant.response(2 * np.pi * hz / 1e4), 1e-4, order=3, delay_samples=2)
    run = sim.simulate(design, "step")
    assert ["<svg" in shown(each) for each in (fit, run, quantise(design))] == [True, True, False]
    assert len(repr(design)) + len(repr(quantise(design).parameters)) < 400
    frame = pd.DataFrame(run.trace)
    assert list(frame) == ["time_s", "reference", "output", "measured", "control_v", "drive_v"]
    assert (frame.output == run.trace.output).all()


def test_a_capture_is_a_table_and_a_plot(board):
    capture = board.capture(0.05)
    frame = pd.DataFrame(capture)
    assert (list(frame), len(frame)) == (["time_s", "measured", "control_v"], 2500)
    for same in (frame, copy.deepcopy(capture), pickle.loads(pickle.dumps(capture))):
        assert (same["measured"] == capture.measured).all()
    assert ("2,500 samples" in shown(capture), "Stopped" in shown(board.status())) == (True, True)


def test_each_result_of_a_sweep_keeps_its_own_design_and_rig_file(rig, no_rivals, instant_verify):
    text = rig.read_text()
    slow, fast = (workflows.design(rig, settings={"controller.integral_weight": np.float32(w)}) for w in (5e-4, 2e-3))
    assert (slow.bandwidth_hz < 0.7 * fast.bandwidth_hz, slow.design == fast.design) == (True, True)
    assert rig.read_text() == text
    assert read_rig(slow.rig).controller.integral_weight == pytest.approx(5e-4)
    assert parameters_id(read_parameters(slow)) == parameters_id(quantise(slow).parameters) == slow.parameters_id
    assert workflows.verify(slow).parameters_id == workflows.export(slow).parameters_id == slow.parameters_id
    assert workflows.simulate(slow, ideal=True).rise_ms == sim.simulate(slow, "step", ideal=True).figures["rise_ms"]


def test_a_board_takes_a_designs_result(board, paper_file, no_rivals):
    designed = workflows.design(paper_file, settings={"controller": {"effort_weight": 4e6}, "flow": None})
    designed.design.unlink()
    assert board.load(designed) == workflows.load(designed, port=board).parameters_id == designed.parameters_id


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"controller.efort_weight": 1}, "controller.efort_weight"),
        ({"controller.effort_weight": -1}, "controller.effort_weight"),
        ({"name.first": 1}, "settings"),
        ({"name": object()}, "settings"),
        ([1], "settings"),
    ],
)
def test_a_bad_setting_is_refused_by_its_key(rig, settings, key):
    with pytest.raises(InputError) as raised:
        read_rig(rig, settings)
    assert raised.value.key == key


@pytest.mark.parametrize("wrong", [None, 3, {"a": 1}])
def test_a_wrong_type_is_named(wrong):
    jobs = ("design", "simulate", "verify", "prove", "export", "build", "load", "fit", "inspect", "identify", "flash")
    for function in (
        *(getattr(workflows, job) for job in jobs),
        read_rig,
        read_parameters,
        design_controller,
        quantise,
    ):
        with pytest.raises(InputError, match=f"is of type {type(wrong).__name__}"):
            function(wrong)
