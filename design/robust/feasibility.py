"""The search for a whole specification. If that cannot be met: what conflicts, why, and the nearest that works."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from coanda.contract.blocks import to_three_figures
from coanda.contract.errors import CheckError
from coanda.contract.progress import Progress, no_progress

from ..controller.analysis import Peaks
from ..controller.pid import Pid
from ..controller.requirements import Bandwidth, Rejection, Requirement
from ..controller.specification import Specification
from ..lti.toolbox import zeros
from ..plant.cases import Case
from ..plant.model import table_name
from ..rig.controller_table import NotchTable
from .fulfilment import Fulfilled, fulfilled
from .search import Found, search
from .tones import peak_count

USUAL_LIMITS = Peaks(1.6, 2.0)
_NEAREST_SENSITIVITY = 1.01
_SLACKS = (1.01, 1.05, 1.15, 1.5)  # above the peaks of the nearest loop, since a new search takes another path
_MOST_PEAKS = 4
_HINDRANCE = 1.1  # a bound on the peaks below this is no obstacle
# How far each attempt relaxes a requirement beyond what it reached, as logarithms. A new search takes another path.
SLACKS = (0.05, 0.05, 0.08, 0.12, 0.2, 0.3, 0.3)
_WIDE_PHASE_DEG = 120


def to_specification(
    cases: list[Case],
    specification: Specification,
    only_pid: bool = False,
    notches: list[NotchTable] | None = None,
    progress: Progress = no_progress,
) -> Found:
    """The best loop that meets the specification. Raises CheckError if none is found."""

    @cache
    def quickest(limits: Peaks, tones: int) -> Found:
        return search(
            cases, Specification(limits, most_states=specification.most_states), only_pid, notches, tones, progress
        )

    def start_for(asked: Specification) -> Found:
        tones, spectrum = asked.tones, cases[0].disturbance
        if spectrum and asked.objective == "rms":  # its peaks get what a PID and the tones leave over
            tones += max(min(peak_count(spectrum), _MOST_PEAKS - tones, (asked.most_states or 100) // 2 - 1 - tones), 0)
        return _within_limits(cases, asked, only_pid, lambda limits: quickest(limits, 0 if only_pid else tones))

    def attempt(asked: Specification, slack: float) -> Fulfilled:
        start = start_for(asked).loop
        assert start
        with np.errstate(all="ignore"):
            return fulfilled(start, asked, slack, progress, may_grow=not only_pid)

    found = start_for(specification)
    if specification.is_for_speed_alone:
        return found
    loop, reached = attempt(specification, SLACKS[0])
    if reached != specification:
        nearest = nearest_that_works(specification, reached, lambda *tried: attempt(*tried).specification)
        raise CheckError(
            " ".join(conflict_words(cases, specification, *nearest) + size_advice(specification, only_pid))
        )
    if only_pid and found.pid:
        return Found(loop, Pid.of(loop.feedback, found.pid.notches, cases[0].rate_hz))
    return Found(loop, found.pid)


def _within_limits(
    cases: list[Case], specification: Specification, only_pid: bool, attempt: Callable[[Peaks], Found]
) -> Found:
    limits = specification.limits
    if opposed := _opposed_gains(cases):
        raise CheckError(opposed)
    possible, reasons = _possible(cases, limits)
    found = attempt(possible)
    if possible == limits and found.is_feasible:
        return found
    kind = "PID controller" if only_pid else "controller"
    kind += f" within max_states = {specification.most_states}" if specification.most_states else ""
    if nearest := _nearest(attempt, possible, found):
        opening = f"controller: no {kind} was found that keeps {limits.words}."
        closing = f"The nearest limits that can be met are {nearest.words}."
    else:
        measured = ", and on its measured response" if any(case.measurement for case in cases) else ""
        opening = f"controller: no {kind} was found that is stable over the plant's whole spread{measured}."
        closing = (only_pid and robust_advice(cases)) or (
            "Shorten the delay, or narrow the spread of gain and delay, or of flow, or leave out a case."
        )
    raise CheckError(" ".join([opening, *reasons, *obstacles(cases), closing]))


def robust_advice(cases: list[Case]) -> str:
    """A sentence that offers the robust method with limits that it meets, or nothing if it would refuse as well."""

    def attempt(tried: Peaks) -> Found:
        return search(cases, Specification(tried))

    limits: Peaks | None = USUAL_LIMITS
    if _opposed_gains(cases):
        return ""
    # Any stable plant bears a controller that is gentle enough, so that needs no search.
    if not all(case.given.stable for case in cases):
        limits = _nearest(attempt, USUAL_LIMITS, attempt(USUAL_LIMITS))
    return f'A design exists with method = "robust", {limits.words}.' if limits else ""


def _possible(cases: list[Case], limits: Peaks) -> tuple[Peaks, list[str]]:
    """The limits, raised to what some loop could keep; and why."""
    sensitivity, noise_gain = limits
    reasons = []
    if sensitivity <= 1:
        sensitivity = _NEAREST_SENSITIVITY
        reasons.append("Every loop has a sensitivity above 1 at some frequency.")
    gains = [abs(case.given.dc_gain) for case in cases]
    if noise_gain < 1 and min(gains) > 0 and min(gains) < math.inf:
        noise_gain = 1.0
        reasons.append("An integrator makes the noise gain 1 at 0 Hz.")
    return Peaks(sensitivity, noise_gain), reasons


def _nearest(attempt: Callable[[Peaks], Found], limits: Peaks, found: Found) -> Peaks | None:
    """Limits that a search has met, so the user's next one will too."""
    for slack in _SLACKS:
        if found.is_feasible or not (found.loop and found.loop.peaks):
            break
        pairs = zip(limits, found.loop.peaks, strict=True)
        limits = Peaks(
            *(limit if peak * slack <= limit else to_three_figures(peak * slack, math.ceil) for limit, peak in pairs)
        )
        found = attempt(limits)
    return limits if found.is_feasible else None


