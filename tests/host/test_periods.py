"""A period, its timeline and its mean, with no board."""

from dataclasses import replace

import numpy as np
import pytest

from coanda.host import InputError
from coanda.signals.periodic.driver import LoopScale, PeriodSamples
from coanda.signals.periodic.mean_period import Averager
from coanda.signals.periodic.options import PlayOptions, PlayRequest
from coanda.signals.periodic.period import Period, Timeline, slew_limited

RATE = 10_000
SCALE = LoopScale(RATE, "V", (-5, 5), (-1, 1), 1e-6, 1e-6)
SHAPES = {"sine": Period.sine(70), "triangle": Period.triangle(70), "pulse": Period.pulse(70, 0.2)}


def test_the_shapes():
    assert SHAPES["sine"].at([0, 0.25, 1 / 12, 0.75, 1]) == pytest.approx([0, 1, 0.5, -1, 0], abs=1e-6)
    assert SHAPES["triangle"].at([0, 0.125, 0.25, 0.75, 1]) == pytest.approx([0, 0.5, 1, -1, 0])
    assert SHAPES["pulse"].at([0, 0.199, 0.2, 0.99, 7]).tolist() == [1, 1, -1, -1, -1]


@pytest.mark.parametrize("frequency_hz", [0.1, 3, 70, 2500])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_slew_never_holds_back_a_period_that_runs_whole(shape, frequency_hz):
    period = replace(SHAPES[shape], frequency_hz=frequency_hz)
    demand = period.at(Timeline(frequency_hz, RATE, False).advance(np.zeros(120_000)))
    steepest = np.abs(np.diff(demand)).max()
    assert steepest <= period.demand_slew(RATE) <= period.ilc_input_slew(RATE, 0) <= 2 * steepest


def test_a_slew_limit_catches_up_and_passes_over_what_is_not_known():
    limited = slew_limited(np.array([5, 5, 5, 5.5, 0, 0, np.nan, 9, 9]), 0, 2)
    assert limited == pytest.approx([2, 4, 5, 5.5, 3.5, 1.5, np.nan, 9, 9], nan_ok=True)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_saved_period_is_the_same_period(shape):
    period = replace(SHAPES[shape].scaled(3, 1), correction=np.random.default_rng(0).normal(size=8192))
    again = Period.through(
        *(np.array([f"{each:.12g}" for each in column], float) for column in period.columns().values())
    )
    assert again.ilc_input == pytest.approx(period.ilc_input, abs=1e-4)
    assert again.at(phases := np.arange(1000) / 999) == pytest.approx(period.at(phases), abs=1e-6)


def test_between_a_triggers_edges_a_period_rests_or_is_cut_with_no_jump():
    longer, shorter = (Period.sine(100).at_interval(samples, RATE) for samples in (200, 75))
    assert (longer.frequency_hz, longer.at([0.125, 0.6, 0.9])) == (50, pytest.approx([1, 0, 0]))
    cut = shorter.at(np.arange(150) / 75 % 1)
    assert (cut[74], np.abs(np.diff(cut)).max()) == (pytest.approx(-1, abs=0.01), pytest.approx(0.0785, rel=0.01))


def test_the_phase_is_exact_after_days():
    timeline = Timeline(333.3, 50_000, False)
    timeline.samples = 10**11
    assert timeline.advance(np.zeros(2))[1] == (10**11 + 1) * timeline.step_count % 2**32 / 2**32
    assert timeline.step * 50_000 == pytest.approx(333.3, abs=2e-5)


def test_lost_samples_hide_the_phase_only_if_they_may_hide_an_edge():
    parity = np.repeat([0.0, 1, 0, 1, 0], [5, 20, 21, 20, 10])
    parity[[10, 11, 45, 46]] = np.nan
    timeline = Timeline(1, 20, True)
    since = np.concatenate([timeline.advance(part) for part in np.split(parity, [7, 11, 46])]) / timeline.step
    expected = [*[np.inf] * 5, *range(20), *range(22), *[np.nan] * 19, *range(10)]
    assert (since, list(timeline.intervals)) == (pytest.approx(expected, nan_ok=True), [20])


