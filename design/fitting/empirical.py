"""The response that a fit's data show, with its uncertainty, for the design to keep its limits on."""

import numpy as np

from ..lti.frequency_response import FrequencyResponse, scatter
from ..lti.system import Array, Complex, System
from .criterion import SURE_GAIN
from .fit import Fit
from .rational import real_least_squares
from .spectra import STANDS_OUT, Spectra

_WIDEST_RATIO = 1.25  # of the frequencies that are averaged into one point: a third of an octave


def of_spectra(fit: Fit, parts: list[Spectra]) -> FrequencyResponse:
    """The model, plus what it leaves unexplained over the input. So the record's ends leak into nothing."""
    frequency_hz, errors, uncertainty = map(np.concatenate, zip(*(_errors(fit, part) for part in parts), strict=True))
    order = np.argsort(frequency_hz, kind="stable")
    return _averaged(fit, frequency_hz[order], errors[order], uncertainty[order])


def _errors(fit: Fit, data: Spectra) -> tuple[Array, Complex, Array]:
    """Frequencies, the model's error at each, and the uncertainty of that."""
    assert data.transient is not None
    assert data.excitation is not None
    a, _, c, _ = fit.system
    drive = data.delayed_input(fit.delay_samples)
    residual = data.output - fit.system.response(data.angles) * drive
    free = System(a.T, c, c).state_responses(data.angles) * (np.exp(1j * data.angles) * data.transient)[:, None]
    free = np.column_stack([free, data.trends, data.tone_shapes])
    weights = 1 / np.maximum(scatter(residual, np.ones(len(residual))), 1e-12 * np.abs(data.output).max())
    residual -= free @ real_least_squares(free * weights[:, None], residual * weights)

    excitation = np.minimum(data.excitation.size, np.abs(drive))
    excited = (excitation > 1e-9 * excitation.max()) & (data.angles < np.pi)
    noise = np.maximum(scatter(residual, np.ones(len(residual))), 1e-9 * np.abs(data.output).max())
    frequency_hz = data.excitation.angles[excited] / (2 * np.pi * fit.sample_period_s)
    errors = (residual * np.exp(-1j * data.angles * fit.delay_samples))[excited] / drive[excited]
    return frequency_hz, errors, noise[excited] / excitation[excited]


def _averaged(fit: Fit, frequency_hz: Array, errors: Complex, uncertainty: Array) -> FrequencyResponse:
    """Neighbours are averaged until they are sure."""
    weights, sizes = uncertainty**-2.0, np.abs(fit.response(frequency_hz))
    alone = np.abs(errors) > STANDS_OUT * uncertainty  # it shows something, and is not averaged away
    starts = [0][: len(errors)]
    for at in range(1, len(errors)):
        first = starts[-1]
        sure = weights[first:at].sum() * (SURE_GAIN * sizes[first]) ** 2 >= 1
        ends = sure or alone[at] or alone[at - 1] or frequency_hz[at] > _WIDEST_RATIO * frequency_hz[first]
        if ends and frequency_hz[at] > frequency_hz[at - 1] * (1 + 1e-9):  # two parts of a record may share a frequency
            starts.append(at)
    total = np.add.reduceat(weights, firsts := np.array(starts, dtype=int))
    centres, mean_errors = (np.add.reduceat(weights * each, firsts) / total for each in (frequency_hz, errors))
    return FrequencyResponse(centres, fit.response(centres) + mean_errors, total**-0.5)
