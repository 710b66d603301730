"""Designing for a job. Each loop is judged from the definitions, on grids of our own."""

import json
import re
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from textbook import PLANTS, floor_table, stage_tables

from coanda.contract import CheckError
from coanda.design import design_controller, quantise
from coanda.design.controller.analysis import closed_loop_radius
from coanda.design.controller.law import Feedback, Resonators
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.design.lti.system import System, constant, sharp_poles
from coanda.design.plant.flow import at_flow
from coanda.design.plant.model import plant_of
from coanda.design.rig.reader import changed, rig_from
from coanda.design.robust.disturbance import DisturbanceResponse
from coanda.design.robust.step import moved
from coanda.sim import simulate
from coanda.sim.loop import Loop, play
from coanda.sim.reference import Reference
from coanda.sim.twin import twin_of
from coanda.workflows.controller.preparation import prepare_file
from plants import random_kind
from support import (
    bench_failure,
    example_design,
    robust,
    run,
    run_json,
    soak,
    tables_for,
    tone_design,
    write,
    write_rig,
)

RATE = 1e4
LAG = {"numerator": [0.0, 0.1], "denominator": [1.0, -0.9], "delay_samples": 4}
SMALL = robust(1.6, 5) | {"max_states": 3}
HUM = [{"frequency_hz": 50, "depth_db": 30, "width_hz": 0.5}]


def designed(plant=LAG, **controller):
    return design_controller(rig_from(tables_for(plant, RATE, **controller)))


def worst_sensitivity(design, hz, plants=None):
    angles = 2 * np.pi * np.asarray(hz) / design.rig.sample_rate_hz
    delay = design.plant.delay_samples
    plants = plants or [design.plant.varied(g, round(d * delay)) for g in (0.9, 1, 1.1) for d in (0.9, 1, 1.1)]
    return np.max(
        [1 / np.abs(1 + plant.response(angles) * design.law.feedback.response(angles)) for plant in plants], 0
    )


def custom(feedback):
    a, b, c, d = feedback.system
    return {"method": "custom", "a": a.tolist(), "b": b.tolist(), "c": c.tolist(), "d": [d]}


@pytest.mark.slow
def test_the_papers_rig_rejects_a_tone_and_its_harmonic_at_every_flow():
    design, hz = tone_design(), np.linspace(-0.1, 0.1, 41) + np.array([[120], [240]])
    plants = [at_flow(design.plant, design.rig, flow) for flow in np.linspace(19, 54, 36)]
    assert worst_sensitivity(design, hz, plants).max() <= 0.1
    assert (
        worst_sensitivity(design, np.append(np.linspace(1, 3000, 3000), 60 * hz - 59 * hz[:, 20:21]), plants).max()
        <= 1.58
    )
    assert max(closed_loop_radius(plant, design.law.feedback) for plant in plants[::7]) < 1
    assert design.law.integral_gain >= 0.8 * example_design("robust").law.integral_gain
    assert quantise(design).parameters.clocks_per_sample <= 240
    assert bench_failure(design) is None


@pytest.mark.slow
def test_resonators_neither_wind_up_nor_ring_after_a_start():
    design = tone_design()

    def ringing_after_a_limit(law):
        """The tone is too large for the limits, and then ends."""
        loud = changed(design.rig, twin={"tones": [{"frequency_hz": 120.0, "amplitude": 150.0}]})
        engine = Reference(replace(design, law=law, controller=law))
        play(Loop(loud, twin_of(replace(design, rig=loud)), True, 0).run(30_000, 50), engine)
        play((loop := Loop(design.rig, twin_of(design, ideal=True), True, 0)).run(20_000, 50), engine)
        return np.ptp(loop.trace().output[-1000:]) / 2

    unguarded = replace(design.law, excess_input=0 * design.law.excess_input)
    assert ringing_after_a_limit(design.law) < 2.5 < ringing_after_a_limit(unguarded)
    assert simulate(design, "windup", ideal=True).figures["recovery_ms"] < 6
    step = simulate(design, "step", ideal=True).trace
    assert np.abs(step.output[step.time_s > 0.005] / 74 - 1).max() < 0.01


