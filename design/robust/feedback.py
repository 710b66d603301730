"""The search for the feedback: from the best PI controller, through a few families of richer ones."""

import math
from itertools import product

import numpy as np
from scipy import linalg

from coanda.contract.errors import CheckError

from .. import analysis
from ..linear import Array
from ..plant import Plant
from .problem import Basis, Feedback, Limits, Problem

_PAIRS = 4  # of poles in a basis
# The slowest and fastest poles of each family, as multiples of the PI loop's speed.
_FAMILIES = ((3.0, 24.0), (1.0, 12.0), (8.0, 80.0))
_PI = Basis(np.zeros((0, 0)), np.zeros(0))
_NEAREST_SENSITIVITY = 1.01


def _basis(slowest: float, fastest: float) -> Basis:
    """Well damped pairs of poles, spread evenly by ratio."""
    fastest = min(fastest, 2.0)
    poles = np.exp(np.geomspace(min(slowest, fastest / 6), fastest, _PAIRS) * complex(-0.6, 0.8))
    a = linalg.block_diag(*([[pole.real, pole.imag], [-pole.imag, pole.real]] for pole in poles))
    roll_off = math.exp(-1.5 * fastest)  # lets the gain fall away, above the band where it is of use
    return Basis(linalg.block_diag(a, roll_off), np.append([[abs(1 - pole), 0.0] for pole in poles], 1 - roll_off))


def _grid(plant: Plant, spread: list[tuple[float, int]], speed: float) -> Array:
    """Fine where the loop has gain, and fine enough for the delay's turning as far as that matters."""
    longest = max(delay for _, delay in spread) + 1
    parts = [np.geomspace(speed / 100, np.pi, 200), np.linspace(0, min(np.pi, 40 / longest), 100)[1:]]
    parts += [
        np.angle(pole) + abs(1 - abs(pole)) * np.linspace(-3, 3, 15) for pole in plant.system.poles if pole.imag > 0
    ]
    angles = np.unique(np.concatenate(parts))
    return angles[(angles > 0) & (angles <= np.pi)]


def _plant_speed(plant: Plant) -> float:
    """The angle by which the plant has turned an eighth of a circle; an integral loop crosses over near it."""
    angles = np.geomspace(1e-7, np.pi, 600)
    phase = np.unwrap(np.angle(plant.response(angles)))
    turned = np.abs(phase - phase[0]) + angles > np.pi / 4
    return float(angles[turned.argmax()])


def _first_pi(problem: Problem, plant: Plant, speed: float) -> Array:
    """For a stable plant. Along each ratio of the two gains, the loop is stable until a limit is first met."""
    responses, timed = _PI.responses(problem.angles), _PI.responses(problem.disturbance.angles)
    options = []
    for ratio in (0.0, *np.geomspace(0.03, 30, 13) / speed, *-np.geomspace(0.03, 1, 4) / speed):
        unit = np.array([1.0, ratio]) * speed / plant.dc_gain
        controller = responses @ unit
        loop, largest = problem.plants * controller, np.inf
        # |1 + s loop| = needed is a quadratic in 1/s.
        for constant, quadratic in (
            (1 - problem.least_distance**2, 0.0),
            (1.0, (problem.noise_weights * np.abs(controller)) ** 2),
        ):
            discriminant = loop.real**2 - constant * (np.abs(loop) ** 2 - quadratic)
            inverse = np.where(discriminant >= 0, (np.sqrt(np.abs(discriminant)) - loop.real) / constant, 0)
            largest = min(largest, 1 / max(inverse.max(), 1e-6))
        options += [unit * largest * share for share in (0.999, 0.8, 0.6, 0.4, 0.2)]
    return min(options, key=lambda weights: problem.disturbance.area(timed @ weights)[0])


