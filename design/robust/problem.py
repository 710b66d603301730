"""The optimisation: least error after an input step, with the Nyquist curve kept clear of -1.

A controller is a weighted sum of fixed filters, so the loop is linear in the weights. Each round
replaces the disc around -1 by its tangent as seen from the present curve. That problem has convex
constraints, and no solution of it can cross -1, so every round stays stable and within the limits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .. import analysis
from ..linear import Array, Complex, System
from ..plant import Plant

_BINS = 2048
_GROUPS = 4  # the spread's worst case is taken in this many parts, which keeps each constraint nearly smooth
_CLEARANCE = 0.9985  # the limits are met at grid points with this much in hand for the gaps between
_QUIETNESS = 0.05  # what a flat gain at the noise limit adds to the cost, so that gain is not wasted


class Limits(NamedTuple):
    sensitivity: float
    noise_gain: float


@dataclass(frozen=True)
class Feedback:
    dynamics: System
    integral_gain: float

    @property
    def system(self) -> System:
        return self.dynamics.with_integrator(self.integral_gain)


@dataclass(frozen=True)
class Basis:
    """Weights are for the integrator, the direct term, and then each state of (a, b)."""

    a: Array
    b: Array

    def responses(self, angles: Array) -> Complex:
        states = System(self.a, self.b, np.eye(len(self.b))).response(angles)
        return np.column_stack([1 / np.expm1(1j * angles), np.ones(len(angles)), states])

    def feedback(self, weights: Array) -> Feedback:
        return Feedback(System(self.a, self.b, weights[2:], float(weights[1])), float(weights[0]))


class Disturbance:
    """The output after a step at the input, from samples of its spectrum."""

    def __init__(self, plant: Plant, horizon_samples: float) -> None:
        bins = int(min(_BINS, max(horizon_samples / 2, 64)))
        horizon = max(horizon_samples, 2 * bins) if bins == _BINS else 2 * bins
        # Half a bin off, to miss the integrator's pole.
        self.angles = 2 * np.pi * (np.arange(bins) + 0.5) / horizon
        self._plant = plant.response(self.angles)
        self._step = -1 / np.expm1(-1j * self.angles) / bins / analysis.noise_scale(plant)
        self._turn = np.exp(1j * np.pi * np.arange(2 * bins) / (2 * bins))

    def area(self, controller: Complex) -> tuple[float, Complex]:
        """The IAE in samples, over the open loop's drop; and its slope with each value of `controller`."""
        path = self._plant / (1 + self._plant * controller)
        spectrum, length = path * self._step, len(self._turn)
        output = (self._turn * np.fft.ifft(spectrum, length) * length).real
        size = np.hypot(output, 1e-4 * np.abs(output).max())
        pull = np.fft.ifft(self._turn * output / size)[: len(path)] * length
        return float(np.abs(output).sum()), -pull * spectrum * path


