"""Fitting a frequency response."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from coanda.contract.errors import InputError

from ..lti.frequency_response import FrequencyResponse, with_scatter
from ..lti.system import Array, Complex
from . import empirical, spectra
from .fit import DEFAULT_SPLIT, Finding, Fit, Options, fit_of, percent_of
from .rational import Model
from .search import Search, with_integrators

MIN_POINTS = 8
_STRONG = 0.03  # of the peak
_LEAST_ERROR = 0.005  # of the response: a second search never tries for less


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
    return find_in_response(points, options, weights, other).fit


def find_in_response(
    points: FrequencyResponse,
    options: Options,
    weights: ArrayLike | None = None,
    validation: FrequencyResponse | None = None,
) -> Finding:
    """The fit, weighted by the points' own uncertainty unless `weights` are given."""
    period_s, frequency, values = options.period_s, points.frequency_hz, points.values
    if weights is None and points.states_uncertainty:
        weights = points.weights
    if frequency.ndim != 1 or frequency.shape != values.shape:
        raise InputError("the frequencies and the response must be lists of one length.")
    trust = None if weights is None else np.asarray(weights, dtype=float)
    known = np.isfinite(frequency) & np.isfinite(values) & np.isfinite(0.0 if trust is None else trust)
    notes = [] if known.all() else [f"{(~known).sum()} points lack a value, and are left out."]
    if not values[known].any():
        raise InputError("has a response that is zero throughout. Choose another --output.")
    usable = np.flatnonzero(known)[np.unique(frequency[known], return_index=True)[1]]
    usable = usable[(frequency[usable] >= 0) & (frequency[usable] < 0.5 / period_s)]
    share = options.split or (DEFAULT_SPLIT if len(usable) >= 3 * MIN_POINTS and not validation else 1.0)
    fitted = np.diff(np.ceil(np.arange(len(usable) + 1) * share)) > 0
    kept, rest = usable[fitted], usable[~fitted]
    if len(kept) < max(MIN_POINTS, 2 * (options.order or 0)):
        raise InputError(
            f"has too few rows: {len(kept)} to fit below half the sample rate. Measure more, or shorten --period."
        )

    model = _best(frequency[kept], values[kept], None if trust is None else trust[kept], options)
    plain = fit_of(model, period_s)
    held_out, modelled = np.zeros(len(values), dtype=bool), np.full(len(values), np.nan, dtype=complex)
    held_out[rest], modelled[usable] = len(rest) > 1, plain.response(frequency[usable])
    judged = rest if len(rest) > 1 else kept
    expected = validation or points.chosen(judged)
    expected = expected.chosen(expected.frequency_hz < 0.5 / period_s)
    percent = percent_of(expected.values, expected.values - plain.response(expected.frequency_hz))
    fit = fit_of(model, period_s, percent, bool(validation) or len(rest) > 1, notes)

    def measurement(_: bool) -> FrequencyResponse:
        return empirical.of_frequency_response(fit, points.chosen(usable))

    return Finding(fit, "response", frequency, None, values, modelled, held_out, measurement)


def _best(frequency_hz: Array, values: Complex, weights: Array | None, options: Options) -> Model:
    angles, size = np.maximum(2 * np.pi * options.period_s * frequency_hz, 1e-12), np.abs(values)

    def search(trust: Array) -> Model:
        data = spectra.of_frequency_response(angles, values, trust)
        models = Search(data, options.order, options.delay_samples, not options.unstable)
        found = models.without_stray_modes(models.best())
        return with_integrators(data, found) if options.unstable else found

    if weights is not None:
        return search(weights)
    # Without better knowledge, errors count as shares of the response, down to 30 dB below its peak.
    # Where the points are sparse by ratio, each stands for more of the band, so the gain at low frequency is kept.
    spacing = np.gradient(np.log(angles))
    scale = np.maximum(size, _STRONG * size.max()) / np.sqrt(np.clip(spacing / np.median(spacing), 1, 9))

    def errors(model: Model) -> Complex:
        return values - fit_of(model, options.period_s).response(np.maximum(frequency_hz, 1e-12))

    first = search(1 / scale)
    scattered = with_scatter(FrequencyResponse.without_uncertainty(frequency_hz, values), values - errors(first))
    allowed = _allowed_errors(size, scattered.uncertainty)
    if np.mean(np.abs(errors(first) / allowed) ** 2) < 4:
        return first
    # Weak resonances may have the poles that are to spare, but not at the cost of the strong part.
    second = search(1 / allowed)
    before, after = (np.mean(np.abs(errors(model) / scale) ** 2) for model in (first, second))
    return second if after < 1.5 * before + _LEAST_ERROR**2 else first


def _allowed_errors(size: Array, noise: Array) -> Array:
    """The error to allow at each point in a second search: a share of a level that follows the response's size.

    Where the response is smooth, the level is its size. At a resonance, which has few points, the level is lower, so
    that those points count for more. In a notch, and far down the roll-off, it is higher, so that they count for less.
    """
    strong = size >= _STRONG * size.max()
    background = ndimage.median_filter(size, max(len(size) // 6, 5), mode="nearest")
    # The geometric mean of the size and its background, and no less than a third of the size.
    level = np.maximum(_geometric_mean(np.maximum(size, background), background), size / 3)
    floor = _STRONG * np.median(size[strong])
    level = np.where(level < floor, _geometric_mean(level, floor), level)
    share = max(float(np.median((noise / np.maximum(size, 1e-300))[strong])), _LEAST_ERROR)
    return np.maximum(share * level, noise / 3) + 1e-12 * size.max()


def _geometric_mean(first: ArrayLike, second: ArrayLike) -> Array:
    return np.sqrt(np.multiply(first, second))
