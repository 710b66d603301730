from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from coanda.design import read_rig
from coanda.design.fitting import fit_time_record
from coanda.design.identification import carrier_response, fit_curve, hammerstein_error
from coanda.design.plant.curve import curve_of
from support import example_design, run, run_json

RANDOM = np.random.default_rng(0)  # drawn from on import only: in a test, the values would depend on the tests' order
U = np.repeat(RANDOM.normal(size=400), 3)
Y = signal.lfilter([0, 0, 0, 0.1, 0.05], [1, -1.5, 0.7], U) + 0.01 * RANDOM.normal(size=len(U))
TIME = np.arange(len(U)) * 1e-3


def white_noise(count):
    return np.random.default_rng(1).normal(size=count)


def save(name, header, *columns):
    np.savetxt(name, np.transpose(columns), delimiter=",", header=header, comments="")
    return name


def test_order_and_delay_come_from_the_data():
    found = run_json("fit", save("a.csv", "t,u,y", TIME, U, Y + 3))
    assert (found["delay_samples"], found["sample_period_s"], found["held_out"]) == (2, 1e-3, True)
    assert found["numerator"] == pytest.approx([0, 0.1, 0.05], abs=0.003)
    assert found["denominator"] == pytest.approx([1, -1.5, 0.7], abs=0.003)
    assert 97 < found["fit_percent"] < 100


@pytest.mark.parametrize("control", [np.repeat(RANDOM.choice([0.0, 0.5], 3000), 10), 1.0 * (np.arange(2000) > 200)])
def test_the_papers_plant_at_its_own_high_rate(control):
    plant = example_design().rig.plant
    measured = signal.lfilter([0] * 36 + plant.numerator, plant.denominator, control) + 0.002 * white_noise(
        len(control)
    )
    fit = fit_time_record(control, measured, 2e-5)
    frequency = np.linspace(1, 800, 50)
    assert (fit.order, fit.delay_samples) == (4, pytest.approx(36, abs=1))
    assert fit.response(frequency) == pytest.approx(
        example_design().plant.response(2 * np.pi * frequency / 50e3), rel=0.04
    )


def test_a_fit_is_stable_unless_told_otherwise():
    # An unstable plant, recorded inside a loop that holds it.
    measured = signal.lfilter([0, 0.2], [1, -0.85], U)
    file = save("a.csv", "t,u,y", TIME, U - measured, measured)
    assert abs(run_json("fit", file, "--order", 1, "--delay", 0)["denominator"][1]) < 1
    assert run_json("fit", file, "--order", 1, "--unstable")["denominator"] == pytest.approx([1, -1.05], abs=1e-6)


def test_a_poor_fit_says_so_and_validation_is_on_the_other_file():
    noise = save("noise.csv", "t,u,y", TIME, U, white_noise(len(U)))
    result = run("fit", save("a.csv", "t,u,y", TIME, U, Y), "--validate", noise)
    assert (result.exit_code, "poor fit" in result.stderr) == (0, True)


def test_a_frequency_response_into_a_rig_with_all_its_digits(paper_file):
    frequency = np.arange(10, 1961, 30)
    response = example_design().plant.response(2 * np.pi * frequency / 50e3)
    file = save(
        "a.csv",
        "Frequency (Hz),Gain (dB),Phase (deg)",
        frequency,
        20 * np.log10(abs(response)),
        np.angle(response, True),
    )
    found = run_json("fit", file, "--rig", paper_file)
    plant = read_rig(found["rig"]).plant
    assert (plant.denominator, plant.delay_samples) == (found["denominator"], 36)
    assert plant.denominator == pytest.approx(example_design().rig.plant.denominator, rel=1e-7)
    assert "higher is slower and safer" in Path(found["rig"]).read_text()
    assert run("fit", file, "--rig", found["rig"]).exit_code == 2  # it would replace its own input


UNFIT = {
    "uneven time steps": ("t,u,y", TIME + 9e-4 * RANDOM.random(len(U)), U, Y),
    "so many gaps": ("t,u,y", TIME, np.where(np.arange(len(U)) % 9 == 7, np.nan, U), Y),
    "no period": ("u,y", U, Y),
    "no phase": ("Frequency (Hz),Gain (dB)", 1 + TIME, Y),
    "constant input": ("t,u,y", TIME, 0 * U, Y),
    "clipped sensor": ("t,u,y", TIME, U, np.minimum(Y, np.quantile(Y, 0.05))),
    "too few rows": ("t,u,y", TIME[:12], U[:12], Y[:12]),
    "Say which": ("t,a,b,c", TIME, U, Y, Y),
    "degrees or radians": ("Frequency (Hz),Gain (dB),Phase", 1 + TIME, Y, -TIME),
}


