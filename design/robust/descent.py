"""Convex steps, one after another, each kept only if the loop is truly better for it."""

import math

import numpy as np

from ..lti.system import sharp_poles
from ..plant.cases import tops
from .problem import Candidate
from .step import ConvexStep, Step, moved

_WIDEST, _NARROWEST = 0.6, 0.002  # of the trust region: the RMS share by which a step may move the loop
_WORTHWHILE = 3e-4  # of the cost, in each of two steps running
_MET = 1 + 3e-4  # a limit ratio that the clearance covers


def rank(loop: Candidate) -> tuple[float, float]:
    """A key that sorts better loops first. Meeting the limits counts before the cost."""
    return max(loop.limit_ratio, _MET), loop.cost


def descend(loop: Candidate, steps: int, radius: float = 0.3, until_met: bool = False) -> Candidate:
    """The loop after convex steps. With `until_met`, it is the first that meets what is asked, whatever its cost."""
    best, idle = loop, 0
    for _ in range(steps):
        convex, taken = ConvexStep(loop), None
        while radius > _NARROWEST and not taken:
            step = convex.solve(radius)
            taken = step and _taken(loop, step)
            if not taken:
                radius = (step.size if step else radius) / 6
        if not taken or not step:
            break
        loop, share, gain = taken
        radius = min(max(2 * step.size, radius / 2) if share == 1 else 1.2 * share * step.size, _WIDEST)
        best, idle = min(best, loop, key=rank), idle + 1 if gain < _WORTHWHILE else 0
        if idle >= 4 or (loop.limit_ratio <= _MET and (idle >= 2 or until_met)):
            break
    # The last steps may overstep a limit slightly, and small ones mend that.
    if _MET < loop.limit_ratio < 1.03 and radius > 0.03 and steps > 2:
        best = min(best, descend(loop, 2, 0.03), key=rank)
    return best


def _taken(loop: Candidate, step: Step) -> tuple[Candidate, float, float] | None:
    """The loop after as much of the step as helps, that share, and what it gained."""

    def merit(each: Candidate) -> float:
        return each.cost + (1.5 * step.limit_price + 0.5) * math.log(max(each.limit_ratio, 1.0))

    for share in (1.0, 0.5, 0.25):
        trial = loop.problem.judge(moved(loop.feedback, share * step.unknowns), loop.disturbance.horizon_samples // 2)
        if _as_stable(loop, trial) and (gain := merit(loop) - merit(trial)) > 0:
            return trial, share, gain
    return None


def _as_stable(loop: Candidate, trial: Candidate) -> bool:
    """Whether no pole of the controller has crossed the circle, and no Nyquist curve has crossed -1."""
    before, after = (int((np.abs(each.feedback.dynamics.poles) >= 1).sum()) for each in (loop, trial))
    if after != before or np.sign(trial.feedback.integral_gain) != np.sign(loop.feedback.integral_gain):
        return False
    old, new = loop.feedback.dynamics.poles, trial.feedback.dynamics.poles
    for plants, was, now in zip(loop.problem.sets, loop.differences, trial.differences, strict=True):
        z = np.exp(1j * plants.angles)[:, None]
        if ((now / was * ((z - new) / (z - old)).prod(axis=1)).real <= 0).any():  # P / P0
            return False
    return True


def finished(loop: Candidate) -> Candidate:
    """The loop, checked on a fine grid. Any peak that the search missed joins its grid, and the descent goes on."""
    for _ in range(8):
        if loop.is_feasible or loop.peaks is None or loop.limit_ratio > 1.05:
            break
        missed = []
        for plants in loop.fine_sets:
            sensitivity, noise_gain = plants.peaks(loop.system.response(plants.angles))
            aims = loop.problem.sensitivity_aims(plants.angles)
            over = np.maximum(sensitivity / aims, noise_gain / loop.problem.aims.noise_gain)
            missed += [plants.angles[place - 1 : place + 2] for place in tops(over, 1.0, 30)]
        # Only then was the loop judged between the measured points, where the search must now look too.
        between = len(loop.problem.marks) + len(sharp_poles(loop.system.poles)) > 0
        problem = loop.problem.refined(np.concatenate([[np.pi], *missed]), marking=between)
        loop = descend(problem.judge(loop.feedback), 4, 0.05)
    return loop
