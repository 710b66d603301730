"""Controllers that stabilise a plant, whether it is slow, resonant, integrating or unstable."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import linalg

from ..controller.analysis import Peaks
from ..controller.law import Feedback
from ..lti.system import System, balanced, constant
from ..lti.toolbox import kalman_gain, optimal_gain, pade
from ..plant.cases import angle_grid
from ..plant.continuous import sampled
from ..plant.model import Plant
from .descent import descend
from .problem import Candidate, Problem

_LEADS = (1.0, 4.0, 16.0, 0.25, 1 / 16)  # the ratio of a filter's pole to its zero
_LIMIT_RATIO_PRICE = 5.0
_MOST_PADE_ORDER = 8


def speeds(problem: Problem, per_decade: float) -> np.ndarray:
    """Crossovers worth trying, in radians a sample."""
    plant = problem.plant
    lowest = max(30 * problem.angles[0], np.log(np.abs(plant.poles).max() + 1e-300) / 4)
    highest = max(min(1.0, 4 / (1 + plant.delay_samples)), 4 * lowest)
    return np.geomspace(lowest, highest, 2 + round(per_decade * np.log10(highest / lowest)))


def lead_lags(problem: Problem) -> Iterator[Feedback]:
    """PID controllers of each sign, speed and shape; and for a stable plant, ones too gentle to upset it."""
    plant, integrates = problem.plant, problem.integrates
    loop_gain = np.abs(plant.response(problem.angles) * problem.notches.response(problem.angles))
    for speed, lead in product(speeds(problem, 4), _LEADS):
        pole, zero = (math.exp(-min(speed * ratio, 2.0)) for ratio in (lead**0.5, lead**-0.5))
        shape = System(np.array([[pole]]), np.array([1 - pole]), np.array([(pole - zero) / (1 - pole)]), 1.0)
        gain = 1 / abs(shape.response(speed)) / np.interp(speed, problem.angles, loop_gain)
        mixes = [(1.0, 0.2), (1.0, 0.03), (0.1, 1.0)] if lead == 1 else [(1.0, 0.2), (1.0, 0.03)]
        for sign, (proportional, integral) in product((1, -1), mixes):
            steady = sign * gain * float(shape.response(0.0).real)
            yield Feedback(shape.scaled(sign * gain * proportional), steady * integral * speed * integrates)
    if plant.stable:
        shape = System(np.array([[0.5]]), np.array([0.5]), np.zeros(1), 0.0)
        for sign, speed in product((1, -1), np.geomspace(1e-7, 0.1, 13)):
            gain = sign * speed / loop_gain.max()
            yield Feedback(shape, gain) if integrates else Feedback(shape._replace(d=gain), 0.0)


def proportional_integrals(problem: Problem) -> Iterator[Feedback]:
    """Those of `lead_lags` that need no filter."""
    for feedback in lead_lags(problem):
        if not feedback.dynamics.c.any():
            yield replace(feedback, dynamics=constant(feedback.dynamics.d))


def observers(problem: Problem, most_states: int) -> Iterator[Feedback]:
    """LQG controllers of each speed, for the plant with as much of its delay as matters at that speed."""
    plant = problem.plant
    unstable = plant.poles[np.abs(plant.poles) > 1]
    resonance = np.abs(np.log(unstable)).max(initial=0.0)
    gains = np.abs(plant.response(problem.angles))
    tried = [(speed, np.interp(speed, problem.angles, gains)) for speed in speeds(problem, 2.5)]
    peak = gains[problem.angles >= 30 * problem.angles[0]].argmax() + (problem.angles < 30 * problem.angles[0]).sum()
    if peak > len(gains) / 4:  # a resonance, to be damped
        tried += [(problem.angles[peak], gains[peak] * share) for share in (3.0, 0.7, 0.2)]
    for speed, gain in tried:
        with suppress(ValueError), np.errstate(all="ignore"):
            model = _with_delay(plant, max(speed, resonance)).scaled(1 / gain)
            slow = min(speed, np.log(np.abs(unstable)).max(initial=0.0) or speed) / (10 if len(unstable) else 3)
            found = Feedback.of(_lqg(model, slow * problem.integrates).scaled(1 / gain))
            if bool(found.integral_gain) == problem.integrates:
                yield replace(found, dynamics=balanced(found.dynamics, most_states))


def _with_delay(plant: Plant, speed: float) -> System:
    """A long delay is replaced by Padé's approximation, of an order that serves up to about twice `speed`."""
    system, delay = plant.without_feedthrough()
    order = min(math.ceil(speed * delay + 0.5), _MOST_PADE_ORDER)
    if delay <= order + 1:
        return system.delayed(max(delay, 0))
    return balanced(sampled(pade(delay - 0.5, order))).then(system)  # the hold adds the other half sample


