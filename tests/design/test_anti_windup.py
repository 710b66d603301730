"""A limit never sends the output the wrong way, and a loop that is known to be unsafe goes to no board."""

from pathlib import Path

import numpy as np
import pytest

from coanda import workflows
from coanda.contract import InputError, write_parameters
from coanda.design import design_controller, quantise, step_times, synthesis
from coanda.design.rig.reader import rig_from
from coanda.sim import simulate
from coanda.sim.loop import Loop, play
from coanda.sim.reference import Reference
from coanda.sim.trial import trial_of
from coanda.sim.twin import twin_of
from plants import mode
from support import benched, example_design, first, robust, run, soak, tables_for, write, write_rig

pytestmark = pytest.mark.slow
RATE = 10_000.0
METHODS = ("given PID", "custom", "tuned PID", "robust", "lqg")


def seeded(method, seed):
    """Two poles and a short delay, so no inverse response. The given controllers have much derivative action."""
    random = np.random.default_rng([seed, METHODS.index(method)])
    speed, damping, gain = (
        random.uniform(200, 700),
        random.uniform(0.1, 1.5),
        random.choice([-1, 1]) * random.uniform(0.5, 1.2),
    )
    plant = {
        "continuous": {
            "numerator": [gain],
            "denominator": mode(speed, damping),
            "delay_s": random.uniform(0.5, 1.5) / RATE,
        }
    }
    kp, ki, kd = np.array([2.0, 0.7 * speed, random.uniform(1.5, 3) / speed]) / gain
    pole = random.uniform(0.3, 0.7)
    kick = kd * RATE * (1 - pole)
    controller = {
        "given PID": {"method": "pid", "kp": kp, "ki": ki, "kd": kd, "filter_hz": random.uniform(1000, 3000)},
        "custom": {
            "method": "custom",
            "a": [[pole, 0], [0, 1]],
            "b": [1 - pole, 1],
            "c": [-kick, ki / RATE],
            "d": [kp + kick],
        },
        "tuned PID": robust(1.6, 30) | {"method": "pid"},
        "robust": robust(1.6, 30),
        "lqg": {"output_weight": 1.0, "integral_weight": 1e-4, "effort_weight": 0.05, "feedforward": 0.5}
        | {"process_noise": 1.0, "sensor_noise": 1e-3, "integral_noise": 1.0},
    }[method]
    limits = [float(random.choice([-1.0, -0.3, 0.0])), 1.0]
    return rig_from(tables_for(plant, RATE, **controller) | {"actuator": {"limits_volts": limits}}), random


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", first(1, range(10)))
def test_no_saturating_step_goes_the_wrong_way(method, seed):
    rig, random = seeded(method, seed)
    design = design_controller(rig)
    loop, engine, samples = (
        Loop(rig, twin_of(design, ideal=True), True, 0),
        Reference(design),
        2 * design.settling_samples(),
    )
    saturated = False
    for share in (0.3, *random.permutation([0.05, 0.5, 0.85]), 0.97, 0.1, 1.1):
        play(loop.run(samples, share * design.largest_output), engine)
        trace = loop.take_trace()
        step = trace.reference[0] - trace.output[0]
        assert ((trace.output - trace.output[0]) / step).min() > -0.02, share
        saturated |= trace.control_v.max() > 0.9999
    assert saturated


@pytest.mark.parametrize(
    ("method", "seed"), [("given PID", 0), ("tuned PID", 0), soak("custom", 0), soak("given PID", 1)]
)
def test_recovery_is_no_slower_than_by_fast_back_calculation_and_the_gateware_agrees(method, seed, monkeypatch):
    design = design_controller(rig := seeded(method, seed)[0])
    monkeypatch.setattr(synthesis, "with_no_wrong_way", lambda design: design)
    before = design_controller(rig)
    assert design.law.anti_windup != before.law.anti_windup
    now, then = (simulate(each, "windup", ideal=True).figures["recovery_ms"] for each in (design, before))
    assert now <= then
    assert (benched(design).failure, quantise(design).warnings) == (None, [])


