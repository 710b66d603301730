import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coanda.contract.microprogram import microprogram_fault
from coanda.design import design_controller, quantise
from coanda.design.controller.analysis import closed_loop_radius
from coanda.design.lti.system import from_polynomials
from coanda.design.quantise.quantiser import feedback_of
from coanda.design.rig.reader import changed, rig_from
from coanda.hdl.boards import boards_that_fit
from coanda.sim import simulate
from support import example_design, random_design, random_tables


@settings(max_examples=30)
@given(st.integers(0, 10_000), st.integers(1, 12))
def test_the_schedule_is_the_controller_and_fits(seed, order):
    design = random_design(seed, order)
    quantised = quantise(design)
    parameters, angles = quantised.parameters, np.geomspace(1e-4, 3, 40)
    exact = design.law.feedback.response(angles)
    rounded = feedback_of(parameters.step, parameters.hardware).response(angles)
    assert (np.abs(rounded - exact) <= 1e-5 * np.abs(exact) + 1e-6).all()
    assert microprogram_fault(parameters.step) is microprogram_fault(parameters.hold) is None
    assert "icebreaker" in boards_that_fit(parameters)


@pytest.mark.parametrize("seed", range(8))
def test_the_gain_margin_is_where_stability_ends(seed):
    design = random_design(seed)
    gain, feedback = 10 ** (design.margins.gain_db / 20), design.law.feedback
    assert closed_loop_radius(design.plant, feedback.scaled(gain**0.99)) < 1
    assert closed_loop_radius(design.plant, feedback.scaled(gain**1.01)) > 1


def test_a_transfer_function_of_order_12_keeps_its_response():
    tables = random_tables(3, order=12)
    plant = tables["plant"]
    system = control.ss(plant["a"], np.array(plant["b"])[:, None], [plant["c"]], 0, True)
    numerator, denominator = (side[0][0] for side in control.tfdata(system))
    numerator = np.pad(numerator, (13 - len(numerator), 0))
    z = np.exp(1j * np.linspace(0.5, 3, 20))
    ours = from_polynomials(numerator, denominator).response(np.angle(z))
    assert ours == pytest.approx(np.polyval(numerator, z) / np.polyval(denominator, z), rel=1e-6)


def test_a_shaped_reference_and_the_sensor_at_opposite_ends_are_within_the_bounds():
    design = example_design("robust")
    bounds = {word.name: word.bound_volts for word in quantise(design).formats}
    assert bounds["error"] >= bounds["target"] + design.rig.hardware.adc_span_volts - 1e-9


AWKWARD = {
    "a zero outside the circle": {"numerator": [0, -0.5, 0.55], "denominator": [1, -1.6, 0.68], "delay_samples": 3},
    "feedthrough": {"numerator": [0.2, 0.1], "denominator": [1, -0.7], "delay_samples": 2},
    "feedthrough and no delay": {"numerator": [0.1, 0.1], "denominator": [1, -0.8], "delay_samples": 0},
    "a pure gain": {"numerator": [0.5], "denominator": [1], "delay_samples": 4},
    "delay as leading zeros": {"numerator": [0] * 20 + [0.05], "denominator": [1, -0.9], "delay_samples": 0},
    "a triple pole": {"numerator": [0, 0.001], "denominator": [1, -2.7, 2.43, -0.729], "delay_samples": 1},
    "a cancelled pole": {"numerator": [0, 0.1, -0.05], "denominator": [1, -1.4, 0.45], "delay_samples": 1},
    "an integrator": {"numerator": [0, 0.02], "denominator": [1, -1], "delay_samples": 1, "unstable": True},
    "an unstable pole": {"numerator": [0, 0.05], "denominator": [1, -1.01], "delay_samples": 1, "unstable": True},
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_plants_follow_a_step(name):
    rig = changed(example_design("baseband").rig, plant=AWKWARD[name], controller={"integral_weight": 1e-3})
    trace = simulate(design_controller(rig), "step", engine="fixed", ideal=True).trace
    assert trace.output[-1] == pytest.approx(trace.reference[-1], rel=0.01)


@pytest.mark.parametrize("limits", [[-0.9, 0.0], [0.2, 0.9], [-1.25, 1.25], [0.0, 2.5]])
def test_any_limits_hold_a_reference_and_are_kept(limits):
    tables = random_tables(0, order=2) | {"actuator": {"limits_volts": limits}}
    tables["plant"]["delay_samples"] = 0
    trace = simulate(design_controller(rig_from(tables)), "windup", engine="fixed", ideal=True).trace
    assert trace.output[-1] == pytest.approx(trace.reference[-1], rel=0.01)
    assert limits[0] - 1e-6 <= trace.control_v.min() <= trace.control_v.max() <= limits[1] + 1e-6
