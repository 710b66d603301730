import ctypes

import numpy as np
import pytest
from scipy import signal

from coanda.design.rig.reader import changed
from coanda.sim.twin import Twin, twin_model
from coanda.sim.virtual.board import twin_numbers
from support import example_design, example_parameters
from virtual import compiled

pytestmark = pytest.mark.slow

PAPER = example_design().rig
RIGS = {
    "paper": PAPER,
    "baseband": example_design("baseband").rig,
    "ultrasonic": changed(PAPER, actuator={"carrier_hz": 40e3, "drive_rate_hz": 500e3}),
    "signed carrier": changed(PAPER, actuator={"limits_volts": [-0.8, 0.8], "curve": None}),
    "short delay": changed(PAPER, plant={"delay_samples": 0}),
}


def python_response(model, drives):
    twin = Twin(model)
    return np.array([twin.advance(sample) or twin.sensor_volts for sample in drives.tolist()])


def compiled_response(model, drives):
    volts, numbers = np.zeros(len(drives)), twin_numbers(model, 0)
    library = compiled(example_parameters(), 12e6, False)
    library.twin_response(numbers.ctypes, drives.ctypes, *map(ctypes.c_int64, drives.shape), volts.ctypes)
    return volts


@pytest.mark.parametrize("name", RIGS)
def test_the_compiled_twin_equals_the_python_one(name):
    model = twin_model(changed(RIGS[name], twin={"turbulence_rms": 0.0, "sensor_noise_rms": 0.0}))
    drives = np.random.default_rng(1).uniform(-0.8, 0.8, (2000, model.drives_per_sample))
    expected = python_response(model, drives)
    assert expected.std() > 1e-3
    assert compiled_response(model, drives) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("response", [python_response, compiled_response])
def test_noise_has_the_size_asked_for(response):
    pascals = 500 * (response(twin_model(PAPER), np.zeros((100_000, 1))) - 1)
    assert pascals.std() == pytest.approx(np.hypot(5, 0.3), rel=0.06)


@pytest.mark.parametrize("name", ["paper", "ultrasonic", "signed carrier"])
def test_a_modulated_carrier_gives_the_plants_own_response(name):
    rig = RIGS[name]
    model, each = twin_model(rig, ideal=True), rig.hardware.drives_per_sample
    control = (0.4 - 0.4 * np.cos(np.arange(1500) / 50)) * (-1 if model.signed else 1)
    carrier = np.sin(2 * np.pi * model.carrier_turns * np.arange(1500 * each)).reshape(-1, each)
    found = python_response(model, model.curve.inverse(control)[:, None] * carrier) - 1
    expected = signal.lfilter(rig.plant.numerator, rig.plant.denominator, np.pad(control, (36, 0)))[1:1501]
    assert found == pytest.approx(expected, abs=0.01 * np.abs(expected).max())


def test_the_filter_takes_its_delay_out_of_the_plants_or_says_what_it_adds():
    assert (len(twin_model(PAPER).taps), twin_model(PAPER).delay_drives) == (49, 12)
    assert twin_model(RIGS["short delay"]).added_delay_samples == 1