def kicking(**controller):
    plant = {"continuous": {"numerator": [1.0], "denominator": mode(400, 0.1)}}
    return tables_for(
        plant, RATE, method="pid", kp=2.0, ki=300.0, kd=0.007, filter_hz=2000.0, reference=0.2, **controller
    )


def test_a_derivative_rises_as_quickly_as_behind_a_plain_clamp():
    chosen, clamped = (design_controller(rig_from(kicking(**keys))) for keys in ({}, {"anti_windup": 0.0}))
    ours, plain = (simulate(each, "step", ideal=True).figures for each in (chosen, clamped))
    assert (chosen.law.conditional, ours["undershoot_percent"]) == (True, 0)
    assert ours["rise_ms"] < 1.25 * plain["rise_ms"]


def test_an_anti_windup_that_goes_the_wrong_way_is_shown_and_refused():
    design = design_controller(rig_from(kicking(anti_windup=10.0)))
    step = simulate(design, "step", ideal=True)
    assert step.figures["undershoot_percent"] > 100
    measured = step_times(step.trace.time_s, step.trace.output, 0.2)
    assert measured["undershoot_percent"] == pytest.approx(step.figures["undershoot_percent"], rel=0.01)
    assert "goes the wrong way" in trial_of(design).hazard


def too_fast_for_low_flows():
    tables = example_design().rig.model_dump(exclude_unset=True, exclude_none=True)
    return tables | {"controller": {"method": "pid", "ki": 4500.0}}


def unstable_on_its_measurement():
    """The data have 3 ms of delay that the model lacks."""
    hz = np.geomspace(1, 2000, 300)
    values = np.exp(-2j * np.pi * hz * 3e-3) / (1 + 2j * np.pi * hz / 2000)
    rows = zip(hz, 20 * np.log10(np.abs(values)), np.degrees(np.unwrap(np.angle(values))), strict=True)
    write(Path("r.csv"), "frequency_hz,magnitude_db,phase_deg\n" + "".join("{},{},{}\n".format(*row) for row in rows))
    plant = {"continuous": {"numerator": [2000.0], "denominator": [1.0, 2000.0]}, "response": "r.csv"}
    return tables_for(plant, RATE, method="pid", ki=900.0)


def lost_at_its_limits():
    plant = {"continuous": {"numerator": [40.0], "denominator": [1.0, -40.0]}, "unstable": True}
    return tables_for(plant, RATE, method="pid", kp=8.0, ki=400.0, reference=1.2)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (too_fast_for_low_flows, "Narrow that range, design for one flow with --flow"),
        (unstable_on_its_measurement, "unstable on the measured response"),
        (lost_at_its_limits, "In simulation, the loop is unstable"),
    ],
)
def test_an_unstable_loop_is_refused_on_every_way_to_a_board(tables, words):
    rig = write_rig(tables())
    for command in ("design", "build", "export"):
        refused = run(command, rig)
        assert (refused.exit_code, words in " ".join(refused.stderr.split())) == (2, True), refused.stderr
    assert not Path("build/design.json").exists()
    assert run("simulate", rig, "--ideal").exit_code == 0  # which harms nothing


def test_so_is_a_load_by_any_means_and_the_cure_works(board):
    before, rig = board.status().parameters_id, write_rig(too_fast_for_low_flows())
    parameters = quantise(design_controller(rig_from(too_fast_for_low_flows()))).parameters
    for load in (lambda: workflows.load(rig, port=board), lambda: board.load(write_parameters(parameters, "p.json"))):
        with pytest.raises(InputError, match="unstable at some flows"):
            load()
    assert board.status().parameters_id == before
    assert workflows.load(rig, flow=50, port=board).parameters_id != before
