"""Fitting a frequency response."""

import textwrap
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from coanda.contract.errors import InputError

from ..lti.frequency_response import FrequencyResponse, with_scatter
from . import spectra
from .coverage import MIN_POINTS, Coverage, JudgedFit
from .fit import DEFAULT_SPLIT, Fit, Options, fit_of, percent_of
from .rational import Model, fit_structure
from .response_noise import ResponseNoise
from .search import Search, with_integrators
from .spectra import Spectra


def fit_frequency_response(
    frequency_hz: ArrayLike,
    response: ArrayLike,
    sample_period_s: float,
    *,
    weights: ArrayLike | None = None,
    order: int | None = None,
    delay_samples: int | None = None,
    split: float | None = None,
    validation: tuple[ArrayLike, ArrayLike] | None = None,
    unstable: bool = False,
) -> Fit:
    """The fit below half the sample rate, with points held out evenly. `weights` are inverse standard errors."""
    options = Options(sample_period_s, order, delay_samples, split, unstable)
    points = FrequencyResponse.without_uncertainty(frequency_hz, response)
    other = FrequencyResponse.without_uncertainty(*validation) if validation else None
    return fit_response(points, options, weights, other).fit


def fit_response(
    points: FrequencyResponse,
    options: Options,
    weights: ArrayLike | None = None,
    validation: FrequencyResponse | None = None,
) -> JudgedFit:
    """The fit, weighted by the points' own uncertainty unless `weights` are given."""
    period_s, given = options.period_s, points
    if points.frequency_hz.ndim != 1 or points.frequency_hz.shape != points.values.shape:
        raise InputError("the frequencies and the response must be lists of one length.")
    if weights is not None:
        with np.errstate(divide="ignore"):
            given = replace(points, uncertainty=np.ones(len(points.values)) / np.asarray(weights, dtype=float))
    usable, notes = _usable(given, period_s)
    frequency, count = usable.frequency_hz, len(usable.values)
    share = options.split or (DEFAULT_SPLIT if count >= 3 * MIN_POINTS and not validation else 1.0)
    fitted = np.diff(np.ceil(np.arange(count + 1) * share)) > 0
    if fitted.sum() < max(MIN_POINTS, 2 * (options.order or 0)):
        raise InputError(
            f"has too few rows: {fitted.sum()} to fit below half the sample rate. Measure more frequencies, or use a "
            "shorter period."
        )

    swept_down = bool(points.frequency_hz[0] > points.frequency_hz[-1])
    noise = ResponseNoise(usable, 1 / usable.weights if weights is None else usable.uncertainty, swept_down)
    model = _best(usable.chosen(fitted), noise, fitted, options)
    plain = fit_of(model, period_s)
    modelled = plain.response(np.maximum(frequency, 1e-12))
    wild = noise.wild(modelled)
    if wild.any():
        listed = textwrap.shorten(", ".join(f"{hz:.4g}" for hz in frequency[wild]), 50, placeholder=" ...")
        notes.append(
            f"Points that disagree with their neighbours, {wild.sum()} of {count}, are left out: {listed} Hz. If a "
            "sharp resonance may lie there, measure more points around it."
        )
    # Weights may be only relative, so the points' own uncertainty is what is saved.
    own = points.chosen(np.isin(points.frequency_hz, frequency)).pooled().uncertainty
    measured = with_scatter(replace(usable, uncertainty=own), modelled)
    coverage = Coverage.of(plain, measured.chosen(~wild & (frequency > 0)))
    telling = ~wild & (measured.clear | (measured.clear.sum() < MIN_POINTS))
    held_out = ~fitted & telling
    held_out &= held_out.sum() > 1
    expected = validation or usable.chosen(held_out if held_out.any() else telling)
    expected = expected.chosen(expected.frequency_hz < 0.5 / period_s)
    percent = percent_of(expected.values, expected.values - plain.response(expected.frequency_hz))
    notes += coverage.notes_above + coverage.notes_below
    fit = fit_of(model, period_s, percent, bool(validation) or bool(held_out.any()), notes)

    place = np.minimum(np.searchsorted(frequency, points.frequency_hz), count - 1)
    is_used = (frequency[place] == points.frequency_hz) & ~wild[place]
    shown = np.where(is_used, modelled[place], np.nan)
    return JudgedFit(
        fit, "response", points.frequency_hz, None, points.values, shown, held_out[place] & is_used, coverage
    )


def _usable(points: FrequencyResponse, period_s: float) -> tuple[FrequencyResponse, list[str]]:
    """The whole points below half the sample rate, with one for each frequency; and notes on the others."""
    known = np.isfinite(points.frequency_hz + points.values + (points.uncertainty if points.states_uncertainty else 0))
    notes = [] if known.all() else [f"{(~known).sum()} points lack a value, and are left out."]
    if not points.values[known].any():
        raise InputError("has a response that is zero throughout. Check that it is the right column.")
    visits = points.chosen(known & (points.frequency_hz >= 0) & (points.frequency_hz < 0.5 / period_s))
    pooled = visits.pooled()
    if len(pooled.values) < len(visits.values):
        notes.append(
            f"{len(visits.values)} rows share {len(pooled.values)} frequencies. The median at each frequency is fitted."
        )
    return pooled, notes


def _best(points: FrequencyResponse, noise: ResponseNoise, fitted: np.ndarray, options: Options) -> Model:
    """The best model. A first search finds the noise, a second is weighted by it, and the last steps only reweight."""
    frequency_hz = np.maximum(noise.points.frequency_hz, 1e-12 / options.period_s)
    angles = 2 * np.pi * options.period_s * frequency_hz

    def weighted(model: Model | None) -> Spectra:
        modelled = fit_of(model, options.period_s).response(frequency_hz) if model else None
        return spectra.of_frequency_response(angles[fitted], points.values, 1 / noise.errors(modelled)[fitted])

    def search(data: Spectra) -> Search:
        return Search(data, options.order, options.delay_samples, not options.unstable)

    first = search(weighted(None)).best()
    model = search(weighted(first)).best(first.structure.delay)
    for _ in range(2):
        model = fit_structure(data := weighted(model), model.structure, bool(abs(model.poles).max() < 1), model.poles)
    return with_integrators(data, model) if options.unstable else model
