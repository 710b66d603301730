"""Iterative learning control: measure the mean error, correct the ILC input, and keep the correction if it helped.

The ILC input r is what the board is given as its reference. With T and Q the gains from it to the output and to the
control, a correction d minimises |e - T d|^2, while the control u + Q d and the input r + d stay within bounds. The sum
is simple in harmonics and the bounds are simple in time, so the alternating direction method of multipliers (ADMM)
takes turns between the two.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from coanda.contract.errors import CheckError
from coanda.contract.progress import Progress

from ..headroom import GROWTH, GrowingDrive
from .driver import LoopScale, PeriodDriver
from .mean_period import MeanPeriod, Phasors, from_a_start, harmonics_of, next_samples, power_of, settled_mean, wave_of
from .period import Floats, Period

MOST_HARMONICS = 512
LEAST_GAIN = 0.01  # a harmonic that the output follows by less than this is left alone
_ALWAYS = 8  # the lowest harmonics, where a nonlinearity puts errors that are not there yet
_CLEAR_SIGMAS = 3.5  # by which a harmonic must stand out of the noise
_ROUNDS, _SHARE_OF_HEADROOM = 4, 0.6
_SURE, _NEGLIGIBLE = 0.1, 1e-4  # the doubt that a gain may have, and the share of the error that may lie in doubt
_PHASE_TRIALS = 16
_FIRST_S, _FIRST_SAMPLES, _FIRST_PERIODS = 0.2, 1000, 4  # the shortest mean
_LONGER, _MOST_LENGTHENINGS = 3, 2
_WORTH_A_PASS = 0.01  # of the error's power
_LEAST_SHARE = 0.2  # of a correction that is tried, when more of it made things worse
_SIGMAS = 2  # by which a pass must change the error
_SATURATED = 0.002  # of the samples at a limit. Fewer may be the noise's doing.
_EDGES, _STEADY, _FEWEST_SAMPLES = 4, 0.05, 16
_SIGNIFICANT = 10  # times its variance. Noise alone gets that far in about one harmonic of 3,000.
_NOISE_SIGMAS, _MARGIN = 4.5, 0.02  # the control keeps this far from its limits: for its noise, and of its span
_APPROACH = 0.75  # of the way to a bound in one pass, since the gains are only those of small signals
_ADMM_STEPS = 300


@dataclass(frozen=True)
class HarmonicResponse:
    """Each harmonic's gain from the ILC input. It is 0 for one that cannot be moved, or is not known."""

    output: Phasors
    control: Phasors

    @property
    def movable(self) -> NDArray[np.bool_]:
        return np.asarray(self.output != 0)


def measure_response(driver: PeriodDriver, before: MeanPeriod, samples: int) -> HarmonicResponse:
    """The response to a sum of sines about the demand's centre, played with each sign to cancel all else that repeats.

    The sines start small, and grow in rounds on the harmonics that are still in doubt. The ILC input is left changed.
    """
    error = np.abs(before.error.harmonics)
    wanted = _worth_probing(before)
    (low, high), (lowest, highest) = driver.scale.limits_v, driver.scale.reference_range
    centre = driver.period.centre
    widest = max(driver.period.amplitude, float(np.abs(before.error.wave).max()))
    drive, random = GrowingDrive(widest / GROWTH, min(highest - centre, centre - lowest)), np.random.default_rng(0)
    weight, sums = np.full(len(error), 1e-300), np.zeros((2, len(error)), complex)
    for _ in range(_ROUNDS):
        probe = drive.size * _multisine(wanted * np.sqrt(error + 0.01 * error.max()), random)
        means = []
        for sign in (1, -1):
            driver.change_ilc_input(centre + sign * wave_of(probe))
            means.append(settled_mean(driver, samples))
        up, down = means
        if max(up.at_limit, down.at_limit) > max(before.at_limit, 0.01):
            drive.retreat()
            continue
        answers = np.array([up.output.harmonics - down.output.harmonics, up.control.harmonics - down.control.harmonics])
        variance = (up.output.variance + down.output.variance) / 4
        weight, sums = weight + np.abs(probe) ** 2 / variance, sums + probe.conj() * answers / 2 / variance
        gain, doubt = np.abs(sums[0] / weight), weight**-0.5
        wanted &= (doubt > _SURE * gain) & (gain + _CLEAR_SIGMAS * doubt > LEAST_GAIN)
        if power_of(wanted * np.maximum(error**2 - before.error.variance, 0)) <= _NEGLIGIBLE * before.error_rms**2:
            break
        moved, swing = np.abs(wave_of(answers / 2)).max(axis=1) + 1e-300
        level = (up.control.harmonics[0].real + down.control.harmonics[0].real) / 2
        headroom = _SHARE_OF_HEADROOM * min(high - level, level - low)
        drive.grow(drive.size * headroom / swing, drive.size * widest / moved)
    output, control = sums / weight
    movable = np.abs(output) > np.maximum(_CLEAR_SIGMAS * weight**-0.5, LEAST_GAIN)
    return HarmonicResponse(output * movable, control * movable)


