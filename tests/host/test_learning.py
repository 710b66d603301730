"""Learning and the check of reach, on a stand-in loop whose answer to each harmonic is given."""

import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from coanda.contract.origin import Origin
from coanda.contract.progress import no_progress
from coanda.host import Capture, CheckError, InputError
from coanda.signals.periodic.driver import LoopScale, PeriodDriver
from coanda.signals.periodic.options import PlayOptions, PlayRequest
from coanda.signals.periodic.tracking import follow
from support import read_capture, write

RATE = 10_000
ORIGIN = Origin(parameters_id="0", name="", unit="V", tare_v=0, reference=0)


class Lags(PeriodDriver):
    """The control is the reference after a lag, within limits of 1. The output is that after a delay and two more."""

    def __init__(self, options, noise=0.0, hum=0.0, each_feed=lambda _: None, seed=0):
        super().__init__(LoopScale(RATE, "V", (-5, 5), (-1, 1), 1e-5, 1e-5), options)
        self.noise, self.hum, self.each_feed, self.sign, self.feeds = noise, hum, each_feed, 1, 0
        self.reference, self.elapsed, self.random = 0.0, 0, np.random.default_rng(seed)
        self.states = [np.zeros(1), np.zeros(6)]

    def come_to_rest(self):
        return self.reference

    def play_once(self, places, values):
        yield self.run(np.interp(np.arange(np.ceil(places[-1]) + 1), places, values), 0)

    def pieces(self):
        feed = self.period.ilc_input
        feed = self.period.centre + self.sign * (feed - self.period.centre)
        while True:
            first, phase = self.timeline.samples, self.timeline.advance(np.zeros(500))
            yield self._placed(self.run(feed[(phase * len(feed)).astype(int)], first), phase)

    def trigger_flags(self):
        return []

    def _send(self, slew, restart):
        self.feeds += 1
        self.each_feed(self)

    def run(self, references, first):
        control, self.states[0] = signal.lfilter([0.3], [1, -0.7], references, zi=self.states[0])
        control, lags = np.clip(control, -1, 1), ([0] * 6 + [0.04], [1, -1.6, 0.64])
        output, self.states[1] = signal.lfilter(*lags, control, zi=self.states[1])
        count = np.arange(len(references))
        output += self.hum * np.sin(2 * np.pi * 150 / RATE * (self.elapsed + count))
        self.elapsed, self.reference = self.elapsed + len(count), references[-1]
        return Capture((first + count) / RATE, output + self.noise * self.random.normal(size=len(count)), control)


def play(options, **rig):
    driver = Lags(options := PlayOptions(**options), **rig)
    return follow(driver, PlayRequest(options), ORIGIN, no_progress), driver


SINE = {"sine": 50, "amplitude": 0.4, "offset": 0.1}


def test_the_figures_are_the_loops_own_response():
    z = np.exp(2j * np.pi * 50 / RATE)
    response = 0.3 / (1 - 0.7 / z) * 0.04 * z**-6 / (1 - 0.8 / z) ** 2
    found, _ = play(SINE)
    assert (found.gain, found.phase_deg) == pytest.approx((abs(response), np.degrees(np.angle(response))), rel=2e-3)
    assert found.error_rms == pytest.approx(0.4 * abs(1 - response) / 2**0.5, rel=2e-3)


def test_a_long_run_that_is_cut_short_has_its_figures_and_its_noise():
    driver = Lags(options := PlayOptions(**SINE, seconds=3600), noise=0.2)
    pieces = islice(driver.pieces(), 300)  # 15 s, of which 5 are left out
    driver.pieces = lambda: pieces
    found = follow(driver, PlayRequest(options), ORIGIN, no_progress)
    assert found.gain == pytest.approx(play(SINE)[0].gain, abs=0.01)
    assert found.noise_rms == pytest.approx(0.2 / 500**0.5, rel=0.1)


def test_one_period_says_nothing_of_the_noise():
    found, _ = play(SINE | {"seconds": 0.02}, noise=0.2)
    assert (found.error_rms > 0.2, found.noise_rms) == (True, None)


def test_it_learns_in_a_few_passes_and_stops():
    found, _ = play(SINE | {"learn": 50})
    assert (found.error_rms < 1e-4, len(found.learning_rms) < 6, found.warnings) == (True, True, [])


@pytest.mark.parametrize("amplitude", [0, 0.4])
def test_a_disturbance_that_repeats_is_learnt_away(amplitude):
    found, _ = play(SINE | {"amplitude": amplitude, "learn": 5}, hum=0.1)
    assert found.learning_rms[0] > 0.07 > 100 * found.error_rms
    assert (found.gain is None) == (amplitude == 0)


def test_it_stops_at_the_noise_and_learns_none_of_it():
    found, driver = play(SINE | {"learn": 50}, noise=0.2)
    assert (found.error_rms < 1.2 * found.noise_rms, len(found.learning_rms) < 8) == (True, True)
    assert np.flatnonzero(np.abs(np.fft.rfft(driver.period.correction)) > 1e-6).tolist() == [1]


