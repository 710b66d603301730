"""Identifying a plant while a loaded controller holds it."""

from dataclasses import astuple

import numpy as np

from coanda.contract.errors import CheckError
from coanda.contract.progress import Progress
from coanda.design.fitting import Fit
from coanda.design.fitting.fit import Finding, Options
from coanda.design.fitting.of_response import MIN_POINTS, find_in_response
from coanda.design.identification.dynamics import MOST_TONES
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.design.lti.system import Array
from coanda.host import Board

from .loop_margins import injection_for, survey_margins
from .survey import Survey

_WANTED_SHARE = 0.015  # each tone's uncertainty, where the plant matters to a loop
_LEAST_TONES = 36
_ROUNDS = 3
_LEAST_SHARE = 0.003  # no rig is more linear than this, so no tone is trusted more


def measure_plant(
    board: Board, progress: Progress, keep: list[dict[str, Array]], max_output: float | None = None
) -> None:
    """`keep` ends up with the tones so far, however this ends."""
    survey = Survey(board, injection := injection_for(board, max_output), None, progress)

    def points() -> FrequencyResponse:
        return survey.measurement(lambda tone: tone.plant)

    def matters(found: FrequencyResponse) -> np.ndarray:
        """Within 30 dB of its gain at the crossover."""
        at = survey.loop.margins.crossover_hz or found.frequency_hz[np.abs(found.values).argmax()]
        return np.asarray(np.abs(found.values) > 0.03 * np.interp(at, found.frequency_hz, np.abs(found.values)))

    progress("Watching the quiet loop", None)
    try:
        with injection:
            survey_margins(survey, None)
            # A slow pole, an unstable one and an integrator differ only well below the crossover.
            survey.measure_all("Below the crossover", [survey.tones[0].frequency_hz / 2])
            survey.fill_in(points, matters)
            frequency = points().frequency_hz
            widest = np.argsort(-np.diff(np.log(frequency)))[: max(min(_LEAST_TONES, MOST_TONES) - len(frequency), 0)]
            survey.measure_all("Filling in", np.sqrt(frequency[widest] * frequency[widest + 1]).tolist())
            for _ in range(_ROUNDS):
                found = points()
                rough = found.frequency_hz[matters(found) & (found.uncertainty > _WANTED_SHARE * np.abs(found.values))]
                survey.measure_all("Dwelling where the plant is unsure", filter(survey.has_time, rough.tolist()))
    finally:
        if survey.tones:
            frequency_hz, values, uncertainty = astuple(points().chosen(survey.loop.sensitivity.clear))
            keep.append(
                {
                    "frequency_hz": frequency_hz,
                    "real": values.real,
                    "imaginary": values.imag,
                    "uncertainty": uncertainty,
                }
            )


def fit_plant(record: dict[str, Array], rate_hz: float) -> tuple[Finding, FrequencyResponse]:
    """A pole is left outside the unit circle only where a stable model fits clearly worse."""
    points = FrequencyResponse(record["frequency_hz"], record["real"] + 1j * record["imaginary"], record["uncertainty"])
    if points.clear.sum() < MIN_POINTS:
        raise CheckError(
            f"Only {points.clear.sum()} tones stand above the noise, and a fit needs {MIN_POINTS}. Set a reference "
            "that leaves the control more room, or check that the drive moves the rig."
        )
    errors = np.hypot(points.uncertainty, _LEAST_SHARE * np.abs(points.values))

    def fitted(unstable: bool) -> Finding:
        options = Options(1 / rate_hz, split=0.85, unstable=unstable)
        return find_in_response(points.frequency_hz, points.values, options, 1 / errors)

    def misfit(found: Finding) -> float:
        return float(np.nansum(np.abs((found.modelled - points.values) / errors) ** 2))

    free = fitted(True)
    if is_unstable(free.fit) and misfit(stable := fitted(False)) < 1.2 * misfit(free) + 6:
        return stable, points
    return free, points


def is_unstable(fit: Fit) -> bool:
    """An integrator alone is not."""
    return bool(np.abs(fit.system.poles).max() > 1 + 1e-7)
