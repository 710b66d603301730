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

from .driver import Follower, LoopScale
from .harmonic_response import HarmonicResponse, measure_response
from .mean_period import MeanPeriod, Phasors, from_a_start, harmonics_of, next_samples, power_of, settled_mean, wave_of
from .period import Period

_FIRST_S, _FIRST_SAMPLES, _FIRST_PERIODS = 0.2, 1000, 4  # the shortest mean
_LONGER, _MOST_LENGTHENINGS = 3, 2
_WORTH_A_PASS = 0.01  # of the error's power
_LEAST_SHARE = 0.2  # of a correction that is tried, when more of it made things worse
_SIGMAS = 2
_SATURATED = 0.002  # of the samples at a limit. Fewer may be the noise's doing.
_EDGES, _STEADY, _FEWEST_SAMPLES = 4, 0.05, 16
_SIGNIFICANT = 10  # times its variance. Noise alone gets that far in about one harmonic of 3,000.
_NOISE_SIGMAS, _MARGIN = 4.5, 0.02  # the control keeps this far from its limits: for its noise, and of its span
_APPROACH = 0.75  # of the way to a bound in one pass, since the gains are only those of small signals
_ADMM_STEPS = 300


@dataclass
class Lesson:
    errors_rms: list[float] = field(default_factory=list)  # at first, and after each pass
    first: MeanPeriod | None = None
    samples: int = 0  # in the last mean
    trigger_flags: list[str] = field(default_factory=list)  # from before the period took the trigger's length
    warnings: list[str] = field(default_factory=list)
    interrupted: bool = False