@pytest.mark.parametrize("seed", range(3))
def test_noise_in_the_many_other_harmonics_of_a_slow_demand_does_not_hide_a_sure_lag(seed):
    plain, _ = play(slow := SINE | {"sine": 5, "seconds": 20}, noise=0.1, seed=seed)
    found, _ = play(slow | {"learn": 10}, noise=0.1, seed=seed)
    assert (plain.phase_deg < -2.5, abs(found.phase_deg) < 1, found.warnings) == (True, True, [])


def test_it_keeps_the_control_off_its_limits_and_leaves_alone_what_it_cannot_move():
    found, driver = play({"pulse": 50, "amplitude": 0.7, "learn": 10})
    assert found.error_rms < found.learning_rms[0] / 3
    assert (np.abs(found.traces.mean.control.wave).max(), found.warnings) == (pytest.approx(0.96, abs=0.015), [])
    assert np.abs(np.fft.rfft(driver.period.correction)[60:]).max() < 1e-6


def test_it_never_ends_worse_even_if_the_loop_changes_under_it():
    def turn_over(driver):
        driver.sign = -1 if driver.feeds in (2, 3) else 1  # so the response that it finds is quite wrong

    found, driver = play(SINE | {"learn": 10}, each_feed=turn_over)
    assert found.error_rms == pytest.approx(found.learning_rms[0], rel=1e-3)
    assert (np.abs(driver.period.correction).max() < 1e-9, "nothing was learnt" in found.warnings[0]) == (True, True)


@pytest.mark.parametrize("ending", [KeyboardInterrupt(), CheckError("Stopped.")])
def test_what_was_learnt_before_an_ending_is_saved(ending):
    def end(driver):
        if driver.feeds == 7:
            raise ending

    options = {"pulse": 50, "amplitude": 0.7, "learn": 10, "save": "s.csv"}
    if isinstance(ending, CheckError):
        with pytest.raises(CheckError, match=r"Stopped\. What was learnt so far is saved in s\.csv"):
            play(options, each_feed=end)
    else:
        found, _ = play(options, each_feed=end)
        assert (found.interrupted, found.error_rms) == (True, None)
    saved = read_capture("s.csv")
    assert np.abs(saved["learnt_feed"] - saved["reference"]).max() > 0.5
    assert Path("s.csv.origin.json").exists()


def test_ctrl_c_before_anything_is_learnt_keeps_an_earlier_file():
    def end(driver):
        if driver.feeds == 2:
            raise KeyboardInterrupt

    earlier = write(Path("s.csv"), "earlier")
    found, _ = play(SINE | {"learn": 10, "save": earlier}, each_feed=end)
    assert (found.interrupted, found.saved, earlier.read_text()) == (True, None, "earlier")


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize(
    ("options", "largest"),
    [
        ({"sine": 1, "amplitude": 2}, 1),
        ({"triangle": 10, "amplitude": 0.8, "offset": -0.4}, 0.6),
        ({"pulse": 200, "amplitude": 20, "offset": 0.5}, 0.5),  # beyond the sensor too
        ({"sine": 400, "amplitude": 0.8, "learn": 1}, 0.443),
    ],
)
def test_a_demand_out_of_reach_is_refused_with_an_amplitude_that_plays(options, largest, noise):
    driver = Lags(asked := PlayOptions(**options), noise)
    with pytest.raises(InputError, match="out of the actuator's reach") as refusal:
        follow(driver, PlayRequest(asked), ORIGIN, no_progress)
    advised = float(re.search(r"fits is ([\d.]+) V", str(refusal.value))[1])
    assert (advised, driver.feeds) == (pytest.approx(0.97 * largest, rel=0.025), 0)
    assert driver.reference == pytest.approx(0)
    found = follow(driver, PlayRequest(replace(asked, amplitude=advised, seconds=2)), ORIGIN, no_progress)
    assert found.traces.mean.at_limit == 0


@pytest.mark.parametrize("hum", [0.2, -0.2, 0.4, -0.4])
@pytest.mark.parametrize("start", [0, 17])
def test_a_disturbance_at_the_demands_own_frequency_does_not_pass_for_a_lack_of_reach(hum, start):
    driver = Lags(options := PlayOptions(sine=150, amplitude=0.35, learn=3), hum=hum)
    driver.elapsed = start
    found = follow(driver, PlayRequest(options), ORIGIN, no_progress)
    assert (found.error_rms < found.learning_rms[0] / 10, found.warnings) == (True, [])


def test_a_demand_that_is_only_too_fast_plays_with_a_warning():
    assert re.match(r"At 400 Hz .* by 0\.44 V", play({"sine": 400, "amplitude": 0.8})[0].warnings[0])


@pytest.mark.parametrize(("offset", "words"), [(1.5, "limit with the output at 1 V"), (6, "sensor shows -5 to 5")])
def test_an_offset_that_leaves_no_room_is_refused(offset, words):
    with pytest.raises(InputError, match=f"{words}.* No amplitude fits"):
        play(SINE | {"offset": offset})
