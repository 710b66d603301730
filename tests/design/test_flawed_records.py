"""Fitting records with gaps, clipping, skew, drift and feedback, and responses with many modes."""

import json
from dataclasses import asdict, replace
from itertools import product
from pathlib import Path

import nptdms
import numpy as np
import pytest
from scipy import signal

from coanda.design.fitting import Fit, fit_frequency_response, fit_time_record
from coanda.design.lti.frequency_response import FrequencyResponse
from support import first, only, run_json, soak

pytestmark = pytest.mark.slow
TOP, BOTTOM = [0] * 5 + [0.012, 0.011], [1, -1.88, 0.903]
ANGLES = np.geomspace(2e-3, 0.5, 60)


def error_of(fit, top=TOP, bottom=BOTTOM, angles=ANGLES):
    if isinstance(fit, dict):
        fit = Fit(*(fit[key] for key in ("numerator", "denominator", "delay_samples", "sample_period_s")))
    return np.abs(
        fit.response(angles / (2 * np.pi * fit.sample_period_s)) / signal.freqz(top, bottom, angles)[1] - 1
    ).max()


def record(seed, rows=3000, hold=10, noise=0.01):
    random = np.random.default_rng(seed)
    control = np.repeat(random.choice([0.0, 1.0], rows // hold), hold)
    return control, signal.lfilter(TOP, BOTTOM, control) + noise * random.normal(size=rows), random


def save(header, *columns):
    np.savetxt("a.csv", np.transpose(columns), delimiter=",", header=header, comments="")
    return "a.csv"


@pytest.mark.parametrize("kind", first(2, ["rows", "scattered", "output", "input", "both", "many"]))
def test_gaps_are_fitted_around(kind):
    control, measured, random = record(1)
    time, lost = np.arange(3000) * 1e-3, np.zeros(3000, dtype=bool)
    lost[1100:1230] = True
    lost = {"scattered": random.random(3000) < 0.02, "many": np.arange(3000) % 400 > 270}.get(kind, lost)
    columns = [
        time,
        np.where(lost & (kind != "output"), np.nan, control),
        np.where(lost & (kind != "input"), np.nan, measured),
    ]
    found = run_json("fit", save("t,u,y", *(each[~lost] if kind == "rows" else each for each in columns)))
    assert (found["order"], found["score"]) == (2, "simulation")
    assert error_of(found) < 0.03
    assert found["fit_percent"] > 96
    assert any("leaves them out" in warning for warning in found["warnings"])
    assert "Left out" in Path(found["report"]).read_text()


@pytest.mark.parametrize(
    ("hold", "noise", "rail"), first(1, [(10, 0.01, 1.05), (150, 0.0, 1.02), (150, 0.005, 1.03), (1500, 0.002, 1.02)])
)
def test_clipped_samples_are_left_out_and_counted(hold, noise, rail):
    control, measured, _ = record(1, hold=hold, noise=noise)
    fit = fit_time_record(control, np.minimum(measured, rail), 1e-3)
    assert error_of(fit, angles=ANGLES[ANGLES < 0.3]) < 0.05
    assert fit.warnings[0].startswith(f"{(measured >= rail).sum()} samples of the output are clipped")


@pytest.mark.parametrize(("pole", "digits"), [(0.3, 6), (0.95, 3), (0.95, 15), (0.6, 4)])
def test_a_response_that_settles_is_not_clipped(pole, digits):
    control = 1.0 * (np.arange(3000) % 1000 > 500)
    fit = fit_time_record(control, np.round(signal.lfilter([0, 1 - pole], [1, -pole], control), digits), 1e-3)
    assert fit.warnings == []


@pytest.mark.parametrize(("late", "by"), [soak(5, "wf_start_time"), (5, "wf_start_offset"), (-12, "wf_start_time")])
def test_tdms_channels_that_start_apart_are_aligned(late, by):
    control, measured, _ = record(3)
    start = np.datetime64("2026-03-01T10:00:00.000")
    usual = {"wf_increment": 1e-3, "wf_start_time": start, "wf_start_offset": 0.0}
    shifted = usual | {by: start + np.timedelta64(late, "ms") if by == "wf_start_time" else 1e-3 * late}
    channels = [("u", control[20:2900], usual), ("y", measured[20 + late : 2900 + late], shifted)]
    with nptdms.TdmsWriter("a.tdms") as writer:
        writer.write_segment([nptdms.ChannelObject("Run", *channel) for channel in channels])
    found = run_json("fit", "a.tdms")
    assert error_of(found) < 0.02
    assert f"starts {abs(late)} ms after" in found["warnings"][0]


LOOPS = {
    "unstable": ([0, 0.1], [1, -1.05], [2.0], [1]),
    "double integrator": ([0, 0.005, 0.005], [1, -2, 1], [9.0, -8.4], [1, -0.3]),
    "stable": ([0, 0, 0.1], [1, -0.9], [2.2, -2.0], [1, -1]),
}


@pytest.mark.parametrize(
    ("name", "colour", "with_reference"),
    only(
        [("unstable", 0.9, False), ("stable", 0.9, True)],
        list(product(LOOPS, [0, 0.9], [True, False])),
    ),
)
def test_a_record_under_feedback(name, colour, with_reference):
    top, bottom, gain_top, gain_bottom = LOOPS[name]
    random = np.random.default_rng(4)
    reference = np.repeat(random.choice([-1.0, 1.0], 600), 10)
    noise = signal.lfilter([0.15 * np.sqrt(1 - colour**2)], [1, -colour], random.normal(size=6000))
    closed = np.polynomial.polynomial.polyadd(np.convolve(bottom, gain_bottom), np.convolve(top, gain_top))
    control = signal.lfilter(np.convolve(gain_top, bottom), closed, reference - noise)
    measured = signal.lfilter(np.convolve(gain_top, top), closed, reference - noise) + noise
    columns = {"r": reference} if with_reference else {}
    file = save(",".join([*columns, "u,y"]), *columns.values(), control, measured)
    found = run_json("fit", file, "--period", 1e-3, *["--unstable"] * (name != "stable"))
    assert error_of(found, top, bottom, np.geomspace(0.03, 0.4, 20)) < 0.06
    assert 70 < found["fit_percent"] < 100
    assert found["score"] == "prediction" or name == "stable"


def test_a_loop_with_nothing_fed_in_is_warned_of():
    measured = signal.lfilter([1, -1.05], [1, -0.85], np.random.default_rng(5).normal(size=2000))
    assert "controller's inverse" in fit_time_record(-2 * measured, measured, 1e-3, unstable=True).warnings[0]


@pytest.mark.parametrize("seed", first(1, range(3)))
@pytest.mark.parametrize("kind", first(1, ["walk", "ramp", "warming"]))
def test_drift_is_not_taken_for_gain(kind, seed):
    control, measured, random = record(seed)
    time = np.linspace(0, 1, 3000)
    drift = {"ramp": 0.5 * time, "walk": np.cumsum(random.normal(size=3000)) / 300, "warming": 0.4 * np.exp(-4 * time)}
    fit = fit_time_record(control, measured + drift[kind], 1e-3)
    assert (fit.order, fit.response(0).real) == (2, pytest.approx(1, abs=0.03))


def test_a_true_slow_pole_is_kept_and_a_short_record_is_warned_of():
    control, measured, _ = record(6, hold=100)
    creep = fit_time_record(control, measured + signal.lfilter([0, 0.002], [1, -0.995], control), 1e-3)
    assert (creep.response(0).real, creep.warnings) == (pytest.approx(1.4, rel=0.03), [])
    short = fit_time_record(control, measured + signal.lfilter([0, 0.001], [1, -0.9997], control), 1e-3)
    assert "too short to fix the gain" in short.warnings[0]


def test_the_hair_dryer_has_the_right_gain(others_data):
    path = others_data("recordings/sysid/daisy_dryer.dat")
    found = run_json("fit", path, "--period", 0.08)
    assert 0.8 < sum(found["numerator"]) / sum(found["denominator"]) < 1.1


@pytest.mark.parametrize("seed", first(1, range(3)))
def test_six_modes_are_each_found(seed):
    random = np.random.default_rng(seed)
    peaks = 300 * np.cumprod(random.uniform(1.3, 1.9, 6))
    dampings, gains = random.uniform(0.01, 0.03, 6), random.choice([-1, 1], 6) * 0.5 ** np.arange(6)

    def plant(hz):
        ratio = 1j * hz[:, None] / peaks
        return (gains / (1 + 2 * dampings * ratio + ratio**2)).sum(axis=1) * np.exp(-2j * np.pi * hz * 1e-4)

    hz = np.geomspace(20, 1.5 * peaks[-1], 600)
    fit = fit_frequency_response(hz, plant(hz) * (1 + 0.01 * random.normal(size=(600, 2)) @ [1, 1j]), 2e-5)
    assert fit.order == 12
    assert fit.response(peaks) == pytest.approx(plant(peaks), rel=0.1)


def mode(hz, peak_hz, damping):
    return np.exp(-2j * np.pi * hz * 6e-4) / (1 + 2j * damping * hz / peak_hz - (hz / peak_hz) ** 2)


TONES_HZ, BETWEEN_HZ = np.arange(10.0, 1961.0, 30.0), np.linspace(10, 1000, 4000)


def stepped_sine_fit(values, shares, seed, weighted=True):
    noisy = values * (1 + shares * (np.random.default_rng(seed).normal(size=(len(values), 2)) @ [1, 1j]) / 2**0.5)
    weights = FrequencyResponse(TONES_HZ, noisy, shares * np.abs(noisy)).weights if weighted else None
    return fit_frequency_response(TONES_HZ, noisy, 2e-5, weights=weights)


@pytest.mark.parametrize("seed", first(1, [1, 2, 3]))
@pytest.mark.parametrize("weighted", [True, False])
def test_noise_at_a_few_tones_is_not_taken_for_a_mode(seed, weighted):
    """As near a resonance, where the tones are made smaller so that they do not clip."""
    fit = stepped_sine_fit(mode(TONES_HZ, 400, 0.1), np.where(abs(TONES_HZ - 400) < 70, 0.02, 0.003), seed, weighted)
    assert fit.response(BETWEEN_HZ) == pytest.approx(mode(BETWEEN_HZ, 400, 0.1), rel=0.04)


@pytest.mark.parametrize("peak_hz", [640, 655])
def test_a_real_mode_narrower_than_the_gap_between_tones_is_kept(peak_hz):
    def plant(hz):
        return mode(hz, 400, 0.1) + 0.01 * mode(hz, peak_hz, 0.005)

    assert stepped_sine_fit(plant(TONES_HZ), 0.003, 0).response(BETWEEN_HZ) == pytest.approx(plant(BETWEEN_HZ), abs=0.1)


def test_a_repeating_input_is_not_taken_for_feedback():
    control = 1.0 * (np.arange(4000) % 140 > 70)
    assert fit_time_record(control, np.round(signal.lfilter(TOP, BOTTOM, control) * 80) / 80, 1e-3).warnings == []


def test_a_sweep_is_not_judged_by_its_silent_end():
    control = np.sin(0.9 * np.arange(3000) ** 2 / 3000)
    measured = signal.lfilter(TOP, BOTTOM, control) + 0.01 * np.random.default_rng(0).normal(size=3000)
    assert fit_time_record(control, measured, 1e-3).fit_percent > 95


def test_a_rail_within_the_noise_of_the_steady_level():
    control, measured, _ = record(2, hold=150, noise=0.025)
    assert error_of(fit_time_record(control, np.minimum(measured, 1.04), 1e-3), angles=ANGLES[ANGLES < 0.3]) < 0.05


def test_a_free_mass_that_is_pushed_at_its_input():
    random, top, bottom, gain = np.random.default_rng(2), [0, 0, 0.01], [1, -2, 1], [3.0, -2.8]
    reference, push, hiss = random.normal(size=(3, 3000)) * [[1], [0.3], [0.02]]
    closed = np.polynomial.polynomial.polyadd(bottom, np.convolve(top, gain))
    measured = signal.lfilter(top, closed, signal.lfilter(gain, 1, reference - hiss) + push) + hiss
    fit = fit_time_record(
        signal.lfilter(gain, 1, reference - measured), measured, 1, unstable=True, reference=reference
    )
    assert error_of(fit, top, bottom, np.geomspace(0.05, 0.4, 20)) < 0.08


def test_a_column_that_is_only_named_like_a_reference_is_not_used():
    control, measured, random = record(3)
    found = run_json("fit", save("R,u,y", np.cumsum(random.normal(size=3000)), control, measured), "--period", 1e-3)
    assert error_of(found) < 0.02
    assert "does not use it" in found["warnings"][0]


def test_a_long_delay_does_not_reach_across_a_jump_in_time():
    control, measured, _ = record(4)
    kept, late = np.arange(3000) % 1000 < 870, np.append(np.zeros(80), measured[:-80])
    found = run_json("fit", save("t,u,y", *(each[kept] for each in (np.arange(3000) * 1e-3, control, late))))
    assert (found["delay_samples"], found["fit_percent"] > 96) == (84, True)


def test_a_copy_of_a_fit_keeps_its_warnings_and_follows_new_coefficients():
    control, measured, _ = record(1)
    fit = fit_time_record(control, np.minimum(measured, 1.05), 1e-3, order=2, delay_samples=4)
    assert (replace(fit).warnings, len(fit.warnings)) == (fit.warnings, 1)
    assert np.array_equal(replace(fit).system.a, fit.system.a)
    assert replace(fit, numerator=[2 * each for each in fit.numerator]).response(5) == pytest.approx(
        2 * fit.response(5)
    )
    assert json.loads(json.dumps(asdict(fit)))["delay_samples"] == 4