class Problem:
    def __init__(
        self, plant: Plant, spread: list[tuple[float, int]], limits: Limits, angles: Array, horizon_samples: float
    ) -> None:
        self._given, self._horizon_samples, self.angles = (plant, spread, limits), horizon_samples, angles
        self.disturbance = Disturbance(plant, horizon_samples)
        ordered = sorted(spread, key=lambda case: case[1])
        ordered += ordered[-1:] * (-len(ordered) % _GROUPS)
        gains, delays = np.array(ordered).T[:, :, None]
        self.plants = gains * plant.system.response(angles) * np.exp(-1j * delays * angles)
        # Both limits as a least distance from -1. Noise gain is 1 at 0 Hz whatever the controller.
        self.least_distance = 1 / (1 + (limits.sensitivity - 1) * _CLEARANCE**3)
        self.noise_weights = gains * analysis.noise_scale(plant) / max(limits.noise_gain * _CLEARANCE, 1 + 1e-9)

    def on(self, angles: Array) -> "Problem":
        return Problem(*self._given, angles, self._horizon_samples)

    def overshoots(self, controller: Complex) -> Array:
        """At each angle, the worse of the two gains over its limit."""
        needed = np.maximum(self.least_distance, self.noise_weights * np.abs(controller))
        return (needed / np.abs(1 + self.plants * controller)).max(axis=0)

    def overshoot(self, controller: Complex) -> float:
        return float(self.overshoots(controller).max())

    def allows(self, controller: Complex) -> bool:
        return self.overshoot(controller) < 1 + 1e-4  # the solver's tolerance

    def improve(self, basis: Basis, weights: Array, rounds: int, meet_limits: bool = False) -> Array:
        """Lower the IAE; or, with `meet_limits`, lower the peaks until they are within their limits."""
        responses, timed = basis.responses(self.angles), basis.responses(self.disturbance.angles)
        everywhere = basis.responses(np.linspace(0.01, np.pi, 64)) * self.noise_weights.max()
        everywhere[:, 0] = 0
        loudness = (everywhere.conj().T @ everywhere).real / 64

        def cost(values: Array) -> tuple[float, Array]:
            area, slope = self.disturbance.area(timed @ values)
            return np.log(area) + _QUIETNESS * values @ loudness @ values, (
                slope @ timed
            ).real / area + 2 * _QUIETNESS * loudness @ values

        def judged(values: Array) -> float:
            if meet_limits:
                return np.log(self.overshoot(responses @ values))
            return cost(values)[0] if self.allows(responses @ values) else np.inf

        score = judged(weights)
        for _ in range(rounds):
            target = self._round(responses, weights, None if meet_limits else cost)
            # The solver may stop a little outside, and anything between two feasible points is feasible.
            trials = (weights + share * (target - weights) for share in (1, 0.97, 0.8, 0.4, 0.1))
            better = next(((trial, new) for trial in trials if (new := judged(trial)) < score), None)
            if better is None:
                break
            gain, (weights, score) = score - better[1], better
            if gain < 3e-4 or (meet_limits and score < 0):
                break
        return weights

    def _round(self, responses: Complex, weights: Array, cost: Callable[[Array], tuple[float, Array]] | None) -> Array:
        """The last variable is the share of the limits that is met: 1 with a `cost`, and made large without."""
        distance = 1 + self.plants * (responses @ weights)
        toward = distance.conj() / np.abs(distance)
        turned, points = self.plants * toward, np.arange(len(self.angles))
        # Steps are measured by how far they move the curve, which evens out the filters' sizes and overlaps.
        moved = (
            responses
            * np.maximum(np.abs(self.plants), self.noise_weights).max(axis=0)[:, None]
            / np.abs(distance).min(axis=0)[:, None]
        )
        _, sizes, directions = np.linalg.svd(np.vstack([moved.real, moved.imag]), full_matrices=False)
        steps = directions.T / np.maximum(sizes, 1e-9 * sizes[0]) * np.sqrt(len(points))
        rows, size = responses @ steps, len(self.plants) // _GROUPS
        start = responses @ weights

        def slack(values: Array, slopes: bool) -> Array:
            controller, share = start + rows @ values[:-1], values[-1]
            room, level = toward.real + (turned * controller).real, np.abs(controller)
            parts = []
            for noisy in (False, True):
                needed = self.noise_weights * level if noisy else np.full_like(room, self.least_distance)
                left = (room - share * needed) / np.abs(distance)
                worst = left.reshape(_GROUPS, size, -1).argmin(axis=1) + size * np.arange(_GROUPS)[:, None]
                if not slopes:
                    parts.append(left[worst, points].ravel())
                    continue
                pull = turned[worst, points] - noisy * share * self.noise_weights[worst, 0] * controller.conj() / level
                slope = (
                    np.dstack([(pull[..., None] * rows).real, -needed[worst, points]])
                    / np.abs(distance[worst, points])[..., None]
                )
                parts.append(slope.reshape(-1, len(values)))
            return np.concatenate(parts)

        def objective(values: Array) -> tuple[float, Array]:
            if cost is None:
                return -values[-1], np.append(np.zeros(len(weights)), -1.0)
            value, slope = cost(weights + steps @ values[:-1])
            return value, np.append(slope @ steps, 0.0)

        # The integrator keeps its sign, and most of its size, through each round.
        keeps = np.append(steps[0] / weights[0], 0.0)
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                objective,
                np.append(np.zeros(len(weights)), 1.0 if cost else 1 / self.overshoot(start)),
                jac=True,
                method="SLSQP",
                bounds=[(None, None)] * len(weights) + [(1.0, 1.0) if cost else (0.0, 1.05)],
                constraints=[
                    {"type": "ineq", "fun": lambda v: slack(v, False), "jac": lambda v: slack(v, True)},
                    {"type": "ineq", "fun": lambda v: 0.6 + keeps @ v, "jac": lambda _: keeps},
                ],
                options={"maxiter": 25, "ftol": 1e-5},
            )
        return weights + steps @ np.nan_to_num(found.x[:-1])
