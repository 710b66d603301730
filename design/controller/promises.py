"""What a design promises of a real loop, and whether a measured loop shows it.

Each promised margin is judged as a requirement is. It is not met if it fails even with the measurement's uncertainty in
its favour, and it is met if it holds with the uncertainty against it. Between those, the answer is not known.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from coanda.contract.blocks import Verdict, figure

from ..lti.frequency_response import NOISE_ALLOWANCE
from ..lti.system import Array
from .analysis import Margins, margins
from .design import Design
from .measured_loop import MeasuredLoop
from .requirements import Achieved, Compliance
from .specification import Specification

# What a figure may miss by, besides its uncertainty. No rig is closer to its linear model than this.
_SLACK_DB, _SLACK_DEG, _SLACK_SHARE = 0.3, 1.0, 0.03
_BLOCKS = 8  # of the control's record, whose scatter gives the uncertainty of its RMS


def promised_margins(design: Design) -> Margins:
    """The worst of each figure over every plant that the design is meant for, on which it is stable."""
    feedback, rate_hz, table = design.law.feedback, design.rig.sample_rate_hz, design.rig.controller
    plants = [
        case.given.varied(*variation)
        for case in design.cases
        for variation in [case.nominal, *(case.spread if design.worst_sensitivity else [])]
    ]
    each = [margins(plant, feedback, rate_hz) for plant in plants]

    def least(values: list[float | None]) -> float | None:
        return min((abs(value) for value in values if value is not None), default=None)

    crosses = all(one.crossovers_hz for one in each)
    peaks = [*(one.peak_sensitivity for one in each), design.measured_sensitivity or 0.0]
    return Margins(
        least([one.gain_db for one in each]),
        least([one.phase_deg for one in each]),
        least([one.crossover_hz for one in each]) if crosses else None,
        max(*peaks, (table.searches and table.max_sensitivity) or 0.0),
        [min(one.crossovers_hz[0] for one in each)] if crosses else [],
    )


def verdict_on(design: Design, promised: Margins, loop: MeasuredLoop, requirements: list[Compliance]) -> Verdict:
    """`requirements` are the design's own, as `measured_compliance` has judged them."""
    if design.worst_sensitivity is None:
        return not_shown(
            f"the design is unstable somewhere within {design.spread_words}, so it promises no margin there. These "
            "margins are only for the rig as it is now"
        )
    judged = _margin_compliance(promised, loop) + requirements
    if broken := [
        f"{each.what} is {figure(each.reached, each.unit, '.3g')}, where {figure(each.asked, each.unit, '.3g')} or "
        "better was promised"
        for each in judged
        if each.met is False
    ]:
        return Verdict(f"The promise does not hold: {'; '.join(broken)}.", False)
    unknown = [
        f"{each.what} {'was not measured' if math.isnan(each.reached) else 'is too rough to judge'}"
        for each in judged
        if each.met is None
    ]
    if len(loop.clear.values) < 2 or (not unknown and loop.margins.gain_db is loop.margins.phase_deg is None):
        return not_shown("no margin was measured")
    if unknown:
        return not_shown("; ".join(unknown))
    met = ", and every requirement is met" if requirements else ""
    text = f"The promise holds: no margin is clearly worse than the design's worst over {design.spread_words}{met}."
    return Verdict(text, True)


def not_shown(why: str) -> Verdict:
    return Verdict(f"The promise is not shown: {why}.", None)


def _margin_compliance(promised: Margins, loop: MeasuredLoop) -> list[Compliance]:
    found, unsure = loop.margins, loop.uncertainty
    most_gain = np.abs(loop.gain.values) + NOISE_ALLOWANCE * loop.gain.uncertainty  # at each tone, noisy ones too
    gain_db, crossover_hz = found.gain_db, found.first_crossover_hz
    if crossover_hz is None and most_gain.max() < 1:
        crossover_hz = 0.0
    if gain_db is None and promised.gain_db and len(loop.clear.values) > 1:
        # Where the phase is lost in the noise, a gain that is small enough still shows the gain margin.
        beyond_db = -20 * np.log10(most_gain[loop.gain.frequency_hz >= loop.clear.frequency_hz[-1]].max())
        gain_db = beyond_db if beyond_db >= promised.gain_db else None
    crossover = "the crossover" if promised.first_crossover_hz == promised.crossover_hz else "the first crossover"

    def judged(errors: float, slacks: float) -> Iterator[Compliance]:
        for key, what, unit, value, slack in (
            ("gain_db", "the gain margin", "dB", gain_db, _SLACK_DB),
            ("phase_deg", "the phase margin", "°", found.phase_deg, _SLACK_DEG),
            ("first_crossover_hz", crossover, "Hz", crossover_hz, _SLACK_SHARE * (promised.first_crossover_hz or 0.0)),
        ):
            if (least := getattr(promised, key)) is not None:
                reached = math.nan if value is None else abs(value) - errors * (getattr(unsure, key) or 0.0)
                yield Compliance.of(key, what, unit, least, reached + slacks * slack, least=True)
        peak = (found.peak_sensitivity + errors * unsure.peak_sensitivity) / (1 + slacks * _SLACK_SHARE)
        yield Compliance.of(
            "peak_sensitivity", "the peak sensitivity", "", promised.peak_sensitivity, peak, least=False
        )

    return _allowing_for_noise(judged)


def measured_compliance(specification: Specification, loop: MeasuredLoop, control_v: Array) -> list[Compliance]:
    """`control_v` is a record with no sine added."""
    points, (rms, rms_error) = loop.sure_sensitivity, _rms_and_error(control_v)

    def judged(errors: float, slacks: float) -> list[Compliance]:
        sizes, share = np.abs(points.values) + errors * points.uncertainty / np.sqrt(2), 1 + slacks * _SLACK_SHARE
        curve = points.frequency_hz, np.maximum(sizes, 0.0) / share
        return specification.compliance(Achieved([curve], (rms + errors * rms_error) / share))

    return _allowing_for_noise(judged)


def _allowing_for_noise(judged: Callable[[float, float], Iterable[Compliance]]) -> list[Compliance]:
    """`judged` moves each figure by so many standard deviations for the worse, and so many slacks for the better."""
    found, at_best, at_worst = judged(0, 0), judged(-NOISE_ALLOWANCE, 1), judged(NOISE_ALLOWANCE, 2)
    return [
        replace(each, met=False if best.met is False else worst.met or None)
        for each, best, worst in zip(found, at_best, at_worst, strict=True)
    ]


def _rms_and_error(values: Array) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    if len(known) < 2 * _BLOCKS:
        return math.nan, math.nan
    blocks = [np.sqrt(np.mean(block**2)) for block in np.array_split(known - known.mean(), _BLOCKS)]
    return float(known.std()), float(np.std(blocks, ddof=1) / np.sqrt(_BLOCKS))
