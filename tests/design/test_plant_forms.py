from pathlib import Path

import control
import numpy as np
import pytest
from scipy import signal

from coanda import workflows
from coanda.contract import InputError
from coanda.design import design_controller, read_rig
from coanda.design.plant.model import plant_of
from coanda.design.rig.reader import changed, parse_rig, rig_from
from plants import held, response
from support import PAPER, edited, example_design, robust, run, run_json, tables_for, write_rig

ANGLES = np.geomspace(1e-4, 3, 60)
GENTLE = {"method": "pid", "ki": 0.05}
W = 2 * np.pi * 300
BOTTOM = [1, 0.2 * W, W**2]
POLE = np.roots(BOTTOM)[0]
FORMS = {
    "polynomials": {"numerator": [3e6], "denominator": BOTTOM},
    "roots": {"gain": 3e6, "poles": [[POLE.real, POLE.imag], str(POLE.conjugate())]},
    "modes": {"modes": [{"frequency_hz": 300, "damping": 0.1, "gain": 3e6}]},
    "matrices": {"a": [[0, 1], [-(W**2), -0.2 * W]], "b": [0, 1], "c": [3e6, 0]},
}
FOUR_LAGS = {
    "numerator": [0.0, 4.166333347221803e-18, 4.582600060274404e-17, 4.582233466933492e-17, 4.1653335471993956e-18],
    "denominator": [1.0, -3.9996000199993325, 5.998800119991998, -3.9988001799819983, 0.9996000799893334],
}


def plant_from(continuous, rate_hz=1e4, **keys):
    return plant_of(rig_from(tables_for({"continuous": continuous} | keys, rate_hz, **GENTLE)))


@pytest.mark.parametrize("delay", [0, 0.3, 2, 7.75])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_in_s_is_held_and_delayed_exactly(form, delay):
    plant = plant_from(FORMS[form] | {"delay_s": delay / 1e4})
    assert plant.response(ANGLES) == pytest.approx(response(held([3e6], BOTTOM, 1e4, delay), ANGLES), rel=1e-8)


def test_four_lags_keep_their_gain_in_s_and_are_refused_in_z():
    plant = plant_from({"gain": 1, "poles": [-1] * 4})
    assert plant.dc_gain == pytest.approx(1, rel=1e-8)
    assert abs(plant.response(1e-4)) == pytest.approx(0.25, rel=1e-6)
    for flag in ({}, {"unstable": True}):
        result = run("design", write_rig(tables_for(FOUR_LAGS | flag, 1e4, **robust(1.6, 10))))
        assert (result.exit_code, "double precision" in result.stderr, "continuous" in result.stderr) == (2, True, True)


def test_fit_never_writes_polynomials_that_doubles_cannot_hold():
    hz = np.geomspace(0.005, 3, 80)
    values = 1 / (1 + 2j * np.pi * hz) ** 4
    np.savetxt("a.csv", np.transpose([hz, values.real, values.imag]), delimiter=",", header="Frequency (Hz),Re,Im")
    found = run_json("fit", "a.csv", "--rig", write_rig(tables_for(FOUR_LAGS, 1e4, **GENTLE)))
    plant = plant_of(read_rig(found["rig"]))
    assert "numerator" not in found["plant"]
    assert plant.response(2 * np.pi * hz[:60] / 1e4) == pytest.approx(values[:60], rel=0.01)


@pytest.mark.parametrize(
    "system",
    [
        control.tf([3e6], BOTTOM),
        control.ss(control.tf([3e6], BOTTOM)),
        control.c2d(control.tf([3e6], BOTTOM), 1e-4),
        signal.lti([3e6], BOTTOM),
    ],
)
def test_a_system_from_python_serves_as_the_plant(system):
    rig = rig_from(tables_for({"numerator": [0, 1], "denominator": [1], "delay_samples": 2}, 1e4, **GENTLE))
    expected = response(held([3e6], BOTTOM, 1e4, 2), ANGLES)
    assert design_controller(rig, plant=system).plant.response(ANGLES) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_the_design_job_writes_a_rig_that_holds_such_a_system(no_rivals):
    tables = tables_for({"continuous": FORMS["modes"] | {"delay_s": 5e-5}}, 1e4, method="pid", kp=1.0, ki=1.0)
    found = workflows.design(write_rig(tables), plant=control.tf([100], [1, 0]))
    assert found.rig == Path("build/rig.toml").resolve()
    expected = response(held([100], [1, 0], 1e4, 0.5), ANGLES)
    assert plant_of(read_rig(found.rig)).response(ANGLES) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("continuous", "words"),
    [
        ({"numerator": [1, 0, 0], "denominator": [1, 1]}, "more zeros than poles"),
        ({"gain": 1, "poles": [[-1, 2]]}, "conjugate"),
        ({"gain": 1, "poles": [2]}, "unstable = true"),
        ({"gain": 1, "poles": [-1], "numerator": [1]}, "does not apply"),
        ({"gain": 1, "poles": [-1], "delay_s": 1}, "past the limit"),
        ({"gain": 1, "poles": [-1], "unstable": True}, r"Move it to \[plant\]"),
        ({"numerator": [1]}, "denominator: is missing"),
    ],
)
def test_a_fault_in_s_is_named(continuous, words):
    with pytest.raises(InputError, match=words):
        plant_from(continuous)


def test_a_narrower_limit_leaves_the_rig_as_it_was():
    paper = example_design()
    narrow = design_controller(changed(paper.rig, actuator={"limits_volts": [0.0, 0.2]}))
    assert narrow.curve(0.15) == paper.curve(0.15)
    assert narrow.curve(0.15) * narrow.plant.dc_gain * 500 == pytest.approx(10.5, abs=0.05)
    assert narrow.warnings == []


def test_a_curve_with_no_scale_keeps_its_meaning_and_warns_when_rescaled():
    text = edited(PAPER, ("scaled_at_volts = 0.8", ""))
    assert design_controller(parse_rig(text)).warnings == []
    narrow = design_controller(parse_rig(edited(text, ("[0.0, 0.8]", "[0.0, 0.2]"))))
    assert narrow.curve(0.15) * narrow.plant.dc_gain * 500 == pytest.approx(15.2, abs=0.05)
    assert ["scaled_at_volts" in warning for warning in narrow.warnings] == [True]
