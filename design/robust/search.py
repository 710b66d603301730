"""The search: the best PID controller, and from it and from LQG, the best controller of a higher order."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from coanda.contract.progress import Progress, no_progress

from ..controller.analysis import Peaks
from ..controller.law import Feedback
from ..controller.pid import Pid, notch_filter
from ..controller.specification import Specification
from ..lti.system import System
from ..plant.cases import Case
from ..rig.controller_table import NotchTable
from .descent import descend, finished, rank
from .problem import Candidate, Problem
from .starts import lead_lags, observers, proportional_integrals, stabilising

_STATES = 9  # besides the integrator and any resonators
_FEWEST_BESIDE_TONES = 3
_STATES_WITH_TONES = 17  # which leaves the datapath's words for a feed-forward of order 6
_SHARP = 0.2  # a mode with less damping may be worth a notch
_NOTCH_WIDTHS = (1.6, 0.5)  # as shares of the frequency
_NOTCH_MOVES = (("frequency_hz", 1.08), ("frequency_hz", 0.93), ("width_hz", 1.6), ("width_hz", 0.6), ("depth_db", 0.7))
_NOTCH_WORTH = 0.03  # of the cost
_FIRST_STEPS, _LATER_STEPS = 8, 50  # from each start, and then from the most promising

Notched = tuple[Candidate, list[NotchTable]]


class Found(NamedTuple):
    loop: Candidate | None  # it may break the limits. None if nothing was found that stabilises the plants.
    pid: Pid | None  # the best PID controller, if that keeps the limits

    @property
    def is_feasible(self) -> bool:
        return self.loop is not None and self.loop.is_feasible


def search(
    cases: list[Case],
    specification: Specification,
    only_pid: bool = False,
    notches: list[NotchTable] | None = None,
    tones: int = 0,
    progress: Progress = no_progress,
) -> Found:
    """The quickest loop within the two limits, which leaves room for the states that so many `tones` need."""
    problem = Problem.of(cases, specification)
    room = problem.most_states - problem.integrates
    room -= 2 * min(tones, room // 2)
    states = min(room, _STATES, max(_STATES_WITH_TONES - 2 * tones, _FEWEST_BESIDE_TONES))
    with np.errstate(all="ignore"):
        progress("Tuning a PID", None)
        loop, notches = best_pid(problem, states, notches) or (None, [])
        pid = Pid.of(loop.feedback, notches, problem.rate_hz) if loop and loop.is_feasible else None
        if only_pid or not states:
            return Found(loop, pid)
        progress("Searching among larger controllers", None)
        return Found(best_controller(problem, states, loop), pid)


def best_pid(problem: Problem, states: int, notches: list[NotchTable] | None = None) -> Notched | None:
    """The best PID with these notches; for None, with one where it helps. None if no PID stabilises the plants.

    An integrator, a direct term and one state are all the PID controllers with a filter. `states` is the most that it
    may have besides the integrator.
    """
    found, rate_hz = [], problem.rate_hz
    offered = _notches(problem, rate_hz) if states >= 3 else []
    shapes = lead_lags if states > 2 * len(notches or []) else proportional_integrals
    for tried in [notches] if notches is not None else [[], *([notch] for notch in offered)]:
        notched = replace(problem, notches=notch_filter(tried, rate_hz))
        starts = stabilising(notched, shapes(notched), 1 if tried and notches is None else 2)
        found += [(descend(start, 5), tried) for start in starts]
    if not found:
        return None
    loop, tried = min(found, key=lambda each: _prospect(each[0]) + _NOTCH_WORTH * len(each[1]))
    if tried and notches is None:
        loop, tried = _with_a_better_notch(loop, tried[0], rate_hz)
    return finished(descend(loop, 25)), tried


def _with_a_better_notch(loop: Candidate, notch: NotchTable, rate_hz: float) -> Notched:
    """The loop with its notch's frequency, width and depth each moved in turn, for as long as that helps."""
    loop = descend(loop, 5)
    for key, factor in _NOTCH_MOVES:
        for _ in range(4):
            trial = notch.model_copy(update={key: getattr(notch, key) * factor})
            if trial.frequency_hz >= 0.48 * rate_hz:
                break
            start = replace(loop.problem, notches=notch_filter([trial], rate_hz)).judge(loop.feedback)
            if not start.peaks or _prospect(moved := descend(start, 3)) > _prospect(loop) - 0.01:
                break
            loop, notch = moved, trial
    return loop, [notch]