@pytest.mark.parametrize("cause", UNFIT)
def test_unfit_data_names_the_cause(cause):
    result = run("fit", save("a.csv", *UNFIT[cause]))
    assert (result.exit_code, "a.csv" in result.stderr, cause in result.stderr) == (2, True, True), result.stderr


def test_the_hair_dryer_from_recording_to_verified_rtl(paper_file, others_data, instant_verify, no_rivals):
    path = others_data("recordings/sysid/daisy_dryer.dat")
    found = run_json("fit", path, "--period", 0.08, "--split", 0.5, "--rig", paper_file)
    u, y = (column - column.mean() for column in np.loadtxt(path).T)
    error = (y - signal.lfilter([0] * found["delay_samples"] + found["numerator"], found["denominator"], u))[500:]
    assert (
        min(found["fit_percent"], 100 * (1 - np.linalg.norm(error) / np.linalg.norm(y[500:] - y[500:].mean()))) >= 89.42
    )
    assert run_json("design", found["rig"])["margins"]["gain_db"] > 0
    assert run_json("verify", found["rig"])["passed"]


def test_the_curve_is_cut_where_it_stops_rising():
    truth, amplitude = example_design().curve, np.linspace(0, 1.2, 60_000)
    fit = fit_curve(amplitude, 113 * truth(amplitude) + white_noise(len(amplitude)), (0, 1.2))
    assert 0.78 < fit.curve.high < 0.85
    assert fit.gain * fit.curve(amplitude[:39_000]) == pytest.approx(113 * truth(amplitude[:39_000]), abs=0.5)


def test_a_curve_that_starts_flat_still_gets_a_usable_inverse():
    amplitude = np.linspace(0, 0.8, 20_000)
    curve = fit_curve(amplitude, amplitude**2 + 0.01 * white_noise(len(amplitude)), (0, 0.8)).curve
    assert (curve.low, curve.high) == (0, 0.8)
    assert curve(amplitude) == pytest.approx(amplitude**2 / 0.8, abs=0.02 * 0.8)
    assert curve(1e-4) / 1e-4 > 0.05


def test_the_hammerstein_check_tells_input_from_output_nonlinearity():
    curve, amplitude = curve_of(example_design().rig.actuator), np.linspace(0, 0.8, 200_000)
    tone = np.sin(0.3456 * np.arange(len(amplitude)))
    assert hammerstein_error(curve, 7 * curve(amplitude) * tone, (0, 0.8)).error_percent < 0.5
    assert hammerstein_error(curve, 7 * amplitude * tone, (0, 0.8)).error_percent > 4


def test_psi_is_the_mean_of_the_sidebands():
    carrier = np.linspace(1300, 4800, 50_000)
    found = carrier_response(carrier, np.exp(-(((carrier - 3000) / 900) ** 2)))
    assert found.recommended_hz == pytest.approx(3000, abs=30)
    assert found.psi(3000, [0, 900]) == pytest.approx([1, np.exp(-1)], abs=0.01)
    assert np.isnan(found.psi(3000, 1750))


def ramps_through(curve, low, drift, offset):
    """Up and then down, with noise that wanders over a tenth of a ramp."""
    amplitude = np.append(up := np.linspace(low, 1, 3000), up[::-1])
    slow = signal.lfilter([np.sqrt(2 / 300)], [1, 1 / 300 - 1], white_noise(6000))
    return amplitude, curve(amplitude) + drift * slow + offset + 0.003 * white_noise(6000)[::-1], (low, 1)


@pytest.mark.parametrize(("low", "drift", "offset"), [(-1, 0.004, 0), (0, 0.004, 0), (0, 0, 0.01)])
def test_a_linear_actuator_gets_no_curve_and_a_bent_one_does(low, drift, offset):
    straight = fit_curve(*ramps_through(lambda x: x, low, drift, offset))
    assert (straight.curve.linear, straight.gain) == (True, pytest.approx(1, abs=0.03))
    assert not fit_curve(*ramps_through(lambda x: x - 0.15 * x**3, low, drift, offset)).curve.linear
