"""A step's figures under noise, against a response whose true figures are known."""

import warnings

import numpy as np
import pytest
from scipy import signal

from coanda.design import step_times
from coanda.design.lti.time_response import exact_step_times

TIME_S = np.arange(-200, 1000) / 50e3
QUIETLY = pytest.mark.filterwarnings("ignore:Noise")


def response(damping):
    """A step of 50, behind a delay."""
    speed, late = 2 * np.pi * 450, np.maximum(TIME_S - 0.7e-3, 0)
    pole = speed * complex(-damping, np.sqrt(1 - damping**2))
    return 50 * (1 - (np.exp(pole * late) * (1 + 1j * pole.real / pole.imag)).real)


def noise(seed, runs, rms, white=False):
    """Like the valve's turbulence, it lies in a band round 700 Hz."""
    made = np.random.default_rng(seed).normal(size=(runs, len(TIME_S) + 500))
    if not white:
        made = signal.lfilter(*signal.iirpeak(700, 2, 50e3), signal.lfilter([1], [1, -0.9], made))
    return rms * made[:, 500:] / made[:, 500:].std()


@pytest.mark.parametrize("damping", [0.8, 0.3, 0.03, 0.0])
@pytest.mark.parametrize("first", [0, 200], ids=["from before the step", "from the step"])
def test_ringing_is_not_taken_for_noise(damping, first):
    with warnings.catch_warnings(action="error"):
        found = step_times(TIME_S[first:], response(damping)[first:], 50)
    assert found == exact_step_times(TIME_S, response(damping), 50)
    assert all(key in found.doubts for key, value in found.items() if value is None)


@QUIETLY
@pytest.mark.parametrize("as_runs", [True, False], ids=["runs", "their mean"])
@pytest.mark.parametrize("white", [True, False], ids=["white", "coloured"])
@pytest.mark.parametrize(("damping", "runs"), [(0.8, 1), (0.8, 20), (0.8, 300), (0.3, 20), (0.3, 300)])
def test_the_bounds_hold_the_truth_and_no_figure_is_far_from_it(damping, runs, white, as_runs):
    truth, held = exact_step_times(TIME_S, response(damping), 50), []
    for seed in range(20):
        rows = response(damping) + noise(seed, runs, 5, white)
        found = step_times(TIME_S, rows if as_runs else rows.mean(axis=0), 50)
        for key, (low, high) in found.bounds.items():
            held.append(low <= truth[key] <= (np.inf if high is None else high))
            if key not in found.doubts:
                assert found[key] == pytest.approx(truth[key], rel=0.25, abs=3 * key.endswith("percent"))
    assert np.mean(held) >= 0.9


def test_twenty_noisy_runs_give_no_settling_time_and_say_how_many_would():
    with pytest.warns(UserWarning, match=r"Noise hides the settling time.*Average about 2\d0 runs"):
        found = step_times(TIME_S, response(0.8) + noise(0, 20, 5), 50)
    assert list(found) == ["rise_ms", "settling_ms", "overshoot_percent", "undershoot_percent"]
    assert (found["settling_ms"], found["overshoot_percent"]) == (None, None)
    enough = step_times(TIME_S, response(0.8) + noise(0, 500, 5), 50)
    assert (enough["settling_ms"], enough.doubts) == (pytest.approx(1.9, abs=0.1), {})


def test_a_step_that_falls_short_says_so_and_asks_for_no_more_runs():
    found = step_times(TIME_S, 0.6 * response(0.8) + noise(0, 20, 5), 50)
    assert "did not reach 90 % of the step in the 20 ms" in found.doubts["rise_ms"]
    assert "did not stay within 5 %" in found.doubts["settling_ms"]
    assert not found.is_noisy


def test_samples_that_some_runs_lost_are_left_out():
    rows = 80 - response(0.8) + noise(0, 30, 0.5)
    rows[::2, 250:400] = np.nan
    assert step_times(TIME_S, rows, 30, initial=80)["rise_ms"] == pytest.approx(1.76, abs=0.05)