@pytest.mark.slow
def test_a_resonator_below_the_crossover_does_not_charge_at_a_limit():
    plain, design = designed(**SMALL), designed(**SMALL, reject=[{"frequency_hz": 5, "depth_db": 60}])
    usual, found = (simulate(each, "windup", ideal=True).figures["recovery_ms"] for each in (plain, design))
    assert (len(sharp_poles(design.law.dynamics.poles)), found < 3 * usual) == (1, True)


def test_a_step_with_resonators_is_the_ratio_that_it_stands_for():
    random, angles = np.random.default_rng(0), np.linspace(0.01, 3, 50)
    dynamics = System(np.array([[0.5, 0.2], [-0.1, 0.7]]), np.array([1.0, 0.5]), np.array([0.3, -0.2]), 0.4)
    resonators = Resonators(0.999 * np.exp([0.1j, 0.7j]), np.array([0.01 + 0.02j, -0.03j]))
    feedback, unknowns = Feedback(dynamics, 0.05, resonators), 0.05 * random.normal(size=10)
    assert feedback.system.response(angles) == pytest.approx(feedback.response(angles))
    states = dynamics.state_responses(angles)
    x = feedback.response(angles) + unknowns[0] / np.expm1(1j * angles) + unknowns[1] + states @ unknowns[2:4]
    expected = (x + resonators.shapes(angles) @ unknowns[6:]) / (1 + states @ unknowns[4:6])
    assert moved(feedback, unknowns).response(angles) == pytest.approx(expected)


@pytest.mark.slow
def test_a_mask_and_a_bandwidth_hold_within_max_states():
    plain, mask = designed(**SMALL), [[1, -49], [20, -17]]
    assert worst_sensitivity(plain, 1) > 10 ** (-49 / 20)
    design, hz = designed(**SMALL, sensitivity_mask=mask), np.geomspace(1, 20, 200)
    assert (20 * np.log10(worst_sensitivity(design, hz)) <= np.interp(np.log(hz), np.log([1, 20]), [-49, -17])).all()
    hz = np.linspace(0.1, 1.05 * plain.margins.bandwidth_hz, 500)
    design = designed(**SMALL, min_bandwidth_hz=float(hz[-1]))
    assert worst_sensitivity(design, hz).max() <= 2**-0.5
    assert (design.law.feedback.order, design.worst_sensitivity <= 1.6) == (3, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "asked", "nearest"),
    [
        ("min_bandwidth_hz", 2000, r"is min_bandwidth_hz = ([\d.]*\d)"),
        ("reject", [{"frequency_hz": 1000, "width_hz": 1}], r"noise gain of at least.* is depth_db = ([\d.]*\d)"),
        soak("sensitivity_mask", [[10, -30], [500, -10]], r"is sensitivity_mask = (\[\[.*\]\])"),
    ],
)
def test_a_conflict_is_named_with_a_value_that_works(key, asked, nearest):
    result = run("design", write_rig(tables_for(LAG, RATE, **SMALL, **{key: asked})))
    assert (result.exit_code, f"controller.{key}" in result.stderr) == (1, True)
    value = json.loads(re.search(nearest, " ".join(result.stderr.split()))[1])
    design = designed(**SMALL, **{key: [asked[0] | {"depth_db": value}] if key == "reject" else value})
    assert [each.met for each in design.compliance] == [True]


@pytest.mark.soak
def test_a_depth_just_past_the_noise_limit_gets_a_value_close_to_it():
    tables = random_kind("integrating", 5)
    tables["controller"]["reject"] = [{"frequency_hz": 324, "depth_db": 30}]
    with pytest.raises(CheckError, match=r"works is depth_db = 1[6-9]"):
        design_controller(rig_from(tables))


@pytest.mark.slow
def test_too_few_states_for_the_tones_are_named():
    with pytest.raises(CheckError, match=r"within.*value that works.*need max_states = 5"):
        designed(**SMALL, reject=[HUM[0] | {"harmonics": 2}])