def _opposed_gains(cases: list[Case]) -> str:
    signs = {np.sign(case.given.dc_gain): table_name(case.name) for case in cases if case.given.stable}
    if not {-1, 1} <= set(signs) or any(case.given.dc_gain == 0 for case in cases):
        return ""
    return (
        f"plant.cases: the gain at 0 Hz is positive in [{signs[1]}] and negative in [{signs[-1]}], so no controller "
        "with an integrator is stable on both. Check the signs, or design for each in a rig file of its own."
    )


def obstacles(cases: list[Case]) -> list[str]:
    """Bounds that no controller can pass, from S = 0 and T = 1 at each unstable pole, and S = 1 at each zero."""
    unstable = [(case, pole) for case in cases for pole in case.given.poles if abs(pole) > 1 + 1e-9 and pole.imag >= 0]
    if not unstable:
        return []

    def place(case: Case, root: complex) -> str:
        speed = np.log(complex(root)) * case.rate_hz
        turning = f" ± {abs(speed.imag):.4g}j" if abs(speed.imag) > 1e-6 * abs(speed) else ""
        return f"s = {speed.real:.4g}{turning}"

    found = []
    case, pole = max(unstable, key=lambda each: each[0].spread[-1][1] * np.log(abs(each[1])))
    delay = case.spread[-1][1]
    if (bound := np.exp(min((delay + 0.5) * np.log(abs(pole)), 700))) > _HINDRANCE:
        found.append(
            f"The delay of up to {delay:.4g} samples works against the unstable pole at {place(case, pole)}, "
            f"and makes any loop's response to noise peak at {bound:.3g} or more."
        )
    pairs = [
        (abs(1 - pole.conjugate() * zero) / max(abs(zero - pole), 1e-300), case, pole, zero)
        for case, pole in unstable
        for zero in zeros(case.given.system)
        if abs(zero) > 1 + 1e-9 and zero.real > 0
    ]
    if pairs and (worst := max(pairs, key=lambda each: each[0]))[0] > _HINDRANCE:
        bound, case, pole, zero = worst
        found.append(
            f"The zero in the right half-plane at {place(case, zero)}, with the unstable pole at {place(case, pole)}, "
            f"keeps any loop's peak sensitivity at {bound:.3g} or more."
        )
    return found or [f"The unstable pole at {place(case, pole)} takes some gain to hold."]


