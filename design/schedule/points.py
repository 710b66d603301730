"""The gains at each point of a schedule.

Every point keeps the fallback controller's poles and its direct term, and moves only the zeros. So the states mean the
same at every point, and nothing jumps as the gains move. Each point is found by the robust method's own steps.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coanda.contract.errors import CheckError
from coanda.contract.microprogram import MAX_LINE_DELAY
from coanda.contract.progress import Progress
from coanda.contract.second_channel import CELLS, MAX_PAD, POINTS

from ..controller.analysis import Peaks
from ..controller.law import Feedback, GainSchedule, Law, Shaper, interpolated
from ..lti.system import Array, spectral_radius
from ..plant.model import Plant
from ..robust.descent import descend, finished
from ..robust.problem import Candidate
from .plants import MeteredPlants

_STEPS = 25
_REACHES = (0.5, 1.0)  # how far toward its neighbours a point holds, tried in turn until the way between holds
_RETREATS = (0.9, 0.8, 0.7, 0.5, 0.0)  # after that, how much of its difference from the fallback each round leaves
_CHECKS = 4  # between two points. Each stands for the readings round it.

Improve = Callable[[int, Candidate], Candidate]  # a point's loop, given its number and the quickest loop there


class Points(NamedTuple):
    gains: Array  # a row for each point: c, and last the integral gain
    worst: Peaks | None


class PointSearch:
    def __init__(self, plants: MeteredPlants, fallback: Candidate, law: Law, progress: Progress) -> None:
        """`law` is the fallback's, with its anti-windup."""
        self.plants, self._fallback, self._law, self._progress = plants, fallback, law, progress
        self._spacing = float(plants.readings[1] - plants.readings[0])
        self._quickest: dict[tuple[int, float], Candidate] = {}

    def quickest(self, point: int, reach: float = _REACHES[0]) -> Candidate:
        if (point, reach) not in self._quickest:
            self._progress("Scheduling the gains", point / POINTS)
            start = self._judged(self._fallback.feedback, point, reach)
            if start.peaks is None:
                reading = f"{self.plants.readings[point]:.4g} {self.plants.channel.unit}"
                raise CheckError(
                    f"plant.cases: no controller was found for a reading of {reading}, between two cases. Add a case "
                    "near there."
                )
            self._quickest[point, reach] = improved(start)
        return self._quickest[point, reach]

    def run(self, improve: Improve = lambda _, loop: loop) -> Points:
        """Gains that keep the limits between the points too. A point that breaks them there is made more cautious."""
        caution, gains = np.zeros(POINTS, dtype=int), np.zeros((POINTS, len(gains_of(self._fallback.feedback))))
        peaks: dict[int, list[Peaks | None]] = {}
        stale = list(range(POINTS))
        while stale:
            for point in stale:
                gains[point] = self._gains(point, caution[point], gains[point], improve)
            broken = set()
            for first in sorted({each for point in stale for each in (point - 1, point)} - {-1, POINTS - 1}):
                self._progress("Checking between the schedule's points", first / POINTS)
                loops = self._between(gains, first)
                peaks[first] = [loop.peaks for loop in loops]
                if not all(loop.is_feasible and self._unwinds(loop.feedback) for loop in loops):
                    broken |= {first, first + 1}
            stale = [point for point in sorted(broken) if caution[point] + 1 < len(_REACHES + _RETREATS)]
            caution[stale] += 1
        found = [each for stretch in peaks.values() for each in stretch]
        return Points(gains, None if None in found else Peaks(*np.max(list(filter(None, found)), axis=0).tolist()))

    def feedback(self, gains: Array) -> Feedback:
        own = self._fallback.feedback
        return replace(own, dynamics=own.dynamics._replace(c=gains[: own.dynamics.order]), integral_gain=gains[-1])

    def _gains(self, point: int, caution: int, present: Array, improve: Improve) -> Array:
        safe = gains_of(self._fallback.feedback)
        if self.plants.may_be_pulled(self.plants.readings)[point]:
            return safe
        if caution < len(_REACHES):
            return gains_of(improve(point, self.quickest(point, _REACHES[caution])).feedback)
        return safe + _RETREATS[caution - len(_REACHES)] * (present - safe)

    def _between(self, gains: Array, first: int) -> list[Candidate]:
        places = first + (np.arange(_CHECKS) + 0.5) / _CHECKS
        return [self._judged(self.feedback(interpolated(gains, place)), place, 0.5 / _CHECKS) for place in places]

    def _judged(self, feedback: Feedback, place: float, reach: float) -> Candidate:
        cases = self.plants.at(self.plants.readings[0] + place * self._spacing, reach * self._spacing)
        return self._fallback.problem.with_fixed_poles(cases).judge(feedback)

    def _unwinds(self, feedback: Feedback) -> bool:
        """Whether its states stay bounded at a limit, if the fallback's do."""
        law = self._law.with_gains(feedback.without_integrator.c, feedback.integral_gain)
        return spectral_radius(law.saturated) < 1 or spectral_radius(self._law.saturated) >= 1


def gains_of(feedback: Feedback) -> Array:
    return np.append(feedback.without_integrator.c, feedback.integral_gain)


def improved(start: Candidate) -> Candidate:
    """The best loop from `start` that keeps the limits. A descent may end just past one, so short ones follow it."""
    loop = finished(descend(start, _STEPS))
    for radius in (0.03, 0.01):
        if not loop.is_feasible:
            loop = finished(descend(loop, 4, radius))
    return loop


def schedule_of(plants: MeteredPlants, points: Points, speed: float) -> GainSchedule:
    """The schedule, with its delays counted from [plant]'s own. `speed` is the angle of the loop's crossover."""
    readings, own = plants.readings, plants.cases[0].plant
    middles = readings[0] + (readings[-1] - readings[0]) * (np.arange(CELLS) + 0.5) / CELLS
    delays = _delays(plants, middles)
    equal = plants.rig.controller.equal_response_lpm
    longest = _delays(plants, np.array(equal)).max() if equal else 0
    gains = [_gain_ratio(own, plants.plant(reading), speed) for reading in readings]
    sensitivity, noise_gain = points.worst or (None, None)
    return GainSchedule(
        readings=readings,
        outputs=points.gains[:, :-1],
        integral_gains=points.gains[:, -1],
        feedforward_gains=np.where(plants.may_be_pulled(readings), 1.0, gains),
        delays=np.where(plants.may_be_pulled(middles), 0.0, delays - own.delay_samples),
        pads=np.clip(longest - delays, 0, MAX_PAD),
        worst_sensitivity=sensitivity,
        worst_noise_gain=noise_gain,
    )


def with_shaper(law: Law, shaper: Shaper) -> Law:
    """A scheduled law, with a feed-forward. That comes a sample late, since the output row's gains cannot move."""
    assert law.schedule
    later = Shaper(shaper.feedforward.delayed(1), np.append(0.0, shaper.target), shaper.delay_samples)
    delays = np.clip(shaper.delay_samples + law.schedule.delays, 0, MAX_LINE_DELAY)
    return replace(law, shaper=later, schedule=replace(law.schedule, delays=delays))


def _delays(plants: MeteredPlants, values: Array) -> Array:
    return np.array([float(plants.plant(value).delay_samples) for value in values])


def _gain_ratio(own: Plant, other: Plant, speed: float) -> float:
    """The ratio of two plants' gains. For plants that integrate, it is that of their gains during a move."""
    if math.isfinite(own.dc_gain) and math.isfinite(other.dc_gain):
        return own.dc_gain / other.dc_gain
    return float(abs(own.response(speed) / other.response(speed)))
