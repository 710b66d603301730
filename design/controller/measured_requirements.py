"""Whether a loop meets its requirements, by what was measured on it."""

import math
from dataclasses import replace

import numpy as np

from ..lti.frequency_response import NOISE_ALLOWANCE
from ..lti.system import Array
from .measured_loop import SLACK_SHARE, MeasuredLoop
from .requirements import Achieved, Compliance
from .specification import Specification

_BLOCKS = 8  # of the control's record, whose scatter gives the uncertainty of its RMS


def measured_compliance(specification: Specification, loop: MeasuredLoop, control_v: Array) -> list[Compliance]:
    """`control_v` is a record with no sine added. Where the uncertainty leaves the answer open, `met` is None."""
    points, (rms, rms_error) = loop.sure_sensitivity, _rms_and_error(control_v)

    def judged(errors: float, slack: float) -> list[Compliance]:
        sizes = np.maximum(np.abs(points.values) + errors * points.uncertainty / np.sqrt(2), 0.0) / (1 + slack)
        return specification.compliance(
            Achieved([(points.frequency_hz, sizes)], (rms + errors * rms_error) / (1 + slack))
        )

    found, at_best = judged(0.0, 0.0), judged(-NOISE_ALLOWANCE, SLACK_SHARE)
    at_worst = judged(NOISE_ALLOWANCE, 2 * SLACK_SHARE)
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
