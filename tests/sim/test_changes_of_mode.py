"""The drive never jumps, and a start or a stop takes `ramp_ms`. All on the integer model."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from coanda.contract.formats import Inputs
from coanda.contract.microprogram import Port
from coanda.contract.parameters import Parameters
from coanda.design import design_controller, quantise
from coanda.design.rig.reader import changed, rig_from
from coanda.design.robust.shaping import design_shaper
from coanda.hdl.core.datapath import CoreModel
from coanda.sim.benches.mode_changes import BumpCheck, mode_changes, observable
from coanda.sim.benches.stimuli import random_replay
from coanda.sim.loop import Loop, play
from coanda.sim.twin import twin_model
from support import (
    ScoredModel,
    benched,
    example_design,
    example_parameters,
    parameters_of,
    random_plant,
    robust,
    tables_for,
)

PLANT = {"numerator": [0, 0.04], "denominator": [1, -0.95], "delay_samples": 4}
WEIGHTS = {"output_weight": 1.0, "integral_weight": 1e-3, "effort_weight": 0.1}
CONTROLLERS = {
    "lqg": WEIGHTS | {"process_noise": 1.0, "sensor_noise": 0.1, "integral_noise": 1.0},
    "pi": {"method": "pid", "kp": 1.5, "ki": 800.0},
    "pid": {"method": "pid", "kp": 1.5, "ki": 800.0, "kd": 1e-4, "filter_hz": 1500.0},
    "no integrator": {"method": "pid", "kp": 2.0, "ki": 0.0},
    "custom": {"method": "custom", "a": [[1.0, 0.0], [0.0, 0.6]], "b": [1.0, 1.0], "c": [0.06, -0.2], "d": [1.8]},
    "robust": robust(1.5, 5.0),
}
CURVES = [{"numerator": [0.0, 0.3, 1.0]}, {"numerator": [0.0, 1.0, -0.3]}]


@cache
def design_by(method, feedforward):
    table = CONTROLLERS[method] | ({"feedforward": 0.9} if feedforward else {})
    return design_controller(rig_from(tables_for(PLANT, 10_000.0, **table)))


def with_actuator(design, **actuator):
    """The same law, with no second search."""
    other = design_controller(changed(design_by("pi", False).rig, actuator=actuator))
    return quantise(replace(design, rig=other.rig, curve=other.curve)).parameters


def first_bump(banks, seed, samples=6000):
    core, check, events = CoreModel(banks[0]), BumpCheck(banks), mode_changes(banks, samples, seed)
    outputs, controls = None, set()
    while True:
        try:
            event = events.send(outputs)
        except StopIteration:
            assert len(controls) > 100  # it did not only sit at a limit
            return None
        if isinstance(event, Parameters):
            outputs = core.load(event) or check.load(event)
        elif fault := check.fault(event, outputs := core.step(event)):
            return fault
        else:
            controls.add(outputs.control)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(
    ("method", "feedforward"),
    [(method, given) for method in CONTROLLERS for given in (False, True) if (method, given) != ("robust", True)],
)
def test_no_sequence_of_commands_bumps_the_drive(method, feedforward, curved):
    design, other = design_by(method, feedforward), design_by("pid" if method == "lqg" else "lqg", True)
    actuators = [{"limits_volts": [-1.0, 1.0]}, {"limits_volts": [-0.3, 0.6]}]
    if curved:
        actuators = [
            {"limits_volts": limits, "curve": curve, "carrier_hz": 1500.0}
            for limits, curve in zip(([0.0, 1.0], [0.2, 0.9]), CURVES, strict=True)
        ]
    banks = [with_actuator(design, **actuator) for actuator in actuators] + [with_actuator(other, **actuators[0])]
    for seed in range(2):
        assert first_bump([observable(bank) for bank in banks], seed) is None


@pytest.mark.slow
def test_verify_catches_a_bump_that_the_integer_model_shares():
    design = design_by("pi", True)
    parameters = quantise(design).parameters
    hold = tuple(term._replace(mantissa=0) if term.source == Port.MEASURED else term for term in parameters.hold)
    bumping = replace(parameters, hold=hold)
    found = benched(design, bumping, 8000)
    assert (found.mismatches, "(changes of mode): the control jumps by" in found.failure) == (0, True)


class Rigged:
    """The integer model round the twin, with no noise."""

    def __init__(self, design):
        self.parameters = quantise(design).parameters
        self.core, self.swap = CoreModel(self.parameters), False
        self.loop = Loop(design.rig, twin_model(design.rig, ideal=True), ideal=True, seed=0)

    def step(self, inputs):
        swap, self.swap = self.swap, False
        return self.core.step(inputs._replace(swap=swap))

    def fastest(self, reference, samples=2500):
        """The control's largest move in one sample, in volts."""
        play(self.loop.run(samples, reference), self)
        return np.abs(np.diff(self.loop.trace().control_v[-samples - 1 :])).max()

    def resume(self, reference):
        play(self.loop.run(1, reference, self.loop.mean("control_v", 1), open_loop=True), self)