def _stabilising_pi(plant: Plant, spread: list[tuple[float, int]]) -> tuple[Array, float]:
    """For a plant that is not stable: the gains with the lowest sensitivity on a coarse grid, and their speed."""
    options = []
    for speed, sign, share in product(np.geomspace(1e-5, 1, 40), (1, -1), (0.02, 0.2)):
        gain = sign / abs(plant.response(speed))
        weights = np.array([gain * speed * share, gain])
        feedback = _PI.feedback(weights).system
        if analysis.closed_loop_radius(plant, feedback) < 1 and analysis.stable_over(plant, feedback, spread):
            options.append(
                (
                    analysis.worst_peaks(plant, feedback, spread[:: max(len(spread) // 4, 1)])[0] + speed**-0.1,
                    weights,
                    speed,
                )
            )
    if not options:
        raise CheckError(
            'controller.method: no PI controller stabilises this plant, and "robust" starts from one. Use "lqg".'
        )
    return min(options, key=lambda option: option[0])[1:]


class FeedbackSearch:
    def __init__(self, plant: Plant, spread: list[tuple[float, int]], limits: Limits) -> None:
        self._plant, self._spread, self._limits = plant, spread, limits
        if plant.stable:
            speed = _plant_speed(plant)
            weights = _first_pi(self._problem(speed, 300 / speed), plant, speed)
            speed = max(abs(weights[0] * plant.dc_gain) / (1 + abs(weights[1] * plant.dc_gain)), 1e-7)
            self._speed = max(speed, _plant_speed(plant) / 4) * math.sqrt(1 + abs(weights[1] * plant.dc_gain))
        else:
            weights, self._speed = _stabilising_pi(plant, spread)
            speed = self._speed
        slowest = 1 - analysis.closed_loop_radius(plant, _PI.feedback(weights).system)
        self.problem = self._problem(min(speed, self._speed), 4 * plant.delay_samples + 12 / max(slowest, 1e-8))
        self.pi = self._optimised(_PI, weights, 12)

    def _problem(self, speed: float, horizon_samples: float) -> Problem:
        return Problem(
            self._plant, self._spread, self._limits, _grid(self._plant, self._spread, speed), horizon_samples
        )

    def _optimised(self, basis: Basis, weights: Array, rounds: int) -> Array:
        responses = basis.responses(self.problem.angles)
        if not self.problem.allows(responses @ weights):
            weights = self.problem.improve(basis, weights, 20, meet_limits=True)
        return self.problem.improve(basis, weights, rounds) if self.problem.allows(responses @ weights) else weights

    def _peaks(self, feedback: Feedback) -> Limits:
        stable = analysis.closed_loop_radius(self._plant, feedback.system) < 1
        if stable and analysis.stable_over(self._plant, feedback.system, self._spread):
            return Limits(*analysis.worst_peaks(self._plant, feedback.system, self._spread))
        return Limits(math.inf, math.inf)

    def _excess(self, feedback: Feedback) -> float:
        peaks = self._peaks(feedback)
        return max(peaks.sensitivity / self._limits.sensitivity, peaks.noise_gain / (self._limits.noise_gain + 1e-6))

    def iae_samples(self, feedback: Feedback) -> float:
        disturbance = self.problem.disturbance
        return disturbance.area(feedback.system.response(disturbance.angles))[0]

    def _mended(self, basis: Basis, weights: Array) -> Feedback:
        """The grid may miss a peak. Then the peaks join the grid, and the search goes on from there."""
        for _ in range(4):
            feedback = basis.feedback(weights)
            if not 1 < self._excess(feedback) < 1.5:
                break
            fine = analysis.fine_grid(self._plant, feedback.system, self._spread)
            over = self.problem.on(fine).overshoots(basis.responses(fine) @ weights)
            tops = np.flatnonzero((over[1:-1] > 0.99) & (over[1:-1] >= over[:-2]) & (over[1:-1] > over[2:])) + 1
            self.problem = self.problem.on(np.union1d(self.problem.angles, fine[tops[np.argsort(-over[tops])][:60]]))
            weights = self._optimised(basis, weights, 4)
        return basis.feedback(weights)

    def best(self, families: int = len(_FAMILIES), rounds: int = 14) -> Feedback:
        tried = [(_PI, self.pi)]
        for slowest, fastest in _FAMILIES[:families]:
            basis = _basis(slowest * self._speed, fastest * self._speed)
            tried.append((basis, self._optimised(basis, np.append(self.pi, np.zeros(len(basis.b))), rounds)))
        tried.sort(key=lambda option: self.iae_samples(option[0].feedback(option[1])))
        missed = []
        for basis, weights in tried:
            feedback = self._mended(basis, weights)
            if self._excess(feedback) <= 1:
                return feedback
            missed.append(feedback)
        peaks = self._peaks(min(missed, key=self._excess))
        raised = (math.ceil(min(peak, 1e6) * 100.5) / 100 for peak in peaks)  # with a little to spare
        raise _out_of_reach(self._limits, Limits(*map(max, self._limits, raised)))


def _out_of_reach(asked: Limits, nearest: Limits) -> CheckError:
    return CheckError(
        f"No controller was found that meets max_sensitivity = {asked.sensitivity:g} and max_noise_gain = "
        f"{asked.noise_gain:g}. The nearest limits that can be met are max_sensitivity = {nearest.sensitivity:g} "
        f"and max_noise_gain = {nearest.noise_gain:g}."
    )


def design_feedback(plant: Plant, spread: list[tuple[float, int]], limits: Limits) -> Feedback:
    # Any loop has a sensitivity above 1 somewhere, and integral action makes the noise gain 1 at 0 Hz.
    possible = Limits(
        limits.sensitivity if limits.sensitivity > 1 else _NEAREST_SENSITIVITY,
        max(limits.noise_gain, 1.0 if math.isfinite(plant.dc_gain) else 0.0),
    )
    feedback = FeedbackSearch(plant, spread, possible).best()
    if possible != limits:
        raise _out_of_reach(limits, possible)
    return feedback
