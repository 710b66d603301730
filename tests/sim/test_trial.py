"""Loops that are sound when linear, and fail when they run."""

import numpy as np
import pytest

from coanda.contract.registers import EVERY_BUILD, Command, Fault, Register, State
from coanda.design import design_controller, quantise
from coanda.design.rig.reader import changed, rig_from
from coanda.host.loader import load_warnings
from coanda.sim import simulate
from coanda.sim.trial import trial_of
from coanda.sim.virtual.board import Sensor
from support import example_design, first, run_json, tables_for, write_rig
from virtual import Wire, make_board

pytestmark = pytest.mark.slow


def tables(numerator, denominator, gains, rate_hz=5000.0, limits=(-1.0, 1.0), **others):
    plant = {
        "continuous": {"numerator": numerator, "denominator": denominator},
        "unstable": bool(np.roots(denominator).real.max() >= 0),
    }
    rest = {"actuator": {"limits_volts": list(limits)}, "sensor": {"unforced_volts": 1.5}}
    return tables_for(plant, rate_hz, method="pid", **gains) | rest | others


LEAD = {"kp": 8.0, "ki": 40.0, "kd": 0.12, "filter_hz": 500.0}
HARD = {
    "noise": (
        tables([1500.0], [1.0, 0.0, -1500.0], LEAD, twin={"sensor_noise_rms": 0.002}),
        "at a limit for",
        "the noise in [twin]",
    ),
    "one-sided and unstable": (
        tables([40.0], [1.0, -40.0], {"kp": 8.0, "ki": 400.0}, limits=(0.0, 1.0)),
        "never leaves rest",
        "drive the other way",
    ),
    "one-sided integrator": (
        tables([40.0], [1.0, 0.0], {"kp": 5.0, "ki": 400.0}, limits=(0.0, 1.0)),
        "% past it",
        "drive the other way",
    ),
    "coarse DAC": (
        tables([3e6], [1.0, 150.0], {"kp": 2e-4, "ki": 0.1}, converters={"dac": "dac121s101"}),
        "swings by",
        "the DAC's steps of 0.81 mV",
    ),
    "coarse ADC": (tables([100.0], [1.0, 100.0], {"kp": 1.0, "ki": 200.0, "reference": 0.002}), "", "the ADC's steps"),
    "out of reach": (
        tables([50.0], [1.0, 100.0], {"kp": 1.0, "ki": 200.0, "reference": 1.0}),
        "stays 50 % short of it",
        "too narrow",
    ),
}


@pytest.mark.parametrize("seed", first(1, range(3)))
@pytest.mark.parametrize("name", HARD)
def test_the_symptom_and_the_cause_are_named_and_there_is_no_settling_time(name, seed):
    rig, symptom, cause = HARD[name]
    design = design_controller(rig_from(rig))
    (warning,) = trial_of(design).warnings
    assert (symptom in warning, cause in warning) == (True, True), warning
    assert simulate(design, "step", seed=seed).figures["settling_ms"] is None


@pytest.mark.parametrize("name", ["paper", "baseband", "robust"])
def test_a_good_loop_gets_no_warning(name):
    assert trial_of(example_design(name)).warnings == []


def test_nor_does_one_that_rests_off_its_reference_by_design():
    assert trial_of(design_controller(rig_from(tables([100.0], [1.0, 100.0], {"kp": 2.0})))).warnings == []


def test_design_gives_the_warning(no_rivals):
    found = run_json("design", write_rig(HARD["one-sided integrator"][0]))
    assert any("does not reach and hold" in warning for warning in found["warnings"])


def test_noise_that_keeps_leaving_the_band_gives_no_settling_time():
    design = design_controller(changed(example_design().rig, twin={"turbulence_rms": 20.0}))
    runs = [simulate(design, "step", seed=seed) for seed in range(4)]
    assert [run.figures["settling_ms"] for run in runs] == [None] * 4
    assert "no settling time" in runs[0].warnings[0]


def slow_free_mass(rate_hz=1000.0, gain=0.4):
    gains = {name: value * 0.4 / gain for name, value in (("kp", 30.0), ("ki", 10.0), ("kd", 12.0))}
    return rig_from(tables([gain], [1.0, 0.0, 0.0], gains | {"filter_hz": 4.0}, rate_hz))


def test_where_a_board_cannot_wait_for_so_slow_a_plant_that_is_said():
    usual, too_fast = (quantise(design_controller(rig)) for rig in (slow_free_mass(), slow_free_mass(100e3, 0.05)))
    assert ["`sensor_stuck`" in " ".join(each.warnings) for each in (usual, too_fast)] == [False, True]
    assert load_warnings(usual.parameters, EVERY_BUILD, usual.parameters.block_bits - 1) == []
    (warning,) = load_warnings(usual.parameters, EVERY_BUILD, 4)  # as a board that was built for a quick plant has
    assert "stuck after 16 ms" in warning


@pytest.mark.soak
def test_a_slow_free_mass_is_not_taken_for_a_stuck_sensor():
    rig = slow_free_mass()
    wire = Wire(make_board(quantise(design_controller(rig)).parameters, rig, quick=True))
    wire.write(Register.COMMAND, wire.keyed(Command.START))
    wire.write(Register.REFERENCE, 1600)
    wire.board.run(3.0)
    assert (wire.read(Register.FAULTS), State.RUNNING in State(wire.read(Register.STATE))) == (0, True)
    wire.board.conditions.sensor = Sensor.FROZEN
    wire.write(Register.REFERENCE, 8000)
    wire.board.run(3.0)
    assert wire.read(Register.FAULTS) == Fault.SENSOR_STUCK
