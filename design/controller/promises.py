"""What a design promises of its margins and requirements, and whether a measured loop shows that it holds."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..lti.frequency_response import NOISE_ALLOWANCE
from ..lti.system import Array
from .analysis import Margins, margins
from .design import Design
from .measured_loop import MeasuredLoop
from .requirements import Achieved, Compliance
from .specification import Specification

# What a figure may miss by, besides its uncertainty. No rig is closer to its linear model than this.
_SLACK_DB, _SLACK_DEG, _SLACK_SHARE = 0.3, 1.0, 0.03
_ROUGH = 2.0  # a standard deviation of more slacks than this could hide a broken promise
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

    crossovers = [one.first_crossover_hz for one in each]
    peaks = [*(one.peak_sensitivity for one in each), design.measured_sensitivity or 0.0]
    return Margins(
        least([one.gain_db for one in each]),
        least([one.phase_deg for one in each]),
        None if None in crossovers else least(crossovers),
        max(*peaks, (table.searches and table.max_sensitivity) or 0.0),
    )


class _Promise(NamedTuple):
    name: str
    unit: str
    least: float
    slack: float
    found: float | None
    unsure: float


def _promises(loop: MeasuredLoop, promised: Margins) -> list[_Promise]:
    return [
        _Promise(name, unit, least, slack, getattr(loop.margins, key), getattr(loop.uncertainty, key) or 0.0)
        for key, name, unit, slack in (
            ("gain_db", "gain margin", " dB", _SLACK_DB),
            ("phase_deg", "phase margin", "°", _SLACK_DEG),
            ("first_crossover_hz", "crossover", " Hz", _SLACK_SHARE * (promised.crossover_hz or 0.0)),
        )
        if (least := getattr(promised, key)) is not None
    ]


def _most_gain(loop: MeasuredLoop) -> Array:
    """The largest that |L| may be at each tone, noisy ones too."""
    return np.abs(loop.gain.values) + NOISE_ALLOWANCE * loop.gain.uncertainty


def broken_promises(loop: MeasuredLoop, promised: Margins) -> list[str]:
    """A clause for each figure that is worse than promised by more than the measurement's uncertainty explains."""
    found, broken = loop.margins, []
    for name, unit, least, slack, value, unsure in _promises(loop, promised):
        if value is not None and abs(value) + NOISE_ALLOWANCE * unsure + slack < least:
            broken.append(f"the {name} is {abs(value):.3g}{unit}, where at least {least:.3g}{unit} was promised")
    if promised.crossover_hz and found.crossover_hz is None and _most_gain(loop).max() < 1:
        broken.append(
            f"the loop's gain never reaches 1, where a crossover of {promised.crossover_hz:.3g} Hz was promised"
        )
    peak, most = found.peak_sensitivity, promised.peak_sensitivity
    if peak - NOISE_ALLOWANCE * loop.uncertainty.peak_sensitivity > most * (1 + _SLACK_SHARE):
        broken.append(f"the peak sensitivity is {peak:.3g}, where at most {most:.3g} was promised")
    return broken


def unmeasured_promises(loop: MeasuredLoop, promised: Margins) -> list[str]:
    """A clause for each figure that the tones do not give, or give too roughly to show that it is as promised."""
    if len(loop.clear.values) < 2:
        return ["no margin was measured, since the loop's gain is lost in the noise"]
    clauses, found = [], loop.margins
    # Where the phase is lost in the noise, a gain that is small enough still shows the gain margin.
    beyond_db = -20 * np.log10(_most_gain(loop)[loop.gain.frequency_hz >= loop.clear.frequency_hz[-1]].max())
    for name, unit, least, slack, value, unsure in _promises(loop, promised):
        if value is None and (name != "gain margin" or beyond_db < least):
            clauses.append(f"the {name} was not measured")
        elif value is not None and unsure > _ROUGH * slack and abs(value) - NOISE_ALLOWANCE * unsure + slack < least:
            clauses.append(f"the {name} of {abs(value):.3g} ± {unsure:.2g}{unit} is too rough to judge")
    peak, unsure, most = found.peak_sensitivity, loop.uncertainty.peak_sensitivity, promised.peak_sensitivity
    if unsure > _ROUGH * _SLACK_SHARE * most and peak + NOISE_ALLOWANCE * unsure > most * (1 + _SLACK_SHARE):
        clauses.append(f"the peak sensitivity of {peak:.3g} ± {unsure:.2g} is too rough to judge")
    if not clauses and found.gain_db is None and found.phase_deg is None:
        return ["no margin was measured"]
    return clauses


def measured_compliance(specification: Specification, loop: MeasuredLoop, control_v: Array) -> list[Compliance]:
    """`control_v` is a record with no sine added. Where the uncertainty leaves the answer open, `met` is None."""
    points, (rms, rms_error) = loop.sure_sensitivity, _rms_and_error(control_v)

    def judged(errors: float, slack: float) -> list[Compliance]:
        sizes = np.maximum(np.abs(points.values) + errors * points.uncertainty / np.sqrt(2), 0.0) / (1 + slack)
        return specification.compliance(
            Achieved([(points.frequency_hz, sizes)], (rms + errors * rms_error) / (1 + slack))
        )

    found, at_best = judged(0.0, 0.0), judged(-NOISE_ALLOWANCE, _SLACK_SHARE)
    at_worst = judged(NOISE_ALLOWANCE, 2 * _SLACK_SHARE)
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
