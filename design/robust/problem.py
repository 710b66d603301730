"""The problem: least area of |y| after a step at the input, or least RMS error, while on every plant G

    |S| <= max_sensitivity, and each band's level        where S = 1 / (1 + G C)
    |K_DC C S| <= max_noise_gain
    the RMS of C S times the disturbance <= max_control_rms_volts

and the loop is stable. C is the feedback that is sought, in series with any fixed notches.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..controller.analysis import Peaks, peaks_over
from ..controller.law import Feedback
from ..controller.requirements import Achieved
from ..controller.specification import Specification, achieved_on
from ..lti.system import Array, Complex, System, constant
from ..plant.cases import Case, PlantSet, around, sharp_angles, within_the_circle
from ..plant.model import Plant
from .disturbance import DisturbanceResponse, Waypoints

_POINTS_A_DECADE = 50
_FOLLOWED_TURNS = 10  # of a delay's phase. Beyond them, the plant is taken to have any phase.
_CLEARANCE = 0.001  # kept in hand at the grid's angles, for the gaps between them
_BAND_CLEARANCE = 0.005  # and for the rounding of a resonator's frequency
_RMS_CLEARANCE = 0.01
_MOST_STATES = 20  # which leaves the datapath's other words, and three for the feed-forward
_HASTE = 0.03  # the area's weight beside the RMS error's, so that a steady error still goes
QUIETNESS = 0.02  # the cost of a flat gain at the noise limit, so that the search wastes no gain
LOUDNESS_ANGLES = np.linspace(0.05, np.pi, 64)


@dataclass(frozen=True, eq=False)
class Problem:
    cases: list[Case]
    specification: Specification
    sets: list[PlantSet]  # each case's model and measurement, on the search's grid
    angles: Array
    marks: Array  # those of the angles that matter between measured points too
    notches: System
    resonances: tuple[float, ...] = ()  # the angles of the resonators
    fixed_poles: bool = False  # then only c and the integral gain move
    waypoints: Waypoints | None = None

    @classmethod
    def of(cls, cases: list[Case], specification: Specification) -> "Problem":
        return cls(cases, specification, [], np.zeros(0), np.zeros(0), constant(1.0)).refined(_grid(cases))

    def within(self, limits: Peaks) -> "Problem":
        return replace(self, specification=replace(self.specification, limits=limits))

    def with_fixed_poles(self, cases: list[Case]) -> "Problem":
        """The same specification on other plants, for one point of a schedule."""
        return replace(self, cases=cases, fixed_poles=True, angles=self.marks).refined(_grid(cases))

    def marked(self, pole: complex) -> "Problem":
        """With a grid that follows a resonator at this pole."""
        problem = replace(self, resonances=(*self.resonances, float(np.angle(pole))))
        return problem.refined(np.append(sharp_angles(np.array([pole]), 8), around(pole, 3, 7)), marking=True)

    def refined(self, more_angles: Array, marking: bool = False) -> "Problem":
        angles = within_the_circle([self.angles, more_angles])
        marks = within_the_circle([self.marks, more_angles]) if marking else self.marks
        sets = []
        for case in self.cases:
            model, *measured = case.sets(angles, marks)
            lost = angles > 2 * np.pi * _FOLLOWED_TURNS / case.longest_delay_samples
            lost &= angles > 2 * np.abs(np.angle(case.given.poles[np.abs(case.given.poles) >= 1])).max(initial=0)
            for resonance in self.resonances:  # which needs the plant's phase
                lost &= np.abs(angles - resonance) > np.pi / case.longest_delay_samples
            sets += [replace(model, centres=model.centres * ~lost, radii=np.abs(model.centres) * lost), *measured]
        return replace(self, sets=sets, angles=angles, marks=marks)

    @property
    def limits(self) -> Peaks:
        return self.specification.limits

    @property
    def rate_hz(self) -> float:
        return self.cases[0].rate_hz

    @property
    def most_states(self) -> int:
        return min(self.specification.most_states or _MOST_STATES, _MOST_STATES)

    @property
    def plant(self) -> Plant:
        return self.cases[0].plant

    @property
    def integrates(self) -> bool:
        """Whether the controller has an integrator. A plant with no gain at 0 Hz would wind one up without end."""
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

    def sensitivity_aims(self, angles: Array) -> Array:
        levels = self.specification.levels(angles * self.rate_hz / (2 * np.pi))
        return np.minimum(self.aims.sensitivity, (1 - _BAND_CLEARANCE) * levels)

    @cached_property
    def aims_of_sets(self) -> list[Array]:
        """The most that |S| should be, at each set's angles."""
        return [self.sensitivity_aims(plants.angles) for plants in self.sets]

    @property
    def control_rms_aim(self) -> float:
        return (1 - _RMS_CLEARANCE) * self.specification.most_control_rms

    @property
    def area_weight(self) -> float:
        return _HASTE if self.specification.objective == "rms" else 1.0

    @cached_property
    def noise(self) -> tuple[Complex, Array, Array]:
        """At each angle: the nominal plant, the disturbance's power, and the power of the ADC's rounding."""
        assert self.cases[0].disturbance
        return self.plant.response(self.angles), *self.cases[0].disturbance.cell_powers(self.angles)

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

    def blunted_controller(self, angles: Array) -> Complex:
        """C with its resonators damped. Their slow ringing is small, and would need a far longer horizon."""
        return self.blunted.response(angles) * self.problem.notches.response(angles)

    def refined_for(self, specification: Specification | None = None) -> "Candidate":
        """The same loop, on a grid that also holds what this specification, or its own, is judged at."""
        problem = replace(self.problem, specification=specification or self.problem.specification)
        return problem.refined(problem.specification.angles(problem.cases[0]), marking=True).judge(self.feedback)

    @cached_property
    def blunted(self) -> Feedback:
        return replace(self.feedback, resonators=self.feedback.resonators.blunted())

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
    def limit_ratio(self) -> float:
        """The distance from -1 that the limits need, over the loop's own, at its worst. At most 1 if they hold."""
        problem, found = self.problem, []
        each_set = zip(problem.sets, problem.aims_of_sets, self.controllers, self.differences, strict=True)
        for plants, aims, c, difference in each_set:
            of_sensitivity, of_noise = x_weights(plants, problem.aims.noise_gain)
            needed = np.maximum(1 / aims + of_sensitivity * np.abs(c), of_noise * np.abs(c))
            found.append(float((needed / np.abs(difference)).max()))
        return max(found + [float(rms.max()) / problem.control_rms_aim for rms in self.control_rms])

    @cached_property
    def control_rms(self) -> list[Array]:
        """The control's RMS on each plant of each set. It is empty unless there is a limit on that."""
        spectrum = self.problem.cases[0].disturbance
        if not spectrum or self.problem.control_rms_aim == math.inf:
            return []
        pairs = zip(self.problem.sets, self.controllers, strict=True)
        return [spectrum.rms_through(plants.angles, c / plants.distances(c)) for plants, c in pairs]

    @cached_property
    def disturbance(self) -> DisturbanceResponse:
        return DisturbanceResponse.fitted(self.problem.plant, self.blunted_controller, self.least_horizon_samples)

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
        return self.disturbance.area(self.blunted_controller(self.disturbance.angles))

    @cached_property
    def cost(self) -> float:
        problem, controller = self.problem, self.blunted_controller
        loudness = problem.plant.noise_scale / problem.limits.noise_gain * controller(LOUDNESS_ANGLES)
        speed = sum(math.log(each.area(controller(each.angles))) for each in self.disturbances)
        cost = problem.area_weight * speed / len(self.disturbances) + QUIETNESS * float(np.mean(np.abs(loudness) ** 2))
        if problem.waypoints:
            output = self.disturbance.output(controller(self.disturbance.angles))
            cost += float(np.abs(self.disturbance.misses(problem.waypoints, output[:, None])).sum())
        return cost + math.log(self.error_rms) if problem.specification.objective == "rms" else cost

    @cached_property
    def error_rms(self) -> float:
        """Of the true output on the nominal plant: S times the disturbance, and T times the ADC's rounding."""
        plant, powers, rounding = self.problem.noise
        sensitivity = 1 / (1 + plant * self.controller(self.problem.angles))
        return math.sqrt(np.abs(sensitivity) ** 2 @ powers + np.abs(1 - sensitivity) ** 2 @ rounding)

    @cached_property
    def speed(self) -> float:
        """The angle where the loop's gain first falls to 1; or where it peaks, if it starts lower."""
        angles = self.problem.angles
        gain = np.abs(self.problem.plant.response(angles) * self.blunted_controller(angles))
        return float(angles[(gain < 1).argmax() if gain[0] > 1 else gain.argmax()])

    @cached_property
    def fine_sets(self) -> list[PlantSet]:
        return [plants for case in self.problem.cases for plants in case.fine_sets(self.system, self.problem.marks)]

    @cached_property
    def peaks(self) -> Peaks | None:
        """The peaks on a grid far finer than the search's, or None if the loop is unstable on some plant."""
        return peaks_over(self.fine_sets, self.system)

    @cached_property
    def achieved(self) -> Achieved:
        return achieved_on(self.fine_sets, self.system, self.problem.cases[0])

    @property
    def is_feasible(self) -> bool:
        """Whether it keeps the two limits and meets each of its problem's requirements."""
        limits, peaks, specification = self.problem.limits, self.peaks, self.problem.specification
        if not (peaks and peaks.sensitivity <= limits.sensitivity and peaks.noise_gain <= limits.noise_gain + 1e-6):
            return False
        return not specification.requirements or all(each.met for each in specification.compliance(self.achieved))


def x_weights(plants: PlantSet, noise_gain: float) -> tuple[Array, Array]:
    """With C = X / Y, how much each unit of |X| adds to what |Y + G X| must be at a disc's centre: for each limit."""
    return plants.radii, plants.noise_scales / noise_gain + plants.radii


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
