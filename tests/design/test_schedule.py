"""Controllers that follow a meter: their rig files, their limits and their times."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from coanda import sim
from coanda.contract import InputError, read_parameters, write_parameters
from coanda.contract.bank import DESCRIPTION, bank_image, describe, unpack_description
from coanda.contract.formats import Inputs
from coanda.contract.second_channel import SWITCH_SAMPLES
from coanda.design import design_controller
from coanda.design.controller.analysis import closed_loop_radius
from coanda.design.plant.cases import cases_of
from coanda.design.plant.flow import at_flow
from coanda.design.rig.reader import changed, example_text, parse_rig, rig_from
from coanda.design.schedule.figures import fastest_change, schedule_warnings
from coanda.design.schedule.plants import metered_plants
from coanda.hdl.core.datapath import CoreModel
from coanda.hdl.core.locator import LocatorModel
from coanda.sim.benches.mode_changes import BumpCheck, observable
from coanda.sim.response_times import ResponseTime, equal_response_warnings, variation_percent
from coanda.sim.surroundings import Surroundings
from coanda.workflows.controller.preparation import prepare
from support import (
    benched,
    edited,
    example_design,
    example_parameters,
    parameters_of,
    robust,
    run,
    run_json,
    soak,
    tables_for,
    write,
)

SCHEDULED = example_text("scheduled")
METER = "[flow.meter]\nlpm_per_volt = 20.0\nzero_volts = 0.0  # its voltage with no flow\nlag_s = 0.01"
ANGLES = np.geomspace(1e-4, np.pi, 3000)


@cache
def quickest_design():
    return prepare(changed(example_design("scheduled").rig, controller={"equal_response_lpm": None})).design


def on_the_rtl(design, scenario, **options):
    return sim.simulate(
        design, scenario, engine="rtl", reference=50, ideal=True, parameters=parameters_of(design.rig), **options
    )


def peaks(plant, feedback):
    assert closed_loop_radius(plant, feedback) < 1
    controller = feedback.response(ANGLES)
    sensitivity = np.abs(1 / (1 + plant.response(ANGLES) * controller))
    return sensitivity.max(), (plant.noise_scale * np.abs(controller) * sensitivity).max()


def stage(load, **more):
    """A load lowers its resonance, and its gain."""
    mode = {"frequency_hz": 900.0 - 90 * load, "damping": 0.1, "gain": 3e7 - 6e6 * load}
    return {"continuous": {"modes": [mode], "delay_s": 1e-4}, "at": float(load)} | more


def stage_tables(**changes):
    plant = stage(0, cases={"heavy": stage(4)})
    meter = {"unit": "kg", "units_per_volt": 2.0, "zero_volts": 0.5}
    return tables_for(plant, 20e3, **robust(1.6, 3.0), schedule=True, max_states=6) | {"meter": meter} | changes


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ((METER, ""), "controller.schedule: needs a meter"),
        (("lpm_per_volt = 20.0", "lpm_per_volt = 10.0"), "flow.meter: reads only 0 to 33 lpm"),
        (("zero_volts = 0.0", "zero_volts = -1.0"), "does not cover the 19 to 54 of flow.range_lpm"),
        (("lpm_per_volt = 20.0", "lpm_per_volt = 1e4"), "too little to schedule on"),
        (("lpm_per_volt", "lpm_per_vol"), "If you meant lpm_per_volt"),
        (("schedule = true", "schedule = false"), "equal_response_lpm: needs a schedule"),
        (("[30.0, 50.0]", "[10.0, 50.0]"), "equal_response_lpm: reaches outside flow.range_lpm"),
        (("[30.0, 50.0]", "[50.0, 30.0]"), "[lower, upper]"),
        (('method = "robust"', 'method = "pid"'), 'needs method = "robust"'),
        (("delay_samples = 36", "delay_samples = 36\nat = 3.0"), "plant.at: does not apply"),
        (("[twin]", "[meter]\n[twin]"), "meter: needs the ADC's second channel, which [flow.meter] has taken"),
        (
            ("[twin]", '[reference]\nsource = "analogue"\nunits_per_volt = 1\n[twin]'),
            "reference: needs the ADC's second",
        ),
    ],
)
def test_a_schedule_that_cannot_be_exits_2_and_names_the_cause(edit, words):
    result = run("design", write(Path("rig.toml"), edited(SCHEDULED, edit)))
    assert (result.exit_code, words in " ".join(result.stderr.split())) == (2, True), result.stderr


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        (stage(0), "needs to know how the plant changes"),
        (stage(0, cases={"heavy": stage(4, at=None)}), "plant.cases.heavy.at: is missing"),
        (stage(0, cases={"heavy": stage(4, at=0.0)}), "is the same as plant.at"),
        (stage(0, cases={"heavy": stage(4, at=9.0)}), "does not cover the 0 to 9 of the cases"),
        ({"numerator": [0.0, 1.0, -1.0], "denominator": [1.0, -0.5]}, "needs an integrator"),
    ],
)
def test_cases_that_make_no_schedule_are_refused(plant, words):
    with pytest.raises(InputError, match=words):
        design_controller(rig_from(stage_tables(plant=plant)))


def test_a_schedule_is_not_for_one_flow():
    with pytest.raises(InputError, match=r"--flow: with controller.schedule"):
        design_controller(parse_rig(SCHEDULED), flow=30)


def test_a_flow_meter_can_come_before_the_flow_table():
    rig = rig_from(tables_for(stage(0), 20e3, **robust(1.6, 3)) | {"flow": {"meter": {"lpm_per_volt": 20.0}}})
    assert (rig.flow, rig.second_channel.unit, rig.second_channel.highest) == (None, "lpm", pytest.approx(66))


def test_the_plant_between_two_cases_is_interpolated_only_if_they_are_alike():
    rig = rig_from(stage_tables())
    plants = metered_plants(rig, cases_of(rig))
    assert np.abs(np.log(plants.plant(1.0).poles)) * 20e3 / (2 * np.pi) == pytest.approx([810, 810])
    assert plants.assumptions() == []

    lag = {"numerator": [0.0, 0.1], "denominator": [1.0, -0.9], "at": 4.0}
    rig = rig_from(stage_tables(plant=stage(0, cases={"heavy": lag})))
    plants = metered_plants(rig, cases_of(rig))
    assert ([case.name for case in plants.at(3.0)], len(plants.assumptions())) == (["heavy", None], 1)


def test_times_that_are_not_equal_after_all_get_a_warning():
    design = replace(example_design(), rig=parse_rig(SCHEDULED))
    times = [ResponseTime(20, 9.0, None), ResponseTime(30, 2.0, 5.0), ResponseTime(50, 2.08, 5.5)]
    (warning,) = equal_response_warnings(design, times)
    assert "the recovery still varies by 10 %" in warning


@pytest.mark.slow
@pytest.mark.parametrize("design", [lambda: example_design("scheduled"), soak(quickest_design)])
def test_the_limits_hold_at_every_flow_with_a_meter_that_is_4_percent_off_or_lost(design):
    design = design()
    found = [
        peaks(at_flow(design.plant, design.rig, flow), design.law.at(reading).feedback)
        for flow in np.linspace(19, 54, 30)
        for reading in (0.96 * flow, 1.04 * flow, 0.0)
    ]
    sensitivity, noise_gain = np.max(found, axis=0)
    assert sensitivity - 1e-4 <= design.worst_sensitivity <= 1.58
    assert noise_gain - 1e-4 <= design.worst_noise_gain <= 2
    assert schedule_warnings(design) == []


@pytest.mark.soak
def test_a_schedule_is_quicker_at_each_flow():
    for flow, most_ms in ((30, 2.0), (40, 1.8), (50, 1.8)):
        assert on_the_rtl(quickest_design(), "disturbance", flow_lpm=flow).figures["iae_ms"] <= most_ms


@pytest.mark.slow
def test_the_report_shows_equal_times_and_the_schedule(no_rivals):
    found = run_json("design", run_json("init", "--example", "scheduled")["rig"])
    times = [each for each in found["response_times"] if 30 <= each["flow_lpm"] <= 50]
    for key, most_ms, most_percent in (("rise_ms", 2.3, 5), ("recovery_ms", 6.8, 7)):
        values = [each[key] for each in times]
        assert (len(values), max(values) < most_ms, variation_percent(values) <= most_percent) == (5, True, True)
    assert (found["warnings"], len(found["schedule"]["points"]), found["schedule"]["unit"]) == ([], 16, "lpm")
    page = Path(found["report"]).read_text()
    assert ("Response times over flow" in page, "The schedule" in page) == (True, True)
    assert run_json("simulate", found["design"], "--ideal", "--flow", 31.3, "--reference", 50)[
        "rise_ms"
    ] == pytest.approx(times[0]["rise_ms"], rel=0.02)


@pytest.mark.slow
def test_the_loop_holds_while_the_flow_moves_as_fast_as_the_design_allows():
    design = example_design("scheduled")
    rate = fastest_change(design)
    assert 25 < rate < 0.04 * 19 / 0.01
    run = sim.simulate(design, "step", reference=50, ideal=True, surroundings=Surroundings((21, 52), 31 / rate))
    assert (np.abs(run.trace.output[1000:] - 50).max() < 1.25, run.warnings) == (True, [])
    assert run.trace.second_channel[[0, -1]] == pytest.approx([21, 52], abs=0.05)


@pytest.mark.slow
def test_the_gateware_matches_both_models_while_the_meter_moves_and_fails():
    result = benched(example_design("scheduled"), example_parameters("scheduled"), samples=9000)
    assert (result.failure, result.control_error_lsb < 0.5) == (None, True)


@pytest.mark.slow
def test_the_bench_sees_the_bump_of_a_core_that_loses_its_meter_without_taking_over(monkeypatch):
    def first_fault():
        banks = [observable(example_parameters("scheduled"))]
        model, bumps = CoreModel(banks[0]), BumpCheck(banks)
        for sample, meter_code in enumerate([50_000] * 2 + [0] * (SWITCH_SAMPLES + 5)):
            inputs = Inputs(20_000, 20_000, 1500 * (sample > SWITCH_SAMPLES - 50), second_code=meter_code)
            if fault := bumps.fault(inputs, model.step(inputs)):
                return fault
        return None

    assert first_fault() is None
    step = LocatorModel.step
    monkeypatch.setattr(LocatorModel, "step", lambda *given: (False, step(*given)[1]))
    assert "as the meter is lost" in first_fault()


@pytest.mark.slow
def test_a_gain_table_survives_its_file_and_a_damaged_one_is_refused():
    parameters = example_parameters("scheduled")
    assert read_parameters(write_parameters(parameters, "good.json")) == parameters
    assert unpack_description(bank_image(parameters)[DESCRIPTION:]) == describe(parameters)
    table = parameters.gain_table
    for broken in (None, replace(table, scale=1 << 16), replace(table, delays=table.delays[1:])):
        with pytest.raises(InputError, match="damaged"):
            read_parameters(write_parameters(replace(parameters, gain_table=broken), "bad.json"))
    plain = json.loads(write_parameters(example_parameters(), "plain.json").read_text())
    assert ({"second", "gain_table", "analogue", "adc_low"} & set(plain), len(plain["step"][0])) == (set(), 5)


@pytest.mark.slow
def test_a_schedule_on_a_load_keeps_its_limits_between_the_cases_and_is_quicker():
    design = design_controller(rig_from(stage_tables()))
    for load in np.linspace(0, 4, 9):
        plant = cases_of(rig_from(stage_tables(plant=stage(load))))[0].plant
        assert np.less_equal(peaks(plant, design.law.at(1.04 * load).feedback), (1.6, 3.0)).all()
    fallback = replace(design, law=design.law.at(None), controller=design.law.at(None))
    areas = [
        sim.simulate(each, "disturbance", reference=0.2, case="heavy", ideal=True).figures["iae_ms"]
        for each in (design, fallback)
    ]
    assert areas[0] < 0.8 * areas[1]
