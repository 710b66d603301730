"""How the output and the control answer each harmonic of the ILC input, measured on the running loop."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..headroom import GROWTH, GrowingDrive
from .driver import PeriodDriver
from .mean_period import MeanPeriod, Phasors, power_of, settled_mean, wave_of
from .period import Floats

MOST_HARMONICS = 512
LEAST_GAIN = 0.01  # a harmonic that the output follows by less than this is left alone
_ALWAYS = 8  # the lowest harmonics, where a nonlinearity puts errors that are not there yet
_SIGMAS = 3.5
_ROUNDS, _SHARE_OF_HEADROOM = 4, 0.6
_SURE, _NEGLIGIBLE = 0.1, 1e-4  # the doubt that a gain may have, and the share of the error that may lie in doubt
_PHASE_TRIALS = 16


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
        wanted &= (doubt > _SURE * gain) & (gain + _SIGMAS * doubt > LEAST_GAIN)
        if power_of(wanted * np.maximum(error**2 - before.error.variance, 0)) <= _NEGLIGIBLE * before.error_rms**2:
            break
        moved, swing = np.abs(wave_of(answers / 2)).max(axis=1) + 1e-300
        level = (up.control.harmonics[0].real + down.control.harmonics[0].real) / 2
        headroom = _SHARE_OF_HEADROOM * min(high - level, level - low)
        drive.grow(drive.size * headroom / swing, drive.size * widest / moved)
    output, control = sums / weight
    movable = np.abs(output) > np.maximum(_SIGMAS * weight**-0.5, LEAST_GAIN)
    return HarmonicResponse(output * movable, control * movable)


def _worth_probing(mean: MeanPeriod) -> NDArray[np.bool_]:
    power = np.abs(mean.error.harmonics) ** 2
    power = np.where(power > _SIGMAS**2 * mean.error.variance, power, 0)
    power[: _ALWAYS + 1] = np.inf
    return np.asarray(power > np.sort(np.append(power, np.zeros(MOST_HARMONICS + 1)))[-MOST_HARMONICS - 1])


def _multisine(sizes: Floats, random: "np.random.Generator") -> Phasors:
    """Harmonics in these proportions, whose sum has a peak of 1. Of some random phases, it takes the strongest."""
    turns = random.random((_PHASE_TRIALS, len(sizes))) * (np.arange(len(sizes)) > 0)
    trials = sizes * np.exp(2j * np.pi * turns)
    peaks = np.abs(wave_of(trials)).max(axis=1)
    return np.asarray(trials[peaks.argmin()] / peaks.min())