class Learner:
    """After `learn`, the follower plays the best feed that was found, even if Ctrl-C cut it short."""

    def __init__(self, follower: Follower, progress: Progress) -> None:
        self._follower, self._progress, self._lesson = follower, progress, Lesson()
        self.best = follower.period

    def learn(self, passes: int, patience_s: float) -> Lesson:
        follower, lesson = self._follower, self._lesson
        try:
            if follower.edge:
                self._take_the_triggers_length(patience_s)
            self._improve(passes)
        except KeyboardInterrupt:
            lesson.interrupted = True
        if follower.period is not self.best:
            follower.change_feed(self.best.feed)
            for _ in next_samples(follower.pieces(), lesson.samples // 2):  # for it to settle
                pass
        return lesson

    def _take_the_triggers_length(self, patience_s: float) -> None:
        """So that the feed covers all the time between edges, and can act ahead of the next."""
        follower, timeline = self._follower, self._follower.timeline
        self._progress("Timing the trigger", None)
        while len(timeline.intervals) < _EDGES or sum(timeline.intervals) < _FIRST_SAMPLES:
            if next(from_a_start(follower, patience_s), None) is None:
                raise KeyboardInterrupt
        intervals, rate_hz = np.array(timeline.intervals), follower.scale.rate_hz
        interval, self._lesson.trigger_flags = float(intervals.mean()), follower.trigger_flags()
        if np.ptp(intervals) > _STEADY * interval + 1 or interval < _FEWEST_SAMPLES - 1:
            raise CheckError(
                f"The trigger's edges came {1e3 * intervals.min() / rate_hz:.4g} to "
                f"{1e3 * intervals.max() / rate_hz:.4g} ms apart. Learning needs them steady within {_STEADY:.0%}, "
                f"and at least {_FEWEST_SAMPLES} samples apart. Nothing was learnt."
            )
        if abs(interval - 1 / timeline.step) > 1:
            follower.come_to_rest()
            follower.begin(follower.period.at_interval(interval, rate_hz))
            self.best = follower.period
            next(from_a_start(follower, patience_s), None)

    def _improve(self, passes: int) -> None:
        """Correct while the error clearly falls. Then take longer means, and go on, until the noise hides no more."""
        follower, lesson, original = self._follower, self._lesson, self.best
        step, least = follower.timeline.step, max(_FIRST_S * follower.scale.rate_hz, _FIRST_SAMPLES)
        lesson.samples = round(max(math.ceil(least * step - 1e-3), _FIRST_PERIODS) / step)
        self._progress("Finding the loop's response", None)
        lesson.first = best = settled_mean(follower, lesson.samples)
        lesson.errors_rms.append(best.error_rms)
        response = measure_response(follower, best, lesson.samples)
        for lengthenings_left in range(_MOST_LENGTHENINGS + 1)[::-1]:
            best = self._correct_while_it_helps(lesson.first, best, response, passes)
            if not lengthenings_left or len(lesson.errors_rms) > passes or not _noise_hides_more(best, response):
                break
            lesson.samples *= _LONGER
            if follower.period is not self.best:
                follower.change_feed(self.best.feed)
                self.best = follower.period
            best = settled_mean(follower, lesson.samples)
        if len(lesson.errors_rms) == 1 or _fall(lesson.first, best, self.best) < _SIGMAS:
            self.best = original
            lesson.warnings.append(_why_nothing_was_learnt(lesson.first, response))

    def _correct_while_it_helps(
        self, first: MeanPeriod, best: MeanPeriod, response: HarmonicResponse, passes: int
    ) -> MeanPeriod:
        follower, lesson, share = self._follower, self._lesson, 1.0
        while len(lesson.errors_rms) <= passes and share > _LEAST_SHARE:
            self._progress("Learning", (len(lesson.errors_rms) - 1) / passes)
            change, error = share * correction(best, response, self.best, follower.scale), best.error.harmonics
            hoped = power_of(np.abs(error) ** 2 - np.abs(error - response.output * change) ** 2)
            saturated = best.at_limit > _SATURATED
            if hoped <= _WORTH_A_PASS * power_of(at_stake(best, self.best) * np.abs(error) ** 2) and not saturated:
                break
            follower.change_feed(self.best.feed + wave_of(change))
            trial = settled_mean(follower, lesson.samples)
            fall, less_at_limit = _fall(best, trial, follower.period), best.at_limit - trial.at_limit
            # Coming off the limits is worth some of what has been gained.
            frees = saturated and less_at_limit > best.at_limit / 10 and _fall(first, trial, follower.period) > _SIGMAS
            if kept := frees or (fall > -_SIGMAS and less_at_limit >= -1 / lesson.samples):
                best, self.best = trial, follower.period
            lesson.errors_rms.append(best.error_rms)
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
    """The harmonics that are being corrected, or whose error is sure. The others hold only noise."""
    power, variance = np.abs(mean.error.harmonics) ** 2, mean.error.variance
    begun = np.abs(harmonics_of(period.correction, len(power))) ** 2 > variance
    return np.asarray(begun | (power > _SIGNIFICANT * variance))


def correction(mean: MeanPeriod, response: HarmonicResponse, period: Period, scale: LoopScale) -> Phasors:
    """For the period whose `mean` this is."""
    power, variance = np.abs(mean.error.harmonics) ** 2, mean.error.variance
    feed, sure = period.feed, response.movable & at_stake(mean, period)
    error = np.where(sure, mean.error.harmonics * (1 - variance / np.maximum(power, variance)), 0)  # Wiener's weight
    output = np.where(response.movable, response.output, 1)
    change: Phasors = np.asarray(error / output, complex)

    (low, high), control = scale.limits_v, mean.control.wave
    level = mean.control.harmonics[0].real
    margin = min(_NOISE_SIGMAS * mean.control.scatter + _MARGIN * (high - low), min(high - level, level - low) / 2)
    gains = np.array([response.control, response.movable])
    least = np.array([_APPROACH * (low + margin - control), scale.reference_range[0] - feed])
    most = np.array([_APPROACH * (high - margin - control), scale.reference_range[1] - feed])
    moves = wave_of(gains * change)
    if not response.movable.any() or ((least <= moves) & (moves <= most)).all():
        return change

    # Each bound is weighted to pull about as hard as the error does.
    sizes = np.abs(change) ** 2 + 1e-12 * response.movable
    weights = (np.abs(output) ** 2 @ sizes / (np.abs(gains) ** 2 @ sizes))[:, None]
    curvature = np.abs(output) ** 2 + (weights * np.abs(gains) ** 2).sum(axis=0)
    excess = np.zeros_like(moves)
    for _ in range(_ADMM_STEPS):
        allowed = np.clip(moves + excess, least, most)
        excess += moves - allowed
        pulls = weights * gains.conj() * harmonics_of(allowed - excess, len(error))
        change = (output.conj() * error + pulls.sum(axis=0)) / curvature
        moves = wave_of(gains * change)
    # The method only nears its bounds. What it has left over may use up some of the margin, and no more.
    room = np.maximum(np.where(moves[0] > 0, most[0], -least[0]) + margin / 3, margin / 30)
    return np.asarray(change * min(1, float((room / (np.abs(moves[0]) + 1e-300)).min())))
