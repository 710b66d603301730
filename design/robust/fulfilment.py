"""From the quickest loop within the two limits, to one that meets the whole specification.

The requirements are taken one after another. Each is first relaxed to near what the loop does, and then tightened in
strides, so that every loop on the way keeps the limits and the earlier requirements. Where it can be tightened no
further, the loop shows the nearest value that works.
"""

from dataclasses import replace
from typing import NamedTuple

from coanda.contract.progress import Progress

from ..controller.requirements import Rejection, Requirement
from ..controller.specification import Specification
from .descent import descend, finished
from .problem import Candidate
from .tones import rejecting, with_peaks_rejected

_FIRST_STRIDE, _LONGEST_STRIDE, _SHORTEST_STRIDE = 0.25, 0.6, 0.02
_LONGEST_RETREAT = 3.0
_STRIDE_STEPS, _MOST_STRIDES = 12, 40
_NEARLY = 1.004  # a limit ratio that later steps will mend
_LAST_STEPS = {"step": 25, "rms": 60}


class Fulfilled(NamedTuple):
    loop: Candidate
    specification: Specification  # that the loop meets: the one that was asked for, unless that is out of reach


class _Met(NamedTuple):
    loop: Candidate
    requirement: Requirement


def fulfilled(
    loop: Candidate, specification: Specification, slack: float, progress: Progress, may_grow: bool
) -> Fulfilled:
    """`loop` must keep the limits. A requirement that is out of reach is relaxed to `slack` beyond what was reached.

    The controller gets resonators only if it `may_grow`.
    """
    kept, count = list[Requirement](), len(specification.requirements)
    for done, requirement in enumerate(specification.requirements):
        progress(f"Meeting {requirement.setting}", done / (count + 1))
        loop = _asking(loop.refined_for(replace(specification, requirements=(*kept, requirement))), kept)
        start = rejecting(loop, requirement) if may_grow and isinstance(requirement, Rejection) else loop
        loop, reached = _tightened(start, kept, requirement, slack) or (
            loop,
            requirement.relaxed(loop.achieved, -slack),
        )
        kept.append(reached)
    met = replace(specification, requirements=tuple(kept))
    if met != specification:
        return Fulfilled(loop, met)
    progress(f"Lowering the {'RMS error' if met.objective == 'rms' else 'error after a step'}", count / (count + 1))
    start = loop.refined_for(met)
    for tried in [*([with_peaks_rejected(start)] if may_grow and met.objective == "rms" else []), start]:
        if (best := finished(descend(tried, _LAST_STEPS[met.objective]))).is_feasible:
            return Fulfilled(best, met)
    return Fulfilled(start, met)


def _asking(loop: Candidate, requirements: list[Requirement]) -> Candidate:
    """The same loop on the same grid, with other requirements.

    The cost is still the speed of recovery, which keeps the loop well behaved while the requirements tighten.
    """
    specification = replace(loop.problem.specification, requirements=tuple(requirements), objective="step")
    return replace(loop.problem, specification=specification).judge(loop.feedback)


def _tightened(loop: Candidate, kept: list[Requirement], wanted: Requirement, slack: float) -> _Met | None:
    """The loop that comes nearest to `wanted`, or None if it cannot be brought within the limits."""

    def tried(asked: Requirement) -> Candidate:
        trial = _asking(loop, [*kept, asked]).refined_for()
        return trial if trial.is_feasible else descend(trial, _STRIDE_STEPS, until_met=True)

    # New resonators may break the limits. Then the first strides go backward, until the limits hold again.
    stride, within = _FIRST_STRIDE, loop.limit_ratio < _NEARLY
    for _ in range(_MOST_STRIDES):
        trial = tried(asked := wanted.relaxed(loop.achieved, stride))
        if asked == wanted and trial.limit_ratio < _NEARLY and (done := finished(trial)).is_feasible:
            return _Met(done, wanted)
        if asked != wanted and trial.limit_ratio < _NEARLY:
            loop, stride, within = trial, min(1.5 * stride, _LONGEST_STRIDE) if within else _FIRST_STRIDE, True
        elif not within and stride > -_LONGEST_RETREAT:
            stride = min(2 * stride, 0) - _FIRST_STRIDE
        elif (stride := stride / 2.5) < _SHORTEST_STRIDE:
            break
    for retreat in (slack, 3 * slack, 9 * slack):  # the last loop may have overstepped a limit slightly
        if (done := finished(tried(reached := wanted.relaxed(loop.achieved, -retreat)))).is_feasible:
            return _Met(done, reached)
    return None
