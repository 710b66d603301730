"""The robust method on each textbook plant, and on seeded plants of the same kinds."""

import re

import numpy as np
import pytest
from textbook import PLANTS, RELEASED, SAME

from coanda.design import design_controller
from coanda.design.comparison import iae_ms
from coanda.design.rig.reader import rig_from
from coanda.sim import simulate
from plants import KINDS, area_vs, closed, held, random_kind, worst_peaks
from support import bench_failure, first, only, robust, run, soak, tables_for, write_rig

pytestmark = pytest.mark.slow
TUBE = [1, -20, (2 * np.pi * 144) ** 2]


def in_s(numerator, denominator, rate_hz, delay_samples, **controller):
    given = {"numerator": numerator, "denominator": denominator, "delay_s": delay_samples / rate_hz}
    return tables_for({"continuous": given, "unstable": True}, rate_hz, **controller)


@pytest.mark.parametrize("name", only(["Piezo stage", "Magnetic levitation"], list(PLANTS)))
def test_it_beats_the_baseline_within_its_limits_and_verifies(name):
    plant = PLANTS[name]
    design = design_controller(rig_from(plant.tables()))
    assert plant.area(design, design.law.feedback) <= min(plant.baseline, SAME * RELEASED[name])
    assert plant.area(design, design.pid.feedback(plant.rate_hz).system) <= 1.05 * plant.baseline
    assert design.worst_sensitivity <= plant.limits[0]
    assert design.worst_noise_gain <= plant.limits[1]
    assert bench_failure(design) is None


@pytest.mark.parametrize("seed", first(1, range(3)))
@pytest.mark.parametrize("kind", only(["resonant", "integrating", "unstable"], list(KINDS)))
def test_a_seeded_plant_keeps_its_limits_and_beats_its_pid(kind, seed):
    tables = random_kind(kind, seed)
    design, given, rate = design_controller(rig_from(tables)), tables["plant"]["continuous"], tables["sample_rate_hz"]
    sensitivity, noise_gain = worst_peaks(tables, design.law.feedback)
    assert sensitivity <= tables["controller"]["max_sensitivity"]
    assert noise_gain <= tables["controller"]["max_noise_gain"]
    plant = held(given["numerator"], given["denominator"], rate, given["delay_s"] * rate)
    area = area_vs(plant, design.law.feedback, rate)
    assert area < 0.995 * area_vs(plant, design.pid.feedback(rate).system, rate)
    assert iae_ms(design, design.law.feedback) == pytest.approx(1e3 * area / design.plant.noise_scale, rel=0.01)


@pytest.mark.parametrize(("numerator", "delay"), [([100, 0], 70), soak([0.1 * TUBE[2]], 52), soak([0.1 * TUBE[2]], 40)])
def test_the_singing_tube_is_quietened(numerator, delay):
    tables = in_s(numerator, TUBE, 1e4, delay, **robust(2.0, 10))
    design = design_controller(rig_from(tables))
    assert worst_peaks(tables, design.law.feedback)[0] <= 2
    assert bool(design.law.integral_gain) == (len(numerator) == 1)
    assert simulate(design, "disturbance", engine="fixed", ideal=True).figures["recovery_ms"] is not None
    assert bench_failure(design) is None


@pytest.mark.parametrize(
    ("numerator", "denominator", "delay", "obstacle"),
    [
        soak([1], [1, -1], 50, "delay of up to 55 samples"),
        ([-1, 3], [1, 4, -5], 0, "zero in the right half-plane at s = 3"),
    ],
)
def test_limits_out_of_reach_name_the_obstacle_and_limits_that_hold(numerator, denominator, delay, obstacle):
    result = run("design", write_rig(in_s(numerator, denominator, 100, delay, **robust(1.3, 50))))
    assert result.exit_code == 1
    assert obstacle in result.stderr
    limits = map(float, re.findall(r"max_\w+ = ([\d.]*\d)", result.stderr.split("nearest")[1]))
    design = design_controller(rig_from(in_s(numerator, denominator, 100, delay, **robust(*limits))))
    loop = closed(held(numerator, denominator, 100, delay), design.law.feedback)[0]
    assert np.abs(np.linalg.eigvals(loop)).max() < 1


@pytest.mark.parametrize(("delay", "offered"), [(20, True), (600, False)])
def test_a_refusal_offers_only_a_method_that_works(delay, offered):
    result = run("design", write_rig(in_s([1], [1, -1], 100, delay, method="pid", kp=0.1)))
    assert (result.exit_code, 'method = "robust"' in result.stderr) == (2, offered)
    if offered:
        limits = map(float, re.findall(r"max_\w+ = ([\d.]*\d)", result.stderr))
        assert design_controller(rig_from(in_s([1], [1, -1], 100, delay, **robust(*limits)))).worst_sensitivity
