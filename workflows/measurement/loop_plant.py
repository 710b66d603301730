"""Identifying a plant while a loaded controller holds it."""

import numpy as np

from coanda.contract.errors import CheckError
from coanda.design.fitting import Fit
from coanda.design.fitting.coverage import Finding
from coanda.design.fitting.fit import Options
from coanda.design.fitting.of_response import MIN_POINTS, find_in_response
from coanda.design.identification.dynamics import MOST_TONES
from coanda.design.lti.frequency_response import FrequencyResponse

from .loop_margins import survey_margins
from .survey import Survey

_WANTED_SHARE = 0.015  # each tone's uncertainty, where the plant matters to a loop
_LEAST_TONES = 36
_ROUNDS = 3
_LEAST_SHARE = 0.003  # of a tone: none is trusted more. A loop's sines are small, so the rig is nearly linear.


def survey_plant(survey: Survey) -> None:
    def matters(found: FrequencyResponse) -> np.ndarray:
        """Which points are within 30 dB of the gain at the crossover."""
        at = survey.loop.margins.crossover_hz or found.frequency_hz[np.abs(found.values).argmax()]
        return np.asarray(np.abs(found.values) > 0.03 * np.interp(at, found.frequency_hz, np.abs(found.values)))

    survey_margins(survey, None)
    # A slow pole, an unstable one and an integrator differ only well below the crossover.
    survey.measure_all("Below the crossover", [survey.tones[0].frequency_hz / 2])
    survey.fill_in(lambda: survey.response, matters)
    frequency = survey.response.frequency_hz
    widest = np.argsort(-np.diff(np.log(frequency)))[: max(min(_LEAST_TONES, MOST_TONES) - len(frequency), 0)]
    survey.measure_all("Filling in", np.sqrt(frequency[widest] * frequency[widest + 1]).tolist())
    for _ in range(_ROUNDS):
        found = survey.response
        rough = found.frequency_hz[matters(found) & (found.uncertainty > _WANTED_SHARE * np.abs(found.values))]
        survey.measure_all("Dwelling where the plant is unsure", filter(survey.has_time, rough.tolist()))


def clear_plant(survey: Survey) -> FrequencyResponse:
    """The plant at the tones that moved the control clearly."""
    return survey.response.chosen(survey.loop.sensitivity.clear)


def fit_plant(points: FrequencyResponse, rate_hz: float) -> Finding:
    """The fit, with a pole left outside the unit circle only where a stable model fits clearly worse."""
    if points.clear.sum() < MIN_POINTS:
        raise CheckError(
            f"Only {points.clear.sum()} tones stand above the noise, and a fit needs {MIN_POINTS}. Set a reference "
            "that leaves the control more room, or check that the drive moves the rig."
        )
    errors = np.hypot(points.uncertainty, _LEAST_SHARE * np.abs(points.values))
    return find_in_response(points, Options(1 / rate_hz, split=0.85, unstable=True), 1 / errors)


def is_unstable(fit: Fit) -> bool:
    """An integrator alone is not."""
    return bool(np.abs(fit.system.poles).max() > 1 + 1e-7)