def _worth_probing(mean: MeanPeriod) -> NDArray[np.bool_]:
    power = np.abs(mean.error.harmonics) ** 2
    power = np.where(power > _CLEAR_SIGMAS**2 * mean.error.variance, power, 0)
    power[: _ALWAYS + 1] = np.inf
    return np.asarray(power > np.sort(np.append(power, np.zeros(MOST_HARMONICS + 1)))[-MOST_HARMONICS - 1])


def _multisine(sizes: Floats, random: "np.random.Generator") -> Phasors:
    """Harmonics in these proportions, whose sum has a peak of 1. Of some random phases, it takes the strongest."""
    turns = random.random((_PHASE_TRIALS, len(sizes))) * (np.arange(len(sizes)) > 0)
    trials = sizes * np.exp(2j * np.pi * turns)
    peaks = np.abs(wave_of(trials)).max(axis=1)
    return np.asarray(trials[peaks.argmin()] / peaks.min())


@dataclass
class IlcResult:
    errors_rms: list[float] = field(default_factory=list)  # at first, and after each pass
    first: MeanPeriod | None = None
    samples: int = 0  # in the last mean
    trigger_flags: list[str] = field(default_factory=list)  # from before the period took the trigger's length
    warnings: list[str] = field(default_factory=list)
    interrupted: bool = False


