"""The response that a fit's data show, with its uncertainty, for the design to keep its limits on."""

import numpy as np

from ..lti.frequency_response import MAX_POINTS, NOISE_ALLOWANCE, FrequencyResponse, scatter, with_scatter
from ..lti.system import Array, Complex, System
from .fit import Fit
from .rational import real_least_squares
from .spectra import Spectra

_WANTED_SHARE = 0.05  # neighbours are averaged until their uncertainty is this share of the response,
_WIDEST_RATIO = 1.25  # or until they span this ratio of frequencies
_STANDS_OUT = 4.0  # a point this many uncertainties from the model shows something, and is not averaged away


def of_frequency_response(fit: Fit, given: FrequencyResponse) -> FrequencyResponse:
    points = given.below(0.5 / fit.sample_period_s)
    points = points.chosen(np.unique(np.linspace(0, len(points.values) - 1, MAX_POINTS).round().astype(int)))
    return with_scatter(points, fit.response(points.frequency_hz))


def of_spectra(fit: Fit, data: Spectra) -> FrequencyResponse:
    """The model, plus what it leaves unexplained over the input. So the record's ends leak into nothing."""
    assert data.transient is not None
    a, _, c, _ = fit.system
    drive = data.delayed_input(fit.delay_samples)
    residual = data.output - fit.system.response(data.angles) * drive
    free = System(a.T, c, c).state_responses(data.angles) * (np.exp(1j * data.angles) * data.transient)[:, None]
    free = np.column_stack([free, data.trends])
    weights = 1 / np.maximum(scatter(residual, np.ones(len(residual))), 1e-12 * np.abs(data.output).max())
    residual -= free @ real_least_squares(free * weights[:, None], residual * weights)

    excited = (np.abs(drive) > 1e-9 * np.abs(drive).max()) & (data.angles < np.pi)
    noise = np.maximum(scatter(residual, np.ones(len(residual))), 1e-9 * np.abs(data.output).max())
    frequency_hz = data.angles[excited] / (2 * np.pi * fit.sample_period_s)
    errors = (residual * np.exp(-1j * data.angles * fit.delay_samples))[excited] / drive[excited]
    return _informative_points(_averaged(fit, frequency_hz, errors, noise[excited] / np.abs(drive[excited])))


def _averaged(fit: Fit, frequency_hz: Array, errors: Complex, uncertainty: Array) -> FrequencyResponse:
    weights, sizes = uncertainty**-2.0, np.abs(fit.response(frequency_hz))
    alone = np.abs(errors) > _STANDS_OUT * uncertainty
    starts = [0]
    for at in range(1, len(errors)):
        first = starts[-1]
        sure = weights[first:at].sum() * (_WANTED_SHARE * sizes[first]) ** 2 >= 1
        if sure or alone[at] or alone[at - 1] or frequency_hz[at] > _WIDEST_RATIO * frequency_hz[first]:
            starts.append(at)
    total = np.add.reduceat(weights, starts)
    centres, mean_errors = (np.add.reduceat(weights * each, starts) / total for each in (frequency_hz, errors))
    return FrequencyResponse(centres, fit.response(centres) + mean_errors, total**-0.5)


def _informative_points(found: FrequencyResponse) -> FrequencyResponse:
    """The clear points, and those noisy ones that still show the plant to be smaller than at the last clear one."""
    size, noise = np.abs(found.values), NOISE_ALLOWANCE * found.uncertainty
    clear = found.clear
    kept, bound = clear.copy(), 0.0
    for at in range(len(size)):
        kept[at] |= noise[at] < bound
        bound = size[at] + noise[at] if clear[at] else min(bound, 3 * noise[at])
    return found.chosen(kept if kept.sum() >= 3 else np.ones(len(size), dtype=bool))
