"""An estimate of the least area that any linear controller could reach on a stable plant, within the two limits.

Every stabilising controller is C = Q / (1 - G Q), with Q stable (Youla). The area is convex in Q, and so is the noise
gain. A plant that is off by the factor 1 + delta keeps Ms if |1 - T| <= Ms |1 + delta T|, with T = G Q. That is a disc
in T wherever Ms |delta| < 1. The other points are left out, and so is the noise gain off the nominal plant, so the
answer is a lower bound, but for the finite basis of Q.

Q is the design's own, plus hat functions in time through S^2 / (1 - 1/z). That factor holds the plant's poles as
zeros, so few hats are needed, and it keeps the integrator.
"""

import clarabel
import numpy as np
from scipy import fft, sparse

from coanda.design.controller.design import Design
from coanda.design.robust.disturbance import DisturbanceResponse

_HATS, _FREQUENCIES, _TIME_BINS = 60, 400, 400


def least_area(design: Design) -> float:
    """In V s, after a step of 1 V at the input."""
    step = DisturbanceResponse.fitted(design.plant, design.law.feedback.response)
    knots = np.unique(np.geomspace(1, step.horizon_samples / 4, _HATS + 15).round()) - 2
    times = np.unique(np.geomspace(1, 2 * len(step.angles) - 2, 2 * _TIME_BINS).astype(int)) - 1
    plant = design.plant.response(step.angles)[:, None]
    sensitivity = np.eye(1, len(knots) - 1) - plant * _youla(design, step.angles, knots)
    outputs = np.add.reduceat(fft.irfft(plant * sensitivity / -np.expm1(-1j * step.angles)[:, None], axis=0), times)
    own = np.abs(outputs[:, 0]).sum()
    angles = np.geomspace(2 * np.pi / step.horizon_samples, np.pi, _FREQUENCIES)
    return (
        own
        * _least_sum(outputs / own, _discs(design, angles, _youla(design, angles, knots)))
        / design.rig.sample_rate_hz
    )


def _youla(design: Design, angles: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Q, with a row for each angle, over 1 and the hats' heights."""
    controller, difference = design.law.feedback.response(angles), -np.expm1(-1j * angles)
    sensitivity = 1 / (1 + design.plant.response(angles) * controller)
    slopes = np.diff(np.expm1(-1j * angles[:, None] * (knots + 1)), axis=1) / np.diff(knots)
    hats = np.diff(slopes, axis=1) / difference[:, None] ** 2
    return np.column_stack([controller * sensitivity, hats * (sensitivity**2 / difference)[:, None]])


def _discs(design: Design, angles: np.ndarray, youla: np.ndarray) -> np.ndarray:
    """Complex rows over 1 and the heights, each of which must stay within the unit circle."""
    most, noise_gain = design.specification.limits
    case, plant = design.cases[0], design.plant.response(angles)
    ends = (case.spread[0][1], case.nominal[1], case.spread[-1][1])
    varied = case.modelled(angles).centres[[delay in ends for _, delay in case.spread]]
    rows = [youla * design.plant.noise_scale / noise_gain]
    for delta in varied / plant - 1:
        kept = (weight := 1 - most**2 * np.abs(delta) ** 2) > 0.02
        centre = (1 + most**2 * delta[kept]).conj() / weight[kept]
        radius = np.sqrt(np.abs(centre) ** 2 + (most**2 - 1) / weight[kept])
        rows.append(((plant[:, None] * youla)[kept] - centre[:, None] * np.eye(1, youla.shape[1])) / radius[:, None])
    return np.vstack(rows)


def _least_sum(outputs: np.ndarray, discs: np.ndarray) -> float:
    """The least sum of the sizes of `outputs`. Clarabel's variables are even mixes of the heights, and those sizes."""
    stacked = np.vstack([outputs, discs.real, discs.imag])[:, 1:]
    scales = np.linalg.norm(stacked, axis=0)
    _, sizes, directions = np.linalg.svd(stacked / scales, full_matrices=False)
    mixes = (directions.T / sizes / scales[:, None])[:, sizes > 1e-10 * sizes[0]]
    cones = np.stack([np.eye(1, discs.shape[1]).repeat(len(discs), axis=0), discs.real, discs.imag], axis=1)
    rows, bins = np.vstack([outputs, -outputs, cones.reshape(-1, discs.shape[1])]), sparse.eye(len(outputs))
    bounds = sparse.vstack([bins, bins, sparse.csc_matrix((3 * len(discs), len(outputs)))])
    cost, settings = np.append(np.zeros(mixes.shape[1]), np.ones(len(outputs))), clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix((len(cost), len(cost))),
        cost,
        sparse.csc_matrix(-sparse.hstack([rows[:, 1:] @ mixes, bounds])),
        rows[:, 0],
        [clarabel.NonnegativeConeT(2 * len(outputs)), *[clarabel.SecondOrderConeT(3)] * len(discs)],
        settings,
    ).solve()
    if "Solved" not in str(solution.status):
        raise RuntimeError(f"The bound was not found: {solution.status}.")
    return float(solution.obj_val)
