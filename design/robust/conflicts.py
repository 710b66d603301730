"""What to say when the requirements cannot all be met: which one conflicts, why, and the nearest value that works."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..controller.requirements import Bandwidth, Rejection, Requirement
from ..controller.specification import Specification
from ..plant.cases import Case

# How far each attempt relaxes a requirement beyond what it reached, as logarithms. A new search takes another path.
SLACKS = (0.05, 0.05, 0.08, 0.12, 0.2, 0.3, 0.3)
_WIDE_PHASE_DEG = 120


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