class Learner:
    """After `learn`, the driver plays the best ILC input that was found, even if Ctrl-C cut it short."""

    def __init__(self, driver: PeriodDriver, progress: Progress) -> None:
        self._driver, self._progress, self._result = driver, progress, IlcResult()
        self.best = driver.period

    def learn(self, passes: int, patience_s: float) -> IlcResult:
        driver, result = self._driver, self._result
        try:
            if driver.edge:
                self._take_the_triggers_length(patience_s)
            self._improve(passes)
        except KeyboardInterrupt:
            result.interrupted = True
        if driver.period is not self.best:
            driver.change_ilc_input(self.best.ilc_input)
            for _ in next_samples(driver.pieces(), result.samples // 2):  # for it to settle
                pass
        return result

    def _take_the_triggers_length(self, patience_s: float) -> None:
        """Stretch the period to the time between edges, so that the ILC input can act ahead of the next edge."""
        driver, timeline = self._driver, self._driver.timeline
        self._progress("Timing the trigger", None)
        while len(timeline.intervals) < _EDGES or sum(timeline.intervals) < _FIRST_SAMPLES:
            if next(from_a_start(driver, patience_s), None) is None:
                raise KeyboardInterrupt
        intervals, rate_hz = np.array(timeline.intervals), driver.scale.rate_hz
        interval, self._result.trigger_flags = float(intervals.mean()), driver.trigger_flags()
        if np.ptp(intervals) > _STEADY * interval + 1 or interval < _FEWEST_SAMPLES - 1:
            raise CheckError(
                f"The trigger's edges came {1e3 * intervals.min() / rate_hz:.4g} to "
                f"{1e3 * intervals.max() / rate_hz:.4g} ms apart. Learning needs them steady within {_STEADY:.0%}, "
                f"and at least {_FEWEST_SAMPLES} samples apart. Nothing was learnt."
            )
        if abs(interval - 1 / timeline.step) > 1:
            driver.come_to_rest()
            driver.begin(driver.period.at_interval(interval, rate_hz))
            self.best = driver.period
            next(from_a_start(driver, patience_s), None)

    def _improve(self, passes: int) -> None:
        """Correct while the error clearly falls. Then take longer means, and go on, until the noise hides no more."""
        driver, result, original = self._driver, self._result, self.best
        step, least = driver.timeline.step, max(_FIRST_S * driver.scale.rate_hz, _FIRST_SAMPLES)
        result.samples = round(max(math.ceil(least * step - 1e-3), _FIRST_PERIODS) / step)
        self._progress("Finding the loop's response", None)
        result.first = best = settled_mean(driver, result.samples)
        result.errors_rms.append(best.error_rms)
        response = measure_response(driver, best, result.samples)
        for lengthenings_left in range(_MOST_LENGTHENINGS + 1)[::-1]:
            best = self._correct_while_it_helps(result.first, best, response, passes)
            if not lengthenings_left or len(result.errors_rms) > passes or not _noise_hides_more(best, response):
                break
            result.samples *= _LONGER
            if driver.period is not self.best:
                driver.change_ilc_input(self.best.ilc_input)
                self.best = driver.period
            best = settled_mean(driver, result.samples)
        if len(result.errors_rms) == 1 or _fall(result.first, best, self.best) < _SIGMAS:
            self.best = original
            result.warnings.append(_why_nothing_was_learnt(result.first, response))

    def _correct_while_it_helps(
        self, first: MeanPeriod, best: MeanPeriod, response: HarmonicResponse, passes: int
    ) -> MeanPeriod:
        driver, result, share = self._driver, self._result, 1.0
        while len(result.errors_rms) <= passes and share > _LEAST_SHARE:
            self._progress("Learning", (len(result.errors_rms) - 1) / passes)
            change, error = share * correction(best, response, self.best, driver.scale), best.error.harmonics
            hoped = power_of(np.abs(error) ** 2 - np.abs(error - response.output * change) ** 2)
            saturated = best.at_limit > _SATURATED
            if hoped <= _WORTH_A_PASS * power_of(at_stake(best, self.best) * np.abs(error) ** 2) and not saturated:
                break
            driver.change_ilc_input(self.best.ilc_input + wave_of(change))
            trial = settled_mean(driver, result.samples)
            fall, less_at_limit = _fall(best, trial, driver.period), best.at_limit - trial.at_limit
            # Coming off the limits is worth some of what has been gained.
            frees = saturated and less_at_limit > best.at_limit / 10 and _fall(first, trial, driver.period) > _SIGMAS
            if kept := frees or (fall > -_SIGMAS and less_at_limit >= -1 / result.samples):
                best, self.best = trial, driver.period
            result.errors_rms.append(best.error_rms)
            if kept and fall < _SIGMAS and not frees:
                break
            share = min(2 * share, 1) if kept else share / 2
        return best


def _fall(before: MeanPeriod, after: MeanPeriod, corrected: Period) -> float:
    """By how many of its standard deviations the error's power fell, once the noise is taken out of it.

    A long period has thousands of harmonics with only noise, which would hide a fall in the few that are at stake.
    """
    counted, errors = at_stake(before, corrected) | at_stake(after, corrected), (before.error, after.error)
    powers = [power_of(counted * (np.abs(each.harmonics) ** 2 - each.variance)) for each in errors]
    doubts = [4 * power_of(counted * np.abs(each.harmonics) ** 2 * each.variance) for each in errors]
    return (powers[0] - powers[1]) / math.sqrt(sum(doubts) + 1e-300)


def _noise_hides_more(mean: MeanPeriod, response: HarmonicResponse) -> bool:
    """Whether a longer mean could show more to correct. It cannot, where rounding is all the noise."""
    return power_of(response.movable * mean.error.variance) > _WORTH_A_PASS * mean.error_rms**2 and mean.is_noisy


def _why_nothing_was_learnt(mean: MeanPeriod, response: HarmonicResponse) -> str:
    power = np.abs(mean.error.harmonics) ** 2
    if mean.error_rms < 2 * mean.noise_rms:
        cause = "The error was already down to the noise"
    elif power_of(response.movable * power) < power_of(power) / 2:
        cause = "The error lies at frequencies where the loop cannot move the output"
    else:
        cause = "No correction within the control's limits made the error smaller"
    return f"{cause}, so nothing was learnt."


def at_stake(mean: MeanPeriod, period: Period) -> NDArray[np.bool_]:
    """Which harmonics are being corrected, or have an error that stands out of the noise."""
    power, variance = np.abs(mean.error.harmonics) ** 2, mean.error.variance
    begun = np.abs(harmonics_of(period.correction, len(power))) ** 2 > variance
    return np.asarray(begun | (power > _SIGNIFICANT * variance))


def correction(mean: MeanPeriod, response: HarmonicResponse, period: Period, scale: LoopScale) -> Phasors:
    """The change to the ILC input of the period whose `mean` this is."""
    power, variance = np.abs(mean.error.harmonics) ** 2, mean.error.variance
    ilc_input, sure = period.ilc_input, response.movable & at_stake(mean, period)
    error = np.where(sure, mean.error.harmonics * (1 - variance / np.maximum(power, variance)), 0)  # Wiener's weight
    output = np.where(response.movable, response.output, 1)
    change: Phasors = np.asarray(error / output, complex)

    (low, high), control = scale.limits_v, mean.control.wave
    level = mean.control.harmonics[0].real
    margin = min(_NOISE_SIGMAS * mean.control.scatter + _MARGIN * (high - low), min(high - level, level - low) / 2)
    gains = np.array([response.control, response.movable])
    least = np.array([_APPROACH * (low + margin - control), scale.reference_range[0] - ilc_input])
    most = np.array([_APPROACH * (high - margin - control), scale.reference_range[1] - ilc_input])
    moves = wave_of(gains * change)
    if not response.movable.any() or ((least <= moves) & (moves <= most)).all():
        return change

    # Each bound is weighted to pull about as hard as the error does.
    sizes = np.abs(change) ** 2 + 1e-12 * response.movable
    weights = (np.abs(output) ** 2 @ sizes / (np.abs(gains) ** 2 @ sizes))[:, None]
    curvature = np.abs(output) ** 2 + (weights * np.abs(gains) ** 2).sum(axis=0)
    dual = np.zeros_like(moves)
    for _ in range(_ADMM_STEPS):
        allowed = np.clip(moves + dual, least, most)
        dual += moves - allowed
        pulls = weights * gains.conj() * harmonics_of(allowed - dual, len(error))
        change = (output.conj() * error + pulls.sum(axis=0)) / curvature
        moves = wave_of(gains * change)
    # The method only nears its bounds. What it has left over may use up some of the margin, and no more.
    headroom = np.maximum(np.where(moves[0] > 0, most[0], -least[0]) + margin / 3, margin / 30)
    return np.asarray(change * min(1, float((headroom / (np.abs(moves[0]) + 1e-300)).min())))