@pytest.mark.slow
def test_a_tone_is_rejected_however_many_turns_a_steady_delay_makes():
    design = designed(
        LAG | {"delay_samples": 300}, **SMALL, delay_spread=0.0, reject=[{"frequency_hz": 500, "width_hz": 0.05}]
    )
    assert worst_sensitivity(design, [499.975, 500.025], [design.plant]).max() <= 0.1


def test_a_given_controller_is_judged_and_not_changed():
    design = designed(method="pid", ki=300.0, reject=HUM, min_bandwidth_hz=10)
    depth_db = -20 * np.log10(worst_sensitivity(design, [49.75, 50.25]).max())
    assert (design.compliance[0].reached, [each.met for each in design.compliance]) == (
        pytest.approx(depth_db),
        [False, True],
    )
    assert [warning.split()[0] for warning in design.warnings] == ["controller.reject"]


def test_resonators_by_hand_are_stable_on_the_measured_response():
    hz = np.geomspace(2, 4000, 60)
    plant = plant_of(rig_from(tables_for(LAG, RATE, method="pid", ki=1.0)))
    name, text = FrequencyResponse(hz, plant.response(2 * np.pi * hz / RATE), np.full(60, 1e-4)).file()
    write(Path(name), text)
    poles = np.exp(2j * np.pi * np.array([50, 100, 150]) / RATE)
    seen = 1 / (1 / plant.response(np.angle(poles)) + 0.03 / (poles - 1))
    controller = custom(Feedback(constant(0.0), 0.03, Resonators(poles, 1e-4 * poles / seen)))
    design = designed(LAG | {"response": name}, **controller)
    assert (design.figures[0].on_data.stable, design.warnings) == (True, [])
    turned = plant.response(2 * np.pi * hz / RATE) * np.where(abs(hz / 150 - 1) < 0.15, np.exp(2j), 1)
    write(Path(name), FrequencyResponse(hz, turned, np.full(60, 1e-4)).file()[1])
    assert not designed(LAG | {"response": name}, **controller).figures[0].on_data.stable
    assert max(abs(np.linalg.eigvals(design.law.saturated))) < 1 - 1e-4


@pytest.mark.slow
def test_the_crossover_is_that_of_the_phase_margin_and_a_negative_margin_is_explained(no_rivals):
    modes = [{"frequency_hz": 900, "damping": 0.01, "gain": -3.2e7}]
    rig = write_rig(tables_for({"continuous": {"modes": modes}, "delay_samples": 4}, RATE, method="pid", ki=-400.0))
    found, said = run_json("design", rig), " ".join(run("design", rig).stdout.split())
    design, hz = prepare_file(found["design"]).design, np.linspace(1, 2000, 200_000)
    loop = design.plant.response(2 * np.pi * hz / RATE) * design.law.feedback.response(2 * np.pi * hz / RATE)
    assert found["crossovers_hz"] == pytest.approx(hz[np.flatnonzero(np.diff(np.abs(loop) > 1))], abs=0.02)
    assert found["bandwidth_hz"] == pytest.approx(hz[(np.abs(1 + loop) < 2**0.5).argmax()], abs=0.02)
    assert (len(found["crossovers_hz"]), found["margins"]["phase_deg"] < 0) == (3, True)
    assert f"Crossover {found['margins']['crossover_hz']:.3g} Hz" in said
    assert "A negative phase margin does not mean" in said
    assert "Reference to output" in Path(found["report"]).read_text()


