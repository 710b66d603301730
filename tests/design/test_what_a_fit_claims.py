"""A fit says where its data are silent, and makes no mode or unstable pole out of their flaws."""

from pathlib import Path

import numpy as np
import pytest
from corpus.scores import Entry, scored
from scipy import signal

from coanda.design import design_controller, read_rig
from coanda.design.fitting import fit_frequency_response, fit_time_record
from coanda.design.fitting.fit import Options
from coanda.design.fitting.of_record import fit_record
from support import first, only, robust, run, run_json, tables_for, write_rig

pytestmark = pytest.mark.slow
TOP, BOTTOM = [0, 0.0213, 0.0208], [1, -1.867, 0.927]  # a mode at 400 Hz, at 10 kHz
TIME = np.arange(4000) * 1e-4


def saved(header, *columns):
    np.savetxt("a.csv", np.transpose(columns), delimiter=",", header=header, comments="")
    return "a.csv"


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def output_of(control):
    """Once the start has died away."""
    return signal.lfilter(TOP, BOTTOM, control)[1000:] + 0.003 * noise(len(control) - 1000)


def response_file(hz, plant):
    values = plant(hz) * (1 + 0.005 * (noise(len(hz)) + 1j * noise(len(hz), 1)))
    return saved("Frequency (Hz),Real,Imaginary", hz, values.real, values.imag)


def mode(hz):
    return signal.freqz(TOP, BOTTOM, hz, fs=1e4)[1]


def a_rig():
    return write_rig(tables_for({"numerator": [0, 0.1], "denominator": [1, -0.9]}, 1e4, **robust(1.5, 3.0)))


@pytest.mark.parametrize("tones_hz", [[50.0], [53.7], [31.0, 77.0, 140.0]])
def test_sines_show_the_plant_at_their_own_frequencies_and_give_no_rig(tones_hz):
    control = np.sin(2 * np.pi * np.outer(TIME, tones_hz) + 1).sum(axis=1)
    file = saved("t,u,y", TIME[1000:], control[1000:], output_of(control))
    found = run_json("fit", file)
    assert found["band_hz"] == pytest.approx([tones_hz[0], tones_hz[-1]], rel=1e-3)
    assert any("whatever its score" in warning for warning in found["warnings"])
    refusal = run("fit", file, "--rig", a_rig())
    assert (refusal.exit_code, "Measure again with a sweep" in " ".join(refusal.stderr.split())) == (2, True)
    assert not Path("build/rig.toml").exists()


def test_a_broad_input_shows_a_broad_band_with_no_warning():
    control = noise(4000, 2)
    found = fit_record(control[1000:], output_of(control), Options(1e-4))
    low, high = found.coverage.band_hz
    assert (low < 10, high > 2000, found.fit.warnings) == (True, True, [])


@pytest.mark.parametrize("kind", ["sine", "sweep"])
def test_a_sensors_noise_on_the_input_is_no_excitation(kind):
    control = np.sin(2 * np.pi * 53.7 * TIME) if kind == "sine" else signal.chirp(TIME, 1, TIME[-1], 80)
    found = fit_record(control[1000:] + 0.005 * noise(3000, 3), output_of(control), Options(1e-4))
    assert found.coverage.band_hz[1] < 150
    assert any("Measure" in warning for warning in found.fit.warnings)


@pytest.mark.parametrize("control", [np.arange(300.0), 1.0 * (np.arange(300) == 0), (-1.0) ** np.arange(300)])
def test_an_input_that_a_starting_state_could_explain_gives_a_report(control):
    measured = signal.lfilter(TOP, BOTTOM, control) + 0.003 * noise(300)
    assert run_json("fit", saved("t,u,y", TIME[:300], control, measured))["warnings"]


@pytest.mark.parametrize("row", [1, 6])
def test_a_step_at_the_very_start_is_taken_from_rest(row):
    control = 50.0 * (np.arange(800) >= row)
    fit = fit_time_record(
        control, 21 + signal.lfilter([0, 0, 2e-4], [1, -1.944, 0.94435], control) + noise(800) / 20, 1
    )
    assert (fit.response(0).real, "at rest" in fit.warnings[0]) == (pytest.approx(2 / 3.5, rel=0.02), True)