def best_controller(problem: Problem, states: int, pid: Candidate | None) -> Candidate | None:
    """The best loop from `pid` and from LQG starts, and never worse than `pid`. None if none stabilises the plants."""
    plain = [] if pid is None else [problem.judge(Feedback.of(pid.system))]
    starts = plain + stabilising(problem, observers(problem, states), 2)
    tried = [descend(_enlarged(start, states), _FIRST_STEPS) for start in starts]
    if not tried:
        return None
    tried.sort(key=_prospect)
    found = []
    for loop in tried:
        found.append(finished(descend(loop, _LATER_STEPS)))
        if found[-1].is_feasible:
            break
    if kept := [loop for loop in found + plain if loop.is_feasible]:
        return min(kept, key=lambda loop: loop.cost)
    return min(found + plain, key=lambda loop: (loop.peaks is None, rank(loop)))


def retuned(loop: Candidate, limits: Peaks, steps: int) -> Candidate:
    """A quick design for other limits, from one that is known."""
    with np.errstate(all="ignore"):
        return descend(loop.problem.within(limits).judge(loop.feedback), steps)


def _prospect(loop: Candidate) -> float:
    """An estimate of the cost that this loop will have once it meets the limits."""
    return loop.cost + 10 * np.log(max(loop.limit_ratio, 1.0))


def _notches(problem: Problem, rate_hz: float) -> list[NotchTable]:
    """Notches to try: at the stable, sharp mode that most disturbs a loop with falling gain; and amid them all."""
    plant = problem.plant
    modes = [np.log(pole) for pole in plant.poles if pole.imag > 0 and abs(pole) < 1]
    modes = [mode for mode in modes if -mode.real < _SHARP * abs(mode) and abs(mode) < 3]
    if not modes:
        return []
    mode = max(modes, key=lambda mode: abs(plant.response(mode.imag)) / mode.imag)
    places = [(abs(mode), width, width / 2 / (-mode.real / abs(mode))) for width in _NOTCH_WIDTHS]
    if len(modes) > 1:
        peaks = [abs(plant.response(mode.imag)) for mode in modes]
        places.append((np.average(np.abs(modes), weights=peaks), 1.0, 5.0))
    return [
        NotchTable(frequency_hz=float(hz), width_hz=float(width * hz), depth_db=float(20 * np.log10(depth)))
        for angle, width, depth in places
        for hz in [angle * rate_hz / (2 * np.pi)]
    ]


def _enlarged(loop: Candidate, states: int) -> Candidate:
    """The same controller, with idle states that the steps can put to use. Their poles lie above its crossover."""
    a, b, c, d = loop.feedback.dynamics
    pairs, single = divmod(states - len(b), 2)
    fastest = min(30 * loop.speed, 2.0)
    poles = np.exp(np.geomspace(min(1.5 * loop.speed, fastest / 6), fastest, pairs) * complex(-0.6, 0.8))
    lags = [np.exp(-1.3 * fastest)] * single
    a = linalg.block_diag(a, *([[pole.real, pole.imag], [-pole.imag, pole.real]] for pole in poles), *lags)
    b = np.concatenate([b, *([abs(1 - pole), 0.0] for pole in poles), [1 - lag for lag in lags]])
    dynamics = System(a, b, np.pad(c, (0, len(b) - len(c))), d)
    return loop.problem.judge(replace(loop.feedback, dynamics=dynamics))