def test_the_response_from_the_reference_is_the_simulated_step():
    design, samples = example_design("robust"), 4096
    angles = 2 * np.pi * np.maximum(np.arange(samples // 2 + 1), 1e-6) / samples
    plant = design.plant.response(angles)
    response = plant * design.law.from_reference(angles) / (1 + plant * design.law.feedback.response(angles))
    play((loop := Loop(design.rig, twin_of(design, ideal=True), True, 0)).run(300, 40), Reference(design))
    assert loop.trace().output == pytest.approx(40 * np.cumsum(np.fft.irfft(response))[:300], abs=1.5)


def test_a_slow_faint_tail_does_not_hide_the_quick_response():
    plant = plant_of(rig_from(tables_for(LAG, RATE, method="pid", ki=1.0)))

    def ringing(angles):
        return 0.15 / np.expm1(1j * angles)

    def with_tail(angles):
        change = np.expm1(1j * angles)
        return ringing(angles) * (change + 2e-6) / (change + 1e-6)

    def area(controller):
        found = DisturbanceResponse.fitted(plant, controller)
        return found.area(controller(found.angles))

    assert area(with_tail) == pytest.approx(area(ringing), rel=0.2)


@cache
def stage_design(objective):
    write(Path("floor.csv"), floor_table())
    return design_controller(rig_from(stage_tables(objective=objective) | {"disturbance": {"file": "floor.csv"}}))


@pytest.mark.soak
def test_the_stage_with_twelve_modes_is_quieter_for_the_rms_objective():
    step, quiet = stage_design("step"), stage_design("rms")
    assert quiet.output_rms_without_rounding < 0.85 * step.output_rms_without_rounding
    for design in (step, quiet):
        assert (design.worst_sensitivity <= 2, design.worst_noise_gain <= 20) == (True, True)
        assert max(closed_loop_radius(case.plant, design.law.feedback) for case in design.cases) < 1
        assert bench_failure(design) is None


@pytest.mark.slow
def test_the_rms_objective_finds_a_peak_and_keeps_the_drives_limit():
    hz = np.geomspace(1, 4000, 800)
    density = 1e-3 / np.abs(1 - (hz / 180) ** 2 + 0.02j * hz / 180)
    np.savetxt("a.csv", np.transpose([hz, density]), delimiter=",", header="frequency_hz,density", comments="")
    rig = rig_from(tables_for(LAG, RATE, **SMALL | {"max_states": 5}) | {"disturbance": {"file": "a.csv"}})
    step, quiet = (design_controller(changed(rig, controller={"objective": each})) for each in ("step", "rms"))
    assert quiet.output_rms < 0.5 * step.output_rms
    limit = 0.8 * quiet.control_rms
    gentle = design_controller(changed(quiet.rig, controller={"max_control_rms_volts": limit}))
    angles = 2 * np.pi * hz / RATE
    controller = gentle.law.feedback.response(angles)
    for gain in (0.9, 1.1):
        control = np.abs(controller / (1 + gain * gentle.plant.response(angles) * controller)) * density
        assert 0.75 * limit < np.sqrt(np.trapezoid(control**2, hz)) <= limit


@pytest.mark.soak
@pytest.mark.parametrize(
    ("name", "hz", "harmonics", "depth_db"),
    [("Piezo stage", 50, 3, 40), ("Disk drive", 120, 6, 40), ("Buck converter", 100, 3, 60), ("Long delay", 1, 1, 20)],
)
def test_other_plants_reject_other_tones(name, hz, harmonics, depth_db):
    plant = PLANTS[name]
    design = design_controller(
        rig_from(plant.tables(reject=[{"frequency_hz": hz, "harmonics": harmonics, "depth_db": depth_db}]))
    )
    band = hz * (np.arange(1, harmonics + 1)[:, None] + np.linspace(-0.001, 0.001, 21))
    assert worst_sensitivity(design, band, [design.plant]).max() <= 10 ** (-depth_db / 20)
    assert (design.worst_sensitivity <= plant.limits[0], bench_failure(design)) == (True, None)


@pytest.mark.slow
def test_a_feed_forward_that_the_datapath_cannot_hold_gives_way_to_a_smaller(monkeypatch):
    rig = changed(example_design("robust").rig, controller={"max_states": 4})
    whole = quantise(design_controller(rig)).parameters
    monkeypatch.setattr(
        sys.modules["coanda.design.quantise.assemble"], "MAX_TERMS", len(whole.step) + len(whole.hold) - 1
    )
    assert len(quantise(design_controller(rig)).parameters.step) < len(whole.step)
