"""The problem: least area of |y| after a step at the input, while on every plant G

    |S| <= max_sensitivity        where S = 1 / (1 + G C)
    |K_DC C S| <= max_noise_gain

and the loop is stable. C is the feedback that is sought, in series with any fixed notches.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..controller.analysis import Peaks, peaks_over
from ..controller.law import Feedback
from ..lti.system import Array, Complex, System, constant
from ..plant.cases import Case, PlantSet, around, within_the_circle
from ..plant.model import Plant
from .disturbance import DisturbanceResponse

_POINTS_A_DECADE = 50
_FOLLOWED_TURNS = 10  # of a delay's phase. Beyond them, the plant is taken to have any phase.
_CLEARANCE = 0.001  # kept in hand at the grid's angles, for the gaps between them
QUIETNESS = 0.02  # what a flat gain at the noise limit adds to the cost, so that gain is not wasted
LOUDNESS_ANGLES = np.linspace(0.05, np.pi, 64)


@dataclass(frozen=True, eq=False)
class Problem:
    cases: list[Case]
    limits: Peaks
    sets: list[PlantSet]  # each case's model and measurement, on the search's grid
    angles: Array
    notches: System

    @classmethod
    def of(cls, cases: list[Case], limits: Peaks) -> "Problem":
        return cls(cases, limits, [], np.zeros(0), constant(1.0)).refined(_grid(cases))

    def refined(self, more_angles: Array) -> "Problem":
        angles = np.union1d(self.angles, more_angles)
        sets = []
        for case in self.cases:
            model, *measured = case.sets(angles)
            lost = angles > 2 * np.pi * _FOLLOWED_TURNS / case.longest_delay_samples
            lost &= angles > 2 * np.abs(np.angle(case.given.poles[np.abs(case.given.poles) >= 1])).max(initial=0)
            sets += [replace(model, centres=model.centres * ~lost, radii=np.abs(model.centres) * lost), *measured]
        return replace(self, sets=sets, angles=angles)

    @property
    def plant(self) -> Plant:
        return self.cases[0].plant

    @property
    def integrates(self) -> bool:
        """A plant with no gain at 0 Hz would wind an integrator up without end."""
        return all(case.given.dc_gain != 0 for case in self.cases)

    @property
    def aims(self) -> Peaks:
        """The peaks to aim at, just inside the limits. An integrator's noise gain is 1 at 0 Hz, so 1 leaves no room."""
        sensitivity, noise_gain = self.limits
        least_noise_gain = min(noise_gain, 1.0) + 1e-7
        return Peaks(
            sensitivity - _CLEARANCE * min(sensitivity, 3 * (sensitivity - 1)),
            max(noise_gain * (1 - _CLEARANCE), least_noise_gain),
        )

    def judge(self, feedback: Feedback, horizon_samples: int = 64) -> "Candidate":
        return Candidate(self, feedback, horizon_samples)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A feedback, and how it does on a problem."""

    problem: Problem
    feedback: Feedback
    least_horizon_samples: int

    def controller(self, angles: Array) -> Complex:
        return self.feedback.response(angles) * self.problem.notches.response(angles)

    @cached_property
    def system(self) -> System:
        return self.problem.notches.then(self.feedback.system)

    @cached_property
    def controllers(self) -> list[Complex]:
        """C, at each set's angles."""
        return [self.controller(plants.angles) for plants in self.problem.sets]

    @cached_property
    def differences(self) -> list[Complex]:
        """1 + G C, for each set."""
        return [1 + plants.centres * c for plants, c in zip(self.problem.sets, self.controllers, strict=True)]

    @cached_property
    def excess(self) -> float:
        """The greatest ratio of the distance from -1 that is needed, to that there is: at most 1 if the limits hold."""
        return max(
            float((np.maximum(*distances_needed(plants, self.problem.aims, 1.0, np.abs(c))) / np.abs(difference)).max())
            for plants, c, difference in zip(self.problem.sets, self.controllers, self.differences, strict=True)
        )

    @cached_property
    def disturbance(self) -> DisturbanceResponse:
        return DisturbanceResponse.fitted(self.problem.plant, self.controller, self.least_horizon_samples)

    @cached_property
    def disturbances(self) -> list[DisturbanceResponse]:
        """The responses whose areas make the cost, as a geometric mean.

        A step at the input mostly rings the model's own modes. A measured plant has others, and creep, and they
        reach the loop as disturbances at its output. So there a step at the output counts as much.
        """
        measured = self.problem.integrates and self.problem.cases[0].measurement
        return [self.disturbance, *([self.disturbance.at_the_output()] if measured else [])]

    @cached_property
    def area(self) -> float:
        """The area of |y|, in volt samples."""
        return self.disturbance.area(self.controller(self.disturbance.angles))

    @cached_property
    def cost(self) -> float:
        loudness = self.problem.plant.noise_scale / self.problem.limits.noise_gain * self.controller(LOUDNESS_ANGLES)
        speed = sum(math.log(each.area(self.controller(each.angles))) for each in self.disturbances)
        return speed / len(self.disturbances) + QUIETNESS * float(np.mean(np.abs(loudness) ** 2))

    @cached_property
    def speed(self) -> float:
        """The angle where the loop's gain first falls to 1; or where it peaks, if it starts lower."""
        angles = self.problem.angles
        gain = np.abs(self.problem.plant.response(angles) * self.controller(angles))
        return float(angles[(gain < 1).argmax() if gain[0] > 1 else gain.argmax()])

    @cached_property
    def fine_sets(self) -> list[PlantSet]:
        return [plants for case in self.problem.cases for plants in case.sets(case.grid(self.system))]

    @cached_property
    def peaks(self) -> Peaks | None:
        """The peaks on a grid far finer than the search's, or None if the loop is unstable on some plant."""
        return peaks_over(self.fine_sets, self.system)

    @property
    def keeps_the_limits(self) -> bool:
        limits = self.problem.limits
        peaks = self.peaks
        return bool(peaks and peaks.sensitivity <= limits.sensitivity and peaks.noise_gain <= limits.noise_gain + 1e-6)


def distances_needed(plants: PlantSet, aims: Peaks, y_size: Array | float, x_size: Array) -> tuple[Array, Array]:
    """With C = X / Y, how large |Y + G X| must be at each disc's centre: for each of the two limits."""
    return y_size / aims.sensitivity + plants.radii * x_size, (
        plants.noise_scales / aims.noise_gain + plants.radii
    ) * x_size


def _grid(cases: list[Case]) -> Array:
    """Angles spaced evenly by ratio, with more for each resonance and for the delay's turning."""
    poles = np.concatenate([case.given.poles for case in cases])
    longest = max(case.longest_delay_samples for case in cases)
    speeds = np.abs(poles - 1)
    lowest = max(min(speeds[speeds > 1e-9].min(initial=1.0), 1 / longest, 0.01) / 3000, 1e-8)
    parts = [
        np.geomspace(lowest, np.pi, round(_POINTS_A_DECADE * np.log10(np.pi / lowest))),
        np.linspace(0, min(np.pi, 2 * np.pi * _FOLLOWED_TURNS / longest), min(12 * longest + 30, 24 * _FOLLOWED_TURNS)),
    ]
    parts += [around(pole, 30, 40) for pole in poles if pole.imag > 0 and abs(1 - abs(pole)) < 0.3 * np.angle(pole)]
    return within_the_circle(parts)
