"""Converting the parameters in a file of format 1, as it is read."""

from dataclasses import replace
from typing import Any

from .microprogram import NEW, OUTPUT_TERMS, WORDS, Port, Term
from .parameters import USUAL_SATURATED_S, Parameters
from .ramp import with_ramp

NO_LAG = (
    "These parameters are from an earlier release, so at a resume or a load the control answers any error at once, as "
    "it would a new reference. Run `coanda design` again to have it take over gradually."
)
_BLOCKS_AT_A_LIMIT = 4  # a status block is about twice the time that the plant takes to answer
_KICK, _KICK_SAMPLES, _KICK_BACK = (
    20.0,
    1000,
    0.02,
)  # sizes are in limits: the first kick, and how far it may swing back
_MOST_HALVINGS = 20


def converted(parameters: Parameters, settings: dict[str, Any], warnings: list[str]) -> Parameters:
    """`settings` are the file's own keys, and `warnings` are a stored design's."""
    if not settings.get("ramp_samples"):  # the ramp was given as a step across the ceiling, and that time is kept
        parameters = with_ramp(parameters, parameters.ceiling / (parameters.settings.ramp_step + 1))
    max_saturated_s = max(USUAL_SATURATED_S, _BLOCKS_AT_A_LIMIT * parameters.block_s)
    unstable = [f"{each} Run `coanda design` again." for each in warnings if each.startswith("The loop is unstable")]
    return replace(
        parameters,
        settings=replace(parameters.settings, max_saturated_s=max_saturated_s),
        step=_without_kick_back(parameters.step),
        hazard=next(iter(unstable), None),
    )


def _without_kick_back(step: tuple[Term, ...]) -> tuple[Term, ...]:
    """The microprogram, with back-calculation so slow that a derivative's kick does not send the control the other way.

    A law with a shaper has no such kick. With no model of the plant, the trial is a steady error.
    """
    excess = {NEW + term.target for term in step if term.source == Port.CONTROL}
    integrator = {term.target for term in step if term.source == term.target and term.coefficient == 1}
    direct = sum(term.coefficient for term in step[:OUTPUT_TERMS] if term.source == Port.MEASURED)
    if not direct or any(term.source == Port.LINE for term in step):
        return step

    def slowed(halvings: int) -> tuple[Term, ...]:
        return tuple(
            term._replace(mantissa=round(term.mantissa / 2**halvings))
            if term.source in excess and term.target in integrator
            else term
            for term in step
        )

    def lowest_control(terms: tuple[Term, ...]) -> float:
        values, lowest = dict.fromkeys([*range(2 * WORDS), *Port], 0.0) | {Port.MEASURED: _KICK / direct}, 0.0
        for _ in range(_KICK_SAMPLES):
            values |= {word: values[NEW + word] for word in range(WORDS)} | {NEW + word: 0.0 for word in range(WORDS)}
            for position, term in enumerate(terms):
                values[NEW + term.target] += term.coefficient * values[term.source]
                if position == OUTPUT_TERMS - 1:
                    values[Port.CONTROL] = min(max(values[NEW + term.target], -1.0), 1.0)
            lowest = min(lowest, values[Port.CONTROL])
        return lowest

    allowed = lowest_control(slowed(_MOST_HALVINGS)) - _KICK_BACK
    return next((terms for terms in map(slowed, range(_MOST_HALVINGS)) if lowest_control(terms) >= allowed), step)
