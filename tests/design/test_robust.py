import re
from pathlib import Path

import numpy as np
import pytest

from coanda.design import design_controller, quantise
from coanda.design.plant.flow import at_flow
from coanda.design.rig.reader import changed, example_text, rig_from
from coanda.host import Board
from coanda.sim import simulate
from coanda.workflows.controller.preparation import prepare
from support import bench_failure, benched, edited, example_design, example_parameters, first, random_plant, run, write
from virtual import serving

pytestmark = pytest.mark.slow

ANGLES = np.geomspace(1e-5, np.pi, 3000)


def peaks(plants, controller):
    """Straight from the definitions, on a grid of our own."""
    distances = [np.abs(1 + plant * controller) for plant in plants]
    return max(1 / d.min() for d in distances), max(
        (abs(p[0]) * np.abs(controller) / d).max() for p, d in zip(plants, distances, strict=True)
    )


def test_it_beats_the_papers_controller_on_the_rtl():
    design = example_design("robust")
    step, disturbance, windup = (
        simulate(design, name, engine="rtl", ideal=True).figures for name in ("step", "disturbance", "windup")
    )
    assert disturbance["iae_ms"] <= 2.2
    assert disturbance["recovery_ms"] <= 5.5
    assert step["settling_ms"] <= 2.1
    assert step["overshoot_percent"] <= 5
    assert windup["recovery_ms"] <= 8
    plants = [at_flow(design.plant, design.rig, flow).response(ANGLES) for flow in np.linspace(19, 54, 351)]
    sensitivity, noise_gain = peaks(plants, design.law.feedback.response(ANGLES))
    assert sensitivity <= 1.58
    assert noise_gain <= 2
    assert bench_failure(design) is None


def test_it_loads_into_the_papers_gateware_without_a_bump():
    with serving(ideal=True) as server, Board(server.url) as board:
        board.start()
        board.set_reference(50)
        assert board.wait_until_tracking()
        stream = board.stream()
        measured = [next(stream).measured]
        board.load(example_parameters("robust"))
        measured += [next(stream).measured for _ in range(4)]
        stream.close()
        step = board.step(60, 0.01)
    assert np.abs(np.concatenate(measured) - 50).max() < 0.5
    assert np.abs(step.measured[step.time_s > 0.0021] - 60).max() < 0.5  # so it is the new one that runs


def iae(plant, controller, samples=1 << 14):
    """In samples. A little decay keeps the transform off the poles at z = 1."""
    decay = 10 / samples
    angles = 2 * np.pi * np.fft.rfftfreq(samples) - 1j * decay
    path = plant(angles) / (1 + plant(angles) * controller(angles)) / (1 - np.exp(-1j * angles))
    return np.abs((np.fft.irfft(path) * np.exp(decay * np.arange(samples)))[: samples // 2]).sum()


def transfer(system, delay=0):
    poles, vectors = np.linalg.eig(system.a)
    residues = (system.c @ vectors) * np.linalg.solve(vectors, system.b)
    return lambda w: ((residues / (np.exp(1j * w)[:, None] - poles)).sum(axis=1) + system.d) * np.exp(-1j * w * delay)


@pytest.mark.parametrize("seed", first(1, range(12)))
def test_the_limits_hold_and_no_pi_controller_does_better(seed):
    random = np.random.default_rng(seed)
    limits, delay = (random.uniform(1.3, 2.0), random.uniform(1.3, 6)), int(random.integers(40))
    tables = {
        "format": 1,
        "sample_rate_hz": 20e3,
        "plant": random_plant(random, 1 + seed % 6 + 6 * (seed == 11), 0.02, 0.4) | {"delay_samples": delay},
        "actuator": {"limits_volts": [-1.0, 1.0]},
        "controller": {"method": "robust", "max_sensitivity": limits[0], "max_noise_gain": limits[1]},
    }
    design = design_controller(rig_from(tables))
    delays = {round(delay * share) for share in (0.9, 0.95, 1, 1.05, 1.1)}
    plants = [
        design.plant.varied(gain, d).response(ANGLES)
        for gain in (0.9, 1, 1.1)
        for d in delays
        if abs(d - delay) <= round(0.1 * delay)
    ]
    assert np.all(np.array(peaks(plants, design.law.feedback.response(ANGLES))) <= limits)

    plant, best = transfer(design.plant.system, delay), np.inf
    for ratio in (0, *np.geomspace(0.3, 300, 20)):
        # From no gain at all the loop is stable, until it first breaks a limit.
        allowed = []
        for gain in np.geomspace(2e-4, 1, 160) / design.plant.dc_gain:
            if np.any(np.array(peaks(plants, gain * (ratio + 1 / np.expm1(1j * ANGLES)))) > limits):
                break
            allowed.append(gain)
        for gain in allowed[:-20:-6]:
            best = min(best, iae(plant, lambda w, gain=gain, ratio=ratio: gain * (ratio + 1 / np.expm1(1j * w))))
    assert iae(plant, transfer(design.law.feedback)) <= best < np.inf

    step = simulate(design, "step", engine="fixed", ideal=True).figures
    assert step["overshoot_percent"] < 5
    assert step["settling_ms"] is not None


def test_an_unstable_plant():
    plant = {"numerator": [0, 0.02], "denominator": [1, -1.005], "delay_samples": 3, "unstable": True}
    controller = {"method": "robust", "max_sensitivity": 1.6, "max_noise_gain": 20.0}
    design = design_controller(changed(example_design("baseband").rig, plant=plant, controller=controller))
    assert design.worst_sensitivity <= 1.6
    assert simulate(design, "step", engine="fixed", ideal=True).figures["settling_ms"] is not None


@pytest.mark.parametrize("change", [("= 1.58", "= 1.0"), ("gain = 2.0", "gain = 0.5")])
@pytest.mark.soak
def test_limits_out_of_reach_exit_1_with_limits_that_can_be_met(change):
    result = run("design", write(Path("rig.toml"), edited(example_text("robust"), change)))
    assert result.exit_code == 1
    nearest = dict(re.findall(r"(max_\w+) = ([\d.]*\d)", result.stderr.split("nearest")[1]))
    nearest = {key: float(value) for key, value in nearest.items()}
    design = design_controller(changed(example_design("robust").rig, controller=nearest))
    assert design.worst_sensitivity <= nearest["max_sensitivity"] <= 1.58
    assert design.worst_noise_gain <= nearest["max_noise_gain"] + 1e-6


def test_the_largest_design_fits_the_icebreaker_and_verifies():
    plant = random_plant(np.random.default_rng(5), 12, 0.02, 0.4) | {"delay_samples": 200}
    rig = changed(example_design("robust").rig, plant=plant | {"numerator": None, "denominator": None}, flow=None)
    prepared = prepare(rig)
    assert "icebreaker" in prepared.boards
    assert len(quantise(prepared.design).formats) > 16 + 8
    assert prepared.parameters.settings.line_delay == 200
    assert benched(prepared.design, samples=15_000).failure is None