def nearest_that_works(
    asked: Specification, reached: Specification, attempt: Callable[[Specification, float], Specification]
) -> tuple[Specification, bool]:
    """A specification near to what was `reached`, and whether a search has met it, so that the user's next one will."""
    for slack in SLACKS[1:]:
        pairs = zip(asked.requirements, reached.requirements, strict=True)
        tried = replace(reached, requirements=tuple(_or_fewer_harmonics(*pair) for pair in pairs))
        if not all(map(_worth_asking, tried.requirements)):
            break
        if (reached := attempt(tried, slack)) == tried:
            return tried, True
    return reached, False


def conflict_words(cases: list[Case], asked: Specification, nearest: Specification, works: bool) -> list[str]:
    sentences = []
    for place, (wanted, reached) in enumerate(zip(asked.requirements, nearest.requirements, strict=True)):
        if wanted == reached:
            continue
        others = "".join(f", and with {each.setting}" for each in nearest.requirements[:place] if _worth_asking(each))
        sentences.append(
            f"controller.{wanted.key}: no controller was found for {wanted.setting}, "
            f"within {asked.limits.words}{others}."
        )
        setting = reached.setting
        if isinstance(wanted, Rejection) and isinstance(reached, Rejection):
            sentences += _tone_obstacles(cases, wanted, asked.limits.noise_gain)
            setting += " with harmonics = 1" if reached.harmonics == 1 < wanted.harmonics else ""
        if _worth_asking(reached):
            sentences.append(f"The nearest value that {'works' if works else 'was reached'} is {setting}.")
        else:
            sentences.append("No value was found that works: no loop lowered the sensitivity there on every plant.")
    return sentences


def size_advice(specification: Specification, only_pid: bool) -> list[str]:
    """A sentence on the controller's size, if that may be what stands in the way."""
    needed = 1 + 2 * specification.tones
    if only_pid:
        return ['A PID has little freedom, and no resonators, so try method = "robust".']
    if specification.most_states is None:
        return []
    if specification.most_states < needed:
        return [f"The integrator takes one state and each tone two, so these tones need max_states = {needed} or more."]
    return ["A larger max_states may allow more."]


def _or_fewer_harmonics(wanted: Requirement, reached: Requirement) -> Requirement:
    """What was reached or, if a rejection reached no depth at all, the wanted depth at fewer harmonics."""
    if isinstance(wanted, Rejection) and isinstance(reached, Rejection) and reached.depth_db < 1 < reached.harmonics:
        return replace(wanted, harmonics=3 * reached.harmonics // 4)
    return reached


def _worth_asking(requirement: Requirement) -> bool:
    """Whether a rig file could hold it."""
    if isinstance(requirement, Rejection):
        return requirement.depth_db > 0
    return not isinstance(requirement, Bandwidth) or requirement.least_hz > 0


def _tone_obstacles(cases: list[Case], rejection: Rejection, noise_gain: float) -> list[str]:
    """Sentences on what stops a rejection: the noise gain, as C S nears 1 / G, or the spread of the plants' phase."""
    tones_hz, found = np.array(rejection.tones_hz), []
    angles = 2 * np.pi * tones_hz / cases[0].rate_hz
    sets = [case.modelled(angles) for case in cases]
    needed = np.max([(plants.noise_scales / np.abs(plants.centres)).max(axis=0) for plants in sets], axis=0)
    needed *= 1 - 10 ** (-rejection.depth_db / 20)
    if needed.max() > noise_gain:
        found.append(
            f"The plant's gain is so low at {tones_hz[needed.argmax()]:g} Hz that this depth needs a noise gain of at "
            f"least {needed.max():.3g}."
        )
    turn_deg = np.degrees(angles[-1] * max(case.spread[-1][1] - case.spread[0][1] for case in cases))
    if turn_deg > _WIDE_PHASE_DEG:
        found.append(
            f"The spread of delay moves the plant's phase at {tones_hz[-1]:g} Hz by {turn_deg:.0f}°, and no resonator "
            "suits 180° or more. Narrow the spread of delay, or of flow."
        )
    return found
