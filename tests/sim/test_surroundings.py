"""A flow that moves, and a meter that follows it."""

from pathlib import Path

import numpy as np
import pytest

from coanda.design.rig.reader import changed, example_text, parse_rig
from coanda.sim.surroundings import Surroundings
from coanda.sim.twin import Twin, twin_model
from support import run, run_json

RIG = changed(parse_rig(example_text("scheduled")), actuator={"carrier_hz": 0.0, "curve": None})


def outputs_and_readings(model, drives):
    twin, rows = Twin(model), []
    for drive in drives:
        twin.advance([drive])
        rows.append((twin.deflection, RIG.second_channel.reading(twin.second_level)))
    return np.transpose(rows)


def test_after_a_sweep_the_twin_is_the_one_for_that_flow():
    drives = 0.4 + 0.3 * np.sin(np.arange(3000) / 40)
    for flows in ((50, 25), (25, 50)):
        moved = outputs_and_readings(twin_model(RIG, ideal=True, surroundings=Surroundings(flows, 0.01)), drives)[0]
        steady = outputs_and_readings(twin_model(RIG, flows[1], ideal=True), drives)[0]
        assert moved[-500:] == pytest.approx(steady[-500:], abs=1e-8)
        assert moved[:200] != pytest.approx(steady[:200], abs=1e-3)


def test_the_meter_has_its_lag_its_error_and_its_noise():
    rig = changed(RIG, twin={"meter_error": 0.04})
    model = twin_model(rig, surroundings=Surroundings((25, 50), 0.1, meter_pulled_s=0.09))
    readings = outputs_and_readings(model, np.zeros(5000))[1]
    late = readings[3500:4400] - 1.04 * (25 + 250 * (np.arange(3500, 4400) / 50e3 - 0.01))
    assert (late.mean(), late.std()) == pytest.approx((0, 0.1), abs=0.02)
    assert (readings[4500:].mean(), readings[4500:].std()) == pytest.approx((0, 0.1), abs=0.02)


def test_simulate_takes_a_sweep_without_a_meter_too(paper_file):
    run_json("simulate", paper_file, "--flow", "40:50", "--over", 0.1, "--reference", 40, "--ideal")
    trace = np.genfromtxt("build/simulation.csv", delimiter=",", names=True)
    assert trace["control_v"][-1] / (40 / 500 / 0.227344) == pytest.approx(1 / 0.71, rel=0.01)
    assert "from 40 to 50 lpm in 0.1 s" in Path("build/simulation.html").read_text()


@pytest.mark.parametrize(
    ("command", "flags", "words"),
    [
        ("simulate", "--flow 25:50", "needs --over"),
        ("simulate", "--flow 25 --over 1", "--over: is for a flow that moves"),
        ("simulate", "--flow 25-50", "written as in 25:50"),
        ("simulate", "--flow nan", "must be a number"),
        ("simulate", "--flow 5:50 --over 1", "5 is outside flow.lpm"),
        ("simulate", "--flow 25:50 --over 100", "holds 1,000,000 samples"),
        ("simulate", "--flow 25:50 --over -1", "positive"),
        ("simulate", "--pull-meter 0.1", "has no meter"),
        ("virtual-board", "--generator 1", 'needs source = "analogue"'),
        ("virtual-board", "--generator 1:2", "add --generator-hz"),
        ("virtual-board", "--loopback --pull-meter 1", "no rig for it"),
    ],
)
def test_surroundings_that_cannot_be_are_refused(paper_file, command, flags, words):
    result = run(command, paper_file, *flags.split())
    assert (result.exit_code, words in " ".join(result.stderr.split())) == (2, True), result.stderr