@pytest.mark.parametrize("which", ["robust", "pi"])
def test_a_resume_at_another_reference_is_no_faster_than_a_plain_set_and_gets_there(which):
    design, (first, second) = (
        (example_design(which), (20, 70)) if which == "robust" else (design_by(which, True), (0.1, 0.3))
    )
    plain, resumed = Rigged(design), Rigged(design)
    for rigged in (plain, resumed):
        rigged.fastest(first)
    resumed.resume(second)
    assert resumed.fastest(second) < 0.5 * plain.fastest(second)
    assert resumed.loop.mean("output", 100) == pytest.approx(second, rel=0.01)


def test_a_load_of_the_same_parameters_leaves_a_saturated_control_at_its_limit():
    rigged = Rigged(example_design("robust"))
    rigged.fastest(200)
    rigged.core.load(rigged.parameters)
    rigged.swap = True
    assert rigged.fastest(200) < 1e-4


def amplitudes(core, samples, level=10**5, **inputs):
    held = Inputs(0, 0, excitation=int(np.clip(level, -65535, 65535)), open_loop=True, ramp=True)._replace(**inputs)
    return np.array([core.step(held).drives[0] for _ in range(samples)])


def test_a_load_with_another_curve_keeps_the_amplitude_and_then_glides():
    first, second = (
        observable(with_actuator(design_by("pi", False), limits_volts=[0.0, 1.0], curve=curve)) for curve in CURVES
    )
    core, fresh = CoreModel(first), CoreModel(second)
    before, wanted = amplitudes(core, 500, 20_000)[-1], amplitudes(fresh, 500, 20_000)[-1]
    core.load(second)
    assert amplitudes(core, 1, 20_000, swap=True) == before
    after = amplitudes(core, 500, 20_000)
    assert abs(wanted - before) > 3000
    assert (after[-1], np.abs(np.diff([before, *after])).max()) == (wanted, second.settings.ramp_step + 1)


@pytest.mark.parametrize(
    ("built", "loaded"),
    [
        ({"limits_volts": [-1.2, 1.2]}, {"limits_volts": [-0.05, 0.05]}),
        ({"limits_volts": [-0.05, 0.05], "ceiling_volts": 1.2}, {}),
        ({"limits_volts": [-0.05, 0.05], "ramp_ms": 2000.0}, {}),
        ({"limits_volts": [-0.9, -0.2], "ramp_ms": 3.0}, {}),
    ],
)
def test_a_start_and_a_stop_each_take_ramp_ms_in_a_straight_line(built, loaded):
    rig = changed(design_by("pi", False).rig, actuator=built)
    core, rig = CoreModel(parameters_of(rig)), changed(rig, actuator=loaded)
    core.load(parameters_of(rig))
    amplitudes(core, 1, run=False, swap=True)
    samples, full = round(rig.actuator.ramp_ms * 10), rig.actuator.limits_volts[0] / rig.hardware.dac_lsb_volts
    line = np.clip(np.arange(1, samples + 21) / samples, 0, 1)
    near = 0.002 * abs(full) + 3
    assert amplitudes(core, samples + 20, -(10**5)) == pytest.approx(full * line, abs=near)
    stopping = amplitudes(core, samples + 20, -(10**5), run=False)
    assert stopping == pytest.approx(full * (1 - line), abs=near)
    assert not stopping[samples:].any()


def test_with_a_curve_the_amplitude_falls_no_faster_at_the_end_of_a_stop():
    parameters = observable(example_parameters())
    core = CoreModel(parameters)
    stopping = [amplitudes(core, 500, 10_000)[-1], *amplitudes(core, 401, 10_000, run=False)]
    assert (stopping[0] > 8000, stopping[-1]) == (True, 0)
    assert np.abs(np.diff(stopping)).max() <= parameters.settings.ramp_step + 1


def test_a_stop_just_after_a_load_of_narrow_limits_does_not_crawl():
    rig = design_by("pi", False).rig
    core = CoreModel(parameters_of(rig))
    amplitudes(core, 300)
    core.load(parameters_of(changed(rig, actuator={"limits_volts": [-0.05, 0.05]})))
    amplitudes(core, 1, swap=True)
    assert amplitudes(core, 2 * 200, run=False)[-1] == 0


def test_the_largest_robust_controller_still_fits_the_datapath():
    plant = random_plant(np.random.default_rng(1), 12) | {"d": [0.05], "delay_samples": 0}
    design = design_controller(rig_from(tables_for(plant, 10_000.0, method="pid", kp=0.0, ki=-1.0)))
    dynamics = example_design("robust").law.dynamics.scaled(1e-4)
    law = replace(design.law, dynamics=dynamics, excess_input=np.zeros(9), shaper=design_shaper(design.plant, 0.0))
    scored = ScoredModel(replace(design, law=law, controller=law))
    play(random_replay(2000), scored)
    assert (law.shaper.feedforward.order, scored.scoreboard.result.failure) == (14, None)


def test_a_ramp_that_cannot_be_so_slow_is_unsafe():
    def hazard(ramp_ms):
        rig = changed(example_design().rig, actuator={"ramp_ms": ramp_ms})
        return quantise(design_controller(rig)).parameters.hazard

    assert hazard(2000.0) is hazard(0.0) is None
    assert "The nearest that it can is 3" in hazard(1e6)
