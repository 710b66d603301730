import ctypes
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from coanda.design.noise.spectrum import Spectrum
from coanda.design.rig.reader import changed
from coanda.sim.twin import Twin, twin_model
from coanda.sim.virtual.board import twin_numbers
from support import example_design, example_parameters, run, run_json, tables_for, write_rig
from virtual import compiled

pytestmark = pytest.mark.slow

PAPER = example_design().rig
RIGS = {
    "paper": PAPER,
    "baseband": example_design("baseband").rig,
    "ultrasonic": changed(PAPER, actuator={"carrier_hz": 40e3, "drive_rate_hz": 500e3}),
    "signed carrier": changed(PAPER, actuator={"limits_volts": [-0.8, 0.8], "curve": None}),
    "tones": changed(PAPER, twin={"tones": [{"frequency_hz": hz, "amplitude": 3.0} for hz in (120.0, 777.7)]}),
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
    if name == "tones":
        model = replace(
            model, disturbance=Spectrum(np.array([10, 900]), np.array([1e-4]), *np.zeros((2, 0)), 0.0, 50e3)
        )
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


def test_a_case_stands_in_for_the_plant():
    lag = {"numerator": [0.0, 0.1], "denominator": [1.0, -0.9]}
    rig = write_rig(
        tables_for(lag | {"cases": {"weak": lag | {"numerator": [0.0, 0.08]}}}, 1e4, method="pid", ki=300.0)
    )
    controls = []
    for flags in ((), ("--case", "weak")):
        run_json("simulate", rig, "--ideal", "--reference", 0.4, "--trace", "a.csv", *flags)
        controls.append(np.genfromtxt("a.csv", delimiter=",", names=True)["control_v"][-1])
    assert controls == pytest.approx([0.4, 0.5], abs=0.002)
    for command in ("simulate", "virtual-board"):
        result = run(command, rig, "--case", "cold")
        assert (result.exit_code, "Choose from: weak" in result.stderr) == (2, True)