def mean_period(frequency_hz, samples, noise=0.0, kept=1.0, played=1.0):
    random, timeline = np.random.default_rng(0), Timeline(frequency_hz, RATE, False)
    phase = timeline.advance(np.zeros(samples)) * played
    measured = 2 + 0.6 * np.sin(2 * np.pi * phase - 1) + noise * random.normal(size=samples)
    measured[random.random(samples // 50 + 1).repeat(50)[:samples] > kept] = np.nan
    averager = Averager(SCALE, timeline.step, samples)
    whole = PeriodSamples(phase, measured, 0 * phase, 2 + np.sin(2 * np.pi * phase), phase)
    for first in range(0, samples, 333):
        averager.add(whole.part(first, first + 333))
    return averager.mean()


@pytest.mark.parametrize(("frequency_hz", "samples", "kept"), [(100, 1000, 1), (73.3, 500, 1), (9.1, 20_000, 0.4)])
def test_the_figures_need_no_whole_periods_and_no_whole_record(frequency_hz, samples, kept):
    mean, gain = mean_period(frequency_hz, samples, kept=kept), 0.6 * np.exp(-1j)
    assert mean.fundamental == pytest.approx(gain, abs=2e-3)
    assert mean.error_rms == pytest.approx(abs(1 - gain) / 2**0.5, rel=0.03)


def test_the_mean_knows_its_own_noise():
    mean = mean_period(100, 40_000, noise=2)
    assert (mean.noise_rms, mean.error.scatter) == (pytest.approx(2 / 400**0.5, rel=0.1), pytest.approx(2, rel=0.02))
    assert mean.total_error_rms == pytest.approx(np.hypot(2, mean.error_rms), rel=0.02)


def test_no_figure_is_given_for_what_was_not_seen():
    assert (mean_period(100, 90), mean_period(100, 1000, played=0.7).fundamental) == (None, None)


SINE = {"sine": 100, "amplitude": 1}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "one thing to play"),
        (SINE | {"pulse": 3}, "one thing to play"),
        ({"sine": 100}, "--amplitude"),
        (SINE | {"amplitude": -1}, "--amplitude"),
        (SINE | {"offset": np.nan}, "--offset"),
        (SINE | {"sine": 0}, "--sine: must be a positive"),
        (SINE | {"sine": np.nan}, "--sine: must be a positive"),
        (SINE | {"sine": 2501}, "0.00238 to 2500 Hz"),
        (SINE | {"sine": 1e-3}, "0.00238 to 2500 Hz"),
        (SINE | {"sine": 700, "trigger": "rising"}, "under a trigger .* to 625 Hz"),
        (SINE | {"duty": 0.5}, "a pulse alone"),
        ({"pulse": 100, "amplitude": 1, "duty": 25}, "between 0 and 1"),
        ({"pulse": 100, "amplitude": 1, "duty": 0.001}, "from 0.01 to 0.99"),
        (SINE | {"seconds": 0}, "--seconds"),
        (SINE | {"seconds": 1, "forever": True}, "--seconds and --forever"),
        (SINE | {"learn": -1}, "--learn"),
        (SINE | {"save": "s.csv"}, "needs --learn"),
        (SINE | {"save": "s.txt", "learn": 1}, "a learnt period is saved as"),
        (SINE | {"trigger": "both"}, "rising or falling"),
        (SINE | {"delay": 0.1}, "needs a trigger"),
        (SINE | {"delay": -1, "trigger": "rising"}, "--delay"),
        (SINE | {"delay": 200, "trigger": "rising"}, "104.9 s at most"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(InputError, match=words):
        PlayRequest(PlayOptions(**options)).check_for(RATE)
