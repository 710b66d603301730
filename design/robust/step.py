"""One convex step from a stable loop to a better one.

The present controller is C0. With phi = (zI - a)^-1 b, the responses of its own states, the next is

    C = X / Y      X = C0 + dki / (z - 1) + dd + dc phi + dr psi      Y = 1 + k phi

These are all the controllers of its order, so a step moves the poles as well as the zeros. Only a resonator's pole is
fixed, like the integrator's: dr moves its residue, whose response is psi. X and Y are linear in
the unknowns (dki, dd, dc, k, dr), and so is P = Y + G X, with which S = Y / P and C S = X / P.

A limit such as |Y| <= Ms |P| is not convex. But |P| >= |P0| Re(P / P0), with equality at the present P0. So

    |Y| / (Ms |P0|) <= Re(P / P0)

is a cone that implies the limit. It also keeps Re(P / P0) > 0, so P winds round 0 as P0 does, and the loop stays
stable. While a limit is still broken, by a ratio e, the right side is e Re(P / P0) + t, and t is made as low as 1 - e.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from ..controller.law import Feedback
from ..lti.system import Array, Complex, System, triangle_of
from ..plant.cases import PlantSet, around, within_the_circle
from .disturbance import DisturbanceResponse
from .problem import LOUDNESS_ANGLES, QUIETNESS, Candidate, x_weights

_BLOCKS = 70  # the angles are taken in this many blocks, and the variations in these many groups,
_GROUPS = 3  # and the solver sees only the worst point of each
_NEAR = 0.7  # of the limit ratio: a point further from its limit is left out, until a step breaks it
_OVERLOOKED = 5e-4
_TIME_BINS = 40
_LEAST_DAMPING = 0.2  # of a well damped pole's: the controller's own poles do not get sharper than this
_BROKEN_LIMIT_PRICE = 300.0
_LOUDEST = 3  # of each set's plants, on which the solver sees the control's RMS


class Step(NamedTuple):
    unknowns: Array
    size: float  # the RMS share by which it moves P and Y
    limit_price: float  # how much the cost would fall for each unit by which the limits were eased


class Moves(NamedTuple):
    """X - C0 and Y - 1: a row for each angle, and a column for each unknown."""

    x: Complex
    y: Complex

    def of_controller(self, controller: Complex) -> Complex:
        """C - C0, to first order."""
        return self.x - controller[:, None] * self.y


def _moves(loop: Candidate, angles: Array, blunted: bool = False) -> Moves:
    states = loop.feedback.dynamics.state_responses(angles)
    resonators = (loop.blunted if blunted else loop.feedback).resonators.shapes(angles)
    integrator = loop.problem.integrates / np.expm1(1j * angles)
    free = float(not loop.problem.fixed_poles)
    x = np.column_stack([integrator, np.full(len(angles), free), states, 0 * states, free * resonators])
    y = np.column_stack([np.zeros((len(angles), 2)), 0 * states, free * states, 0 * resonators])
    return Moves(x * loop.problem.notches.response(angles)[:, None], y)


def moved(feedback: Feedback, unknowns: Array) -> Feedback:
    """X / Y, with its fixed poles in parallel again. Dividing by Y is a feedback of the states, through k."""
    (a, b, c, d), poles = feedback.dynamics, feedback.resonators.poles
    (dki, dd), dc, k, real, imaginary = np.split(unknowns, np.cumsum([2, len(b), len(b), len(poles)]))
    ki, d, a = feedback.integral_gain + dki, d + dd, a - np.outer(b, k)
    at_rest = np.linalg.solve((np.eye(len(b)) - a).T, k)  # k (I - a)^-1
    at_poles = np.linalg.solve(poles[:, None, None] * np.eye(len(b)) - a.T, k[:, None])[..., 0]  # k (pI - a)^-1
    residues = feedback.resonators.residues + real + 1j * imaginary
    return Feedback(
        System(a, b, c + dc - d * k + ki * at_rest + 2 * (residues @ at_poles).real, float(d)),
        float(ki * (1 - at_rest @ b)),
        replace(feedback.resonators, residues=residues * (1 - at_poles @ b)),
    )


@dataclass
class _Limit:
    """One of the two limits, on one set of plants."""

    plants: PlantSet
    controller: Complex
    sensitivity: Complex  # 1 / P0
    nearness: Array  # its size
    moves: Moves
    y_weights: Array  # the limit is y_weights |Y| + x_weights |X| <= |P|
    x_weights: Array
    chosen: np.ndarray  # the points that the solver sees

    def choose(self, badness: Array, least: float) -> bool:
        """The worst point of each block, if it is worse than `least`. Returns whether any is new."""
        before, width = self.chosen.sum(), -(-badness.shape[1] // _BLOCKS)
        for rows in np.array_split(np.arange(len(badness)), min(_GROUPS, len(badness))):
            worst = np.append(badness[rows].max(axis=0), np.full(-badness.shape[1] % width, -np.inf))
            columns = worst.reshape(-1, width).argmax(axis=1) + np.arange(0, len(worst), width)
            columns = columns[worst[columns] > least]
            self.chosen[rows[badness[rows][:, columns].argmax(axis=0)], columns] = True
        return bool(self.chosen.sum() > before)

    def shortfall(self, unknowns: Array, limit_ratio: float) -> Array:
        """The least t that each point needs."""
        x, y = self.controller + self.moves.x @ unknowns, 1 + self.moves.y @ unknowns
        needed = (self.y_weights * np.abs(y) + self.x_weights * np.abs(x)) * self.nearness
        return needed - limit_ratio * ((y + self.plants.centres * x) * self.sensitivity).real

    def cones(self, limit_ratio: float) -> Array:
        """For each chosen point, rows over (1, unknowns): the first is at least the length of the others, less t."""
        rows, columns = np.nonzero(self.chosen)
        x = np.column_stack([self.controller[columns], self.moves.x[columns]])
        y = np.column_stack([np.ones(len(columns)), self.moves.y[columns]])
        plant, s0, x_weight = (
            each[rows, columns][:, None] for each in (self.plants.centres, self.sensitivity, self.x_weights)
        )
        # A sum of two lengths is bounded by one, with equality at the present point (Cauchy and Schwarz).
        x0 = np.maximum(np.abs(x[:, :1]), 1e-30)
        y_weight = self.y_weights[columns][:, None]
        total = y_weight + x_weight * x0
        parts = [y * np.sqrt(total * y_weight)] if self.y_weights.any() else []
        if x_weight.any() or not parts:
            parts.append(x * np.sqrt(total * x_weight / x0))
        lengths = [side(part * np.abs(s0)) for part in parts for side in (np.real, np.imag)]
        return np.stack([limit_ratio * ((y + plant * x) * s0).real, *lengths], axis=1)


class ConvexStep:
    def __init__(self, loop: Candidate) -> None:
        self._loop, self._limit_ratio = loop, max(loop.limit_ratio, 1.0)
        self._limits: list[_Limit] = []
        problem = loop.problem
        each_set = zip(problem.sets, problem.aims_of_sets, loop.controllers, loop.differences, strict=True)
        for plants, aims, controller, difference in each_set:
            moves, sensitivity = _moves(loop, plants.angles), 1 / difference
            nearness = np.abs(sensitivity)
            for y_weight, x_weight in zip(
                (1 / aims, 0 * aims), x_weights(plants, problem.aims.noise_gain), strict=True
            ):
                limit = _Limit(
                    plants,
                    controller,
                    sensitivity,
                    nearness,
                    moves,
                    y_weight,
                    x_weight,
                    np.zeros(difference.shape, bool),
                )
                limit.choose((y_weight + x_weight * np.abs(controller)) * nearness, _NEAR * self._limit_ratio)
                self._limits.append(limit)
        self._directions = self._even_directions()
        self._bins = np.vstack([self._area_bins(each) for each in loop.disturbances] + self._waypoint_bins())
        self._squares, self._damping = np.vstack([self._loudness_rows(), *self._error_rows()]), self._damping_rows()
        self._control_cones = [
            cone
            for each in zip(self._limits[::2], loop.control_rms, strict=False)
            for cone in self._control_rows(*each)
        ]

    def solve(self, radius: float) -> Step | None:
        """The best step no larger than `radius`. Points that it turns out to break join the problem."""
        for _ in range(3):
            if (found := self._solve_chosen(radius)) is None:
                return None
            step, slack = found
            broken = [
                limit.choose(limit.shortfall(step.unknowns, self._limit_ratio), slack + _OVERLOOKED * self._limit_ratio)
                for limit in self._limits
            ]
            if not any(broken):
                break
        return step

    def _even_directions(self) -> Array:
        """Combinations of the unknowns, each of which moves P, Y and the noise gain by an RMS share of 1."""
        shares = [self._limits[0].moves.y]
        for limit in self._limits[1::2]:
            worst, columns = limit.nearness.argmax(axis=0), np.arange(len(limit.controller))
            plant, s0, noise = (
                each[worst, columns][:, None] for each in (limit.plants.centres, limit.sensitivity, limit.x_weights)
            )
            shares += [(limit.moves.y + plant * limit.moves.x) * s0, noise * limit.moves.x * s0]
        stacked = np.vstack([side(share) for share in shares for side in (np.real, np.imag)])
        scales = np.linalg.norm(stacked, axis=0)
        scales[scales == 0] = np.inf
        _, sizes, directions = np.linalg.svd(np.linalg.qr(stacked / scales, mode="r"))
        kept = sizes > 1e-10 * sizes[0]
        return np.asarray(directions[kept].T / sizes[kept] / scales[:, None] * np.sqrt(len(stacked) / len(shares) / 2))

    def _area_bins(self, disturbance: DisturbanceResponse) -> Array:
        """Rows over (1, unknowns) whose sizes add up to its part of the cost, to first order."""
        controller, moves = self._blunted(disturbance.angles)
        output, slopes = disturbance.output(controller), disturbance.slopes(controller, moves)
        mobility = np.cumsum(np.linalg.norm(slopes @ self._directions, axis=1))
        even = np.searchsorted(mobility, np.linspace(0, mobility[-1], _TIME_BINS, endpoint=False))
        crossings = np.flatnonzero(np.diff(output > 0, prepend=False))
        lobes = np.add.reduceat(np.abs(output), crossings) if len(crossings) else crossings
        starts = np.union1d(even, crossings[np.argsort(-lobes, kind="stable")[: _TIME_BINS // 2]])
        rectified = np.where(output > 0, 1, -1)[:, None] * np.column_stack([output, slopes])
        return (
            np.add.reduceat(rectified, starts)
            / np.abs(output).sum()
            / len(self._loop.disturbances)
            * self._loop.problem.area_weight
        )

    def _waypoint_bins(self) -> list[Array]:
        """The same for the misses at any waypoints."""
        if not (waypoints := self._loop.problem.waypoints):
            return []
        disturbance = self._loop.disturbance
        controller, moves = self._blunted(disturbance.angles)
        outputs = np.column_stack([disturbance.output(controller), disturbance.slopes(controller, moves)])
        return [disturbance.misses(waypoints, outputs)]

    def _blunted(self, angles: Array) -> tuple[Complex, Complex]:
        """C with its resonators damped, and how each unknown moves that."""
        controller = self._loop.blunted_controller(angles)
        return controller, _moves(self._loop, angles, blunted=True).of_controller(controller)

    def _error_rows(self) -> list[Array]:
        """Rows over (1, unknowns) whose squares add up to the cost of the RMS error, to first order, if that counts."""
        loop, angles = self._loop, self._loop.problem.angles
        if loop.problem.specification.objective != "rms":
            return []
        (plant, powers, rounding), controller = loop.problem.noise, loop.controller(angles)
        sensitivity = 1 / (1 + plant * controller)
        slopes = -(plant * sensitivity**2)[:, None] * _moves(loop, angles).of_controller(controller)
        errors = [
            np.column_stack([sensitivity - offset, slopes]) * np.sqrt(weights / 2)[:, None] / loop.error_rms
            for offset, weights in ((0, powers), (1, rounding))
        ]
        return [triangle_of(np.vstack([side(each) for each in errors for side in (np.real, np.imag)]))]

    def _control_rows(self, limit: _Limit, rms: Array) -> Iterator[Array]:
        """For a set's loudest plants, rows over (1, unknowns) whose length is the control's RMS over its aim."""
        problem, controller, distances = self._loop.problem, limit.controller, limit.plants.distances(limit.controller)
        assert problem.cases[0].disturbance
        amplitudes = np.sqrt(sum(problem.cases[0].disturbance.cell_powers(limit.plants.angles)))
        for row in np.argsort(-rms, kind="stable")[:_LOUDEST]:
            slopes = limit.sensitivity[row, :, None] * limit.moves.of_controller(controller)  # d(C S) = S^2 dC
            gains = np.column_stack([controller, slopes]) * (amplitudes / distances[row])[:, None]
            yield triangle_of(np.vstack([gains.real, gains.imag])) / problem.control_rms_aim

    def _loudness_rows(self) -> Array:
        """Rows over (1, unknowns) whose squares add up to the cost of gain at high frequency."""
        problem, gains = self._loop.problem, np.column_stack(self._blunted(LOUDNESS_ANGLES))
        gains *= problem.plant.noise_scale / problem.limits.noise_gain * np.sqrt(QUIETNESS / len(gains))
        return np.vstack([gains.real, gains.imag])

    def _damping_rows(self) -> Array:
        """Rows over (1, unknowns) that stay positive: Re Y above a floor, so no pole nears or crosses the circle."""
        poles, slowest = self._loop.feedback.dynamics.poles, self._loop.speed / 3
        resonances = [around(pole, 2, 5) for pole in poles if pole.imag > 0]
        angles = within_the_circle([np.geomspace(slowest / 30, np.pi, 30), *resonances])
        damped = np.exp(-np.maximum(np.abs(np.angle(poles)) / 2, slowest) + 1j * np.angle(poles))
        damped = np.where(np.abs(poles) < np.abs(damped), poles, damped)
        z = np.exp(1j * angles)[:, None]
        floor = np.clip(_LEAST_DAMPING * np.abs((z - damped) / (z - poles)).prod(axis=1), 0.3, 0.99)
        return np.column_stack([1 - floor, _moves(self._loop, angles).y.real])

    def _solve_chosen(self, radius: float) -> tuple[Step, float] | None:
        """The best step. Clarabel's variables are its size along each direction, t, and a bound on each bin's size."""
        count, bins = self._directions.shape[1], len(self._bins)

        def rows(over_unknowns: Array, t: Array | float = 0.0, bounds: Array | None = None) -> Array:
            """The rows over (1, variables)."""
            along, length = over_unknowns[:, 1:] @ self._directions, len(over_unknowns)
            rest = np.zeros((length, bins)) if bounds is None else bounds
            return np.column_stack([over_unknowns[:, 0], along, np.broadcast_to(t, length), rest])

        lowest_t = np.eye(1, 1 + len(self._directions)) * (self._limit_ratio - 1)
        positive = np.vstack(
            [
                rows(lowest_t, t=1.0),
                rows(self._damping),
                *(rows(sign * self._bins, bounds=np.eye(bins)) for sign in (1, -1)),
            ]
        )
        trust = np.eye(1 + count, positive.shape[1])
        trust[0, 0] = radius
        blocks, cones = (
            [positive, trust],
            [clarabel.NonnegativeConeT(len(positive)), clarabel.SecondOrderConeT(len(trust))],
        )
        for limit in self._limits:
            points, size, width = (stack := limit.cones(self._limit_ratio)).shape
            blocks.append(rows(stack.reshape(-1, width), t=np.tile(np.eye(size)[0], points)))
            cones += [clarabel.SecondOrderConeT(size)] * points
        for cone in self._control_cones:
            blocks += [rows(np.eye(1, cone.shape[1]) * self._limit_ratio, t=1.0), rows(cone)]
            cones.append(clarabel.SecondOrderConeT(1 + len(cone)))
        constraints, squares = np.vstack(blocks), rows(self._squares)

        price = _BROKEN_LIMIT_PRICE / self._limit_ratio
        linear = np.concatenate([np.zeros(count), [price], np.ones(bins)]) + 2 * squares[:, 0] @ squares[:, 1:]
        quadratic = 2 * squares[:, 1:].T @ squares[:, 1:] + np.diag(0.02 * (np.arange(len(linear)) < count))
        solution = clarabel.DefaultSolver(
            sparse.csc_matrix(np.triu(quadratic)),
            linear,
            sparse.csc_matrix(-constraints[:, 1:]),
            constraints[:, 0],
            cones,
            _SETTINGS,
        ).solve()
        found = np.array(solution.x)
        if not np.isfinite(found).all() or (size := float(np.linalg.norm(found[:count]))) > 1.01 * radius:
            return None
        return Step(self._directions @ found[:count], size, max(price - solution.z[0], 0.0) * self._limit_ratio), found[
            count
        ]


_SETTINGS = clarabel.DefaultSettings()
_SETTINGS.verbose = _SETTINGS.iterative_refinement_enable = False
_SETTINGS.equilibrate_enable = False  # the directions are even already, and rescaling them takes more iterations
_SETTINGS.direct_solve_method, _SETTINGS.max_iter = "qdldl", 40  # one thread, so that every run is the same
_SETTINGS.tol_gap_abs = _SETTINGS.tol_gap_rel = _SETTINGS.tol_feas = 1e-5
