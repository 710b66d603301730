"""The change of the feed that should remove most of the error, within the limits of the control and the sensor.

With T and Q the gains from the feed to the output and to the control, the change d minimises |e - T d|^2, while the
control u + Q d and the feed r + d stay within bounds. The sum is simple in harmonics and the bounds are simple in time,
so the alternating direction method of multipliers (ADMM) takes turns between the two.
"""

import numpy as np
from numpy.typing import NDArray

from .driver import LoopScale
from .harmonic_response import HarmonicResponse
from .mean_period import MeanPeriod, Phasors, harmonics_of, wave_of
from .period import Period

_SIGNIFICANT = 10  # times its variance. Noise alone gets that far in about one harmonic of 3,000.
_NOISE_SIGMAS, _MARGIN = 4.5, 0.02  # the control keeps this far from its limits: for its noise, and of its span
_APPROACH = 0.75  # of the way to a bound in one pass, since the gains are only those of small signals
_ADMM_STEPS = 300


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