def test_a_design_bears_a_resonance_above_the_band():
    def truth(hz):
        return mode(hz) / (1 + 1j * hz / 100)

    found = run_json("fit", response_file(np.geomspace(2, 100, 60), truth), "--rig", a_rig())
    assert any("cover only 2 to 100 Hz" in warning for warning in found["warnings"])
    assert any("Above 100 Hz the plant is saved as unknown" in warning for warning in found["warnings"])
    hz = np.geomspace(0.1, 4999, 3000)
    loop = design_controller(read_rig(found["rig"])).law.feedback.response(2 * np.pi * hz / 1e4) * truth(hz)
    assert np.abs(loop[hz > 100]).max() < 0.5


def test_a_loop_that_would_cross_over_below_the_data_is_refused():
    def late(hz):
        return np.exp(-2j * np.pi * hz * 3e-3) / (1 + 1j * hz / 30)

    refusal = run("fit", response_file(np.linspace(100, 3000, 200), late), "--rig", a_rig())
    assert (refusal.exit_code, "the data begin at 100 Hz" in " ".join(refusal.stderr.split())) == (2, True)
    assert not list(Path("build").glob("*"))


FLAWS = [
    ("response", "unsettled"),
    ("response", "wild points"),
    ("response", "repeats"),
    ("response", "low coherence"),
    ("response", "needless --unstable"),
    ("record", "hum"),
    ("record", "friction"),
]


@pytest.mark.parametrize(
    ("form", "flaw", "seed"), only([(*each, 2) for each in FLAWS], [(*each, seed) for each in FLAWS for seed in (2, 4)])
)
def test_a_flaw_makes_no_mode_and_no_unstable_pole(form, flaw, seed):
    score = scored(Entry(form, flaw, seed), designs=False)
    assert (score.invented_modes, score.invented_unstable_poles) == (0, 0)
    assert score.error < (0.1 if flaw == "friction" else 0.05)  # sticking stays in the record


def test_wild_points_are_named_and_left_out_of_the_saved_response():
    hz = np.geomspace(10, 3000, 80)
    found = run_json("fit", response_file(hz, lambda hz: mode(hz) * np.where(hz == hz[20], 3, 1)), "--rig", a_rig())
    assert (found["order"], f"left out: {hz[20]:.4g} Hz" in found["warnings"][0]) == (2, True)
    assert read_rig(found["rig"]).plant.response_points == 79


@pytest.mark.parametrize("seed", first(1, range(3)))
def test_an_unstable_pole_that_the_data_demand_is_kept(seed):
    hz = np.geomspace(2, 2000, 100)
    values = signal.freqz([0, 0.1], [1, -1.005], hz, fs=1e4)[1] * (1 + 0.02 * noise(100, seed))
    assert fit_frequency_response(hz, values, 1e-4, unstable=True).system.poles == pytest.approx([1.005], abs=2e-4)


def test_an_infinite_frequency_is_a_point_without_a_value():
    hz = np.geomspace(10, 1000, 40)
    found = run_json("fit", saved("Frequency (Hz),Real,Imaginary", [np.inf, *hz[1:]], mode(hz).real, mode(hz).imag))
    assert (found["sample_period_s"], found["order"]) == (1e-4, 2)


def test_hum_is_named_and_is_no_pole():
    control = np.repeat(noise(800, 2), 5)
    fit = fit_time_record(control[1000:], output_of(control) + 0.2 * np.sin(2 * np.pi * 60 * TIME[1000:]), 1e-4)
    assert (fit.order, ["a tone at 60 Hz" in warning for warning in fit.warnings]) == (2, [True])


def test_a_bent_actuator_is_told_of():
    control = np.repeat(noise(800, 2), 5)
    fit = fit_time_record(control[1000:], output_of(np.tanh(control)), 1e-4)
    assert any("looks nonlinear" in warning for warning in fit.warnings)


def test_friction_is_told_of_and_a_prediction_stands_beside_repeating_the_last_sample():
    _, table = Entry("record", "friction", 0).made()
    result = run("fit", saved(",".join(table), *table.values()), "--unstable", "--order", 2, "--delay", 1)
    said = " ".join((result.stdout + result.stderr).split())
    last = table["y"][2250:]
    repeating = 100 * (1 - np.linalg.norm(np.diff(last)) / np.linalg.norm(last[1:] - last[1:].mean()))
    assert f"repeating the last sample scores {repeating:.1f} %" in said
    assert ("dry friction" in said, "100.0 %" in said) == (True, False)
