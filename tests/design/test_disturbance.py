"""Reading what disturbs a rig, and predicting what a loop leaves of it."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from coanda.contract import InputError
from coanda.design import design_controller, read_rig
from coanda.design.noise.periodogram import tone_advice
from coanda.design.noise.reading import read_spectrum
from coanda.design.rig.reader import changed, rig_from
from coanda.sim.twin import Twin, twin_of
from coanda.workflows.controller.preparation import prepare_file
from support import run, run_json, tables_for, write, write_rig

RATE = 1e4
LAG = {"numerator": [0.0, 0.1], "denominator": [1.0, -0.9], "delay_samples": 2}
STEP_PA = 100 * 3.3 / 4096
TIME = np.arange(40_000) / RATE
HUM = 6 * np.sin(2 * np.pi * 49.93 * TIME) + 3 * np.sin(2 * np.pi * 99.86 * TIME + 1)
RUMBLE = signal.lfilter([0.4], [1, -0.98], np.random.default_rng(0).normal(size=len(TIME)))


def tables(**more):
    sensor = {"sensor": {"unit": "Pa", "units_per_volt": 100.0}, "disturbance": {"file": "noise.csv"}}
    return tables_for(LAG, RATE, method="pid", kp=0.5, ki=600.0) | sensor | more


def spectrum_of(header, *columns, **keys):
    np.savetxt("noise.csv", np.transpose(columns), delimiter=",", header=header, comments="")
    return read_spectrum(rig_from(tables(disturbance={"file": "noise.csv"} | keys)))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("density", [0.5, 0.05]),
        ("density (Pa/√Hz)", [0.5, 0.05]),
        ("ASD [mV/sqrt(Hz)]", [5, 0.5]),
        ("PSD (Pa^2/Hz)", [0.25, 0.0025]),
        ("density_pa_per_rthz", [0.5, 0.05]),
        ("PSD [V²/Hz]", [0.25e-4, 0.0025e-4]),
        ("psd", [0.25, 0.0025]),
    ],
)
def test_a_table_is_straight_between_its_points_on_logarithmic_axes(name, values):
    spectrum = spectrum_of(f"frequency_hz,{name}", [10, 100], values)
    assert 100 * spectrum.rms == pytest.approx(np.sqrt(25 * (1 / 10 - 1 / 100)), rel=1e-3)


def test_power_above_half_the_sample_rate_aliases():
    spectrum = spectrum_of("frequency_hz,density", [9000, 9400, 9500], [1, 1, 1])
    assert 1e4 * spectrum.power_below(np.array([500, 750, 1000, 5000])) == pytest.approx([0, 250, 500, 500], abs=1e-6)


def test_a_record_gives_its_tones_exactly_and_keeps_its_power():
    record = HUM + RUMBLE
    record[5000:5100] = np.nan
    spectrum = spectrum_of("time_s,measured,control_v", TIME, 7 + record, 0 * TIME)
    assert spectrum.tones_hz == pytest.approx([49.93, 99.86], abs=0.01)
    assert 100 * spectrum.tone_amplitudes == pytest.approx([6, 3], abs=0.25)
    assert 100 * spectrum.rms == pytest.approx(np.nanstd(record), rel=0.02)
    (advice,) = tone_advice(spectrum, rig := rig_from(tables()))
    assert "reject = [{ frequency_hz = 49.93" in advice
    assert "harmonics = 2 }]" in advice
    assert not tone_advice(spectrum, changed(rig, controller={"reject": [{"frequency_hz": 49.93, "harmonics": 2}]}))


def test_noise_alone_has_no_tones_and_the_adcs_rounding_counts_once():
    noise = 0.7 * STEP_PA * np.random.default_rng(1).normal(size=len(TIME))
    spectrum = spectrum_of("time_s,measured", TIME, STEP_PA * np.round(noise / STEP_PA))
    assert (len(spectrum.tones_hz), 100 * spectrum.rms) == (0, pytest.approx(noise.std(), rel=0.015))


@pytest.mark.parametrize(
    ("header", "columns", "words"),
    [
        ("frequency_hz,density", ([1, 2, 3], [1, -1, 1]), "row 2"),
        ("frequency_hz,density (dB)", ([1, 2, 3], [1, 2, 1]), "decibels"),
        ("frequency_hz,density (nm/√Hz)", ([1, 2, 3], [1, 2, 1]), "sensor's unit, Pa"),
        ("frequency_hz,density", ([1, 2, 3], [0, 0, 0]), "no disturbance"),
        ("frequency_hz,density", ([1, 2, 1e9], [1, 1, 1]), "past the limit"),
        ("time_s,a,b", (TIME, HUM, RUMBLE), "disturbance.channel"),
        ("time_s,measured", (TIME[:50], HUM[:50]), "has 50 samples"),
        ("measured", (HUM,), "no sample rate"),
        ("time_s,measured,control_v", (TIME, HUM, HUM / 100), "control moved"),
    ],
)
def test_a_bad_file_is_named(header, columns, words):
    with pytest.raises(InputError, match=f"disturbance.file: noise.csv: .*{words}"):
        spectrum_of(header, *columns)


def test_the_prediction_is_what_the_loop_makes_of_the_record():
    spectrum_of("time_s,a,b", TIME, HUM + RUMBLE, HUM, channel="a")
    design = design_controller(rig_from(tables(disturbance={"file": "noise.csv", "channel": "a"})))
    top, bottom = np.array([0.53, -0.47]), np.array([1, -1])  # the PI controller, by Tustin's rule
    open_loop = np.convolve(bottom, [1, -0.9, 0, 0])
    closed = open_loop + np.convolve(top, [0, 0, 0, 0.1])
    output = signal.lfilter(open_loop, closed, HUM + RUMBLE)
    control = signal.lfilter(np.convolve(top, [1, -0.9]), closed, HUM + RUMBLE) / 100
    assert (design.output_rms, design.control_rms) == pytest.approx((output.std(), control.std()), rel=0.02)


def test_the_twin_has_the_disturbance_and_counts_a_tone_once():
    spectrum = spectrum_of("time_s,measured", TIME, HUM + RUMBLE)
    noisy = {"turbulence_rms": 9.0, "tones": [{"frequency_hz": 49.93, "amplitude": 6.0}]}
    design = design_controller(rig_from(tables(twin=noisy)))
    twin = Twin(twin_of(design))
    volts = np.array([twin.advance([0.0]) or twin.sensor_volts for _ in TIME])
    assert volts.std() == pytest.approx(spectrum.rms, rel=0.05)
    assert (twin_of(design, ideal=True).tones, twin_of(design, ideal=True).disturbance) == ((), None)


@pytest.mark.slow
def test_a_stored_design_needs_the_file_no_more_and_a_rig_file_does(no_rivals):
    spectrum_of("time_s,measured", TIME, HUM + RUMBLE)
    Path("rig").mkdir()
    shutil.move("noise.csv", "rig")
    found = run_json("design", write_rig(tables(), "rig/rig.toml"))
    assert 0 < found["output_rms"] < found["open_loop_rms"] == pytest.approx((HUM + RUMBLE).std(), rel=0.02)
    assert "Running sum" in Path(found["report"]).read_text()
    write(Path("rig/noise.csv"), "frequency_hz,density\n1,1\n2,1\n")
    assert "ends at 2 Hz" in " ".join(prepare_file("rig/rig.toml").warnings)
    Path("rig/noise.csv").unlink()
    assert prepare_file(found["design"]).design.output_rms == pytest.approx(found["output_rms"])
    result = run("design", "rig/rig.toml")
    assert (result.exit_code, "disturbance.file" in result.stderr) == (2, True)
    assert read_rig("rig/rig.toml").disturbance.file == str(Path("rig/noise.csv").absolute())