def _lqg(model: System, drift: float) -> System:
    """The LQG controller with equal weights, and equal noises at the input and the output.

    A `drift` at the input is estimated and cancelled, which gives the controller an integrator.
    """
    a, b, c, _ = model
    regulator, noise = optimal_gain(a, b[:, None], np.outer(c, c), np.eye(1))[0], np.outer(b, b)
    if drift:
        a = np.block([[a, b[:, None]], [np.zeros(len(b)), 1.0]])
        b, c, regulator, noise = (
            np.append(b, 0),
            np.append(c, 0),
            np.append(regulator, 1),
            linalg.block_diag(noise, drift**2),
        )
    observer = kalman_gain(a, c, noise)
    return System(a - np.outer(b, regulator) - np.outer(observer, c), observer, regulator)


def stabilising(problem: Problem, candidates: Iterable[Feedback], count: int) -> list[Candidate]:
    """The `count` best candidates that are stable on every plant. If none is, the best are moved until they are."""
    case = problem.cases[0]
    nominal = case.without_spread().modelled(angle_grid([case.given.poles], case.longest_delay_samples))
    notches = problem.notches.response(nominal.angles)
    sign = np.sign(case.given.dc_gain) if case.given.stable else 0  # that an integrator must have
    loops = [
        problem.judge(feedback)
        for feedback in candidates
        if sign * feedback.integral_gain >= 0
        and nominal.stable_rows(feedback.response(nominal.angles) * notches, feedback.system.poles)[0]
    ]
    loops.sort(key=_start_cost)
    found: list[Candidate] = []
    for loop in loops[: 8 * count + 8]:
        if loop.peaks and len(found := [*found, loop]) == count:
            break
    return found or [moved for loop in loops[:2] if (moved := _stabilised_by_continuation(loop))]


def _start_cost(loop: Candidate) -> float:
    """A rough cost by which to rank starting points. The area of |y| is at least 1 / ki, and often no more."""
    area = 1 / abs(loop.feedback.integral_gain) if loop.problem.integrates else loop.area
    unstable = (np.abs(loop.feedback.dynamics.poles) >= 1).any()
    return math.log(area) + _LIMIT_RATIO_PRICE * math.log(max(loop.limit_ratio, 1.0)) + 2 * unstable


def _stabilised_by_continuation(loop: Candidate) -> Candidate | None:
    """A loop that is stable on every plant, or None if this one cannot be made so.

    Each round widens the margins on the plants that are already stable, which makes their neighbours stable too.
    """
    problem, held_before = loop.problem, 0
    while not loop.peaks:
        held = [plants.stable_rows(loop.system.response(plants.angles), loop.system.poles) for plants in loop.fine_sets]
        if sum(map(np.sum, held)) <= held_before:
            return None
        held_before = sum(map(np.sum, held))
        sets = [plants.rows(rows) for plants, rows in zip(problem.sets, held, strict=True) if rows.any()]
        easier = replace(problem, sets=sets).within(Peaks(1.1, 100 * problem.limits.noise_gain))
        loop = problem.judge(descend(easier.judge(loop.feedback), 6).feedback)
    return loop
