"""What slow experiments show: F(x) from an amplitude ramp, and the best carrier and psi from a carrier sweep."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike
from scipy import optimize, signal

from coanda.contract.errors import InputError
from coanda.contract.results import Described

from ..lti.system import Array
from ..plant.curve import Curve, real_roots

_RAMP_BINS, _SWEEP_BINS = 120, 140
_DEGREES = [(1, 0), (2, 0), (3, 0), (2, 1), (2, 2), (4, 0), (3, 2), (5, 0), (3, 3), (3, 4), (4, 4), (7, 0)]
# As a share of the mean slope. Where F is flatter, its inverse would magnify every rounding.
_LEAST_SLOPE = 0.07
_GOOD_ENOUGH = 0.001  # of full scale: no term is added to beat this
# A bend of this RMS share of full scale changes the slope by up to 10 %, which a design bears by default.
_SLIGHT_BEND = 0.005
_SLIGHT_OFFSET = 0.02  # of full scale: as far as the unforced level may have drifted since it was measured
_TOP = 0.97  # of the strongest band


@dataclass(frozen=True)
class CurveFit(Described):
    curve: Curve  # scaled to map its limit to itself, and cut where it stops rising
    gain: float  # deflection for each volt of effective control
    amplitude_v: Array  # the ramp, averaged in bins
    deflection: Array
    error_percent: float  # RMS, of full scale

    def along(self, curve: Curve) -> "CurveFit":
        """The same ramp, as a multiple of another curve."""
        shape = curve(self.amplitude_v)
        gain = float(shape @ self.deflection / (shape @ shape))
        error = np.sqrt(np.mean((self.deflection - gain * shape) ** 2)) / np.abs(self.deflection).max()
        return replace(self, curve=curve, gain=gain, error_percent=100 * float(error))


def binned(x: ArrayLike, y: ArrayLike, bins: int) -> tuple[Array, Array]:
    """The means of x and y in bins of x. Lost samples are left out."""
    xs, ys = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    whole = np.isfinite(xs + ys)
    if whole.sum() < 20 or np.ptp(xs[whole]) == 0:
        raise InputError("The record is too short, or does not sweep. Measure it again.")
    counts, edges = np.histogram(xs[whole], bins)
    means = [
        np.histogram(xs[whole], edges, weights=values[whole])[0][counts > 0] / counts[counts > 0] for values in (xs, ys)
    ]
    return means[0], means[1]


def _rational(x: Array, y: Array, degrees: tuple[int, int], rising: Array) -> tuple[float, Polynomial, Polynomial]:
    """The cost, top and bottom of a least-squares fit through the origin, held to rise at `rising`. Data span 1."""
    top_terms = degrees[0]

    def parts(values: Array) -> tuple[Polynomial, Polynomial]:
        return Polynomial([0, *values[:top_terms]]), Polynomial([1, *values[top_terms:]])

    def errors(values: Array) -> Array:
        top, bottom = parts(values)
        slope = (top.deriv() * bottom - top * bottom.deriv())(rising) / bottom(rising) ** 2
        return np.concatenate([top(x) / bottom(x) - y, 3 * np.minimum(slope - 1.5 * _LEAST_SLOPE, 0), 1e-5 * values])

    start = np.linalg.lstsq(x[:, None] ** np.arange(1, top_terms + 1), y)[0]
    with np.errstate(all="ignore"):
        found = optimize.least_squares(errors, np.append(start, np.zeros(degrees[1])), max_nfev=60)
    return 2 * found.cost, *parts(found.x)


def _straight_slope(x: Array, y: Array, residual: Array) -> float | None:
    """The slope of a straight line through the ramp, or None if the curve that left `residual` is clearly better.

    Slow noise, drift and the plant's own lag are all smooth along a ramp, so any curve gains a little from them.
    """
    slope, offset = np.polyfit(x, y, 1)
    noise = np.mean(residual**2) + 1e-300
    gained = np.mean((y - slope * x - offset) ** 2) - noise
    # Neighbouring bins share slow noise, so fewer of them are independent.
    correlation = max(np.mean(residual[1:] * residual[:-1]) / noise, 0.0)
    by_chance = 4 * np.log(len(x)) * noise / max(len(x) * (1 - correlation) / (1 + correlation), 1.0)
    return float(slope) if abs(offset) < _SLIGHT_OFFSET and gained < max(_SLIGHT_BEND**2, by_chance) else None


def fit_curve(amplitude_v: ArrayLike, deflection: ArrayLike, limits_v: tuple[float, float]) -> CurveFit:
    """A rational function with no pole in range, of the lowest degree that the data calls for."""
    amplitude, measured = binned(amplitude_v, deflection, _RAMP_BINS)
    low, high = limits_v
    unit = max(-low, high)
    full_scale = np.abs(measured).max() * np.sign(amplitude @ measured)
    scatter = np.diff(measured, 2).std() / np.sqrt(6)
    if not abs(full_scale) > 8 * scatter or np.ptp(measured) == 0:
        raise InputError(
            "The sensor did not respond to the ramp. Check the amplifier, the flow, and the carrier's frequency."
        )
    x, y = amplitude / unit, measured / full_scale
    rising = np.linspace(
        0.6 * x[y.argmin()] if low < 0 else low / unit, 0.6 * x[y.argmax()] if high > 0 else high / unit, 25
    )

    fits = [(degrees, *_rational(x, y, degrees, rising)) for degrees in _DEGREES]
    fits = [fit for fit in fits if not real_roots(fit[3], -1.05 if low < 0 else 0, 1.05)]
    price = max(2 * np.log(len(x)) * min(fit[1] for fit in fits) / len(x), _GOOD_ENOUGH**2 * len(x))
    degrees, cost, top, bottom = min(fits, key=lambda fit: fit[1] + price * sum(fit[0]))
    if straight := _straight_slope(x, y, y - top(x) / bottom(x)):
        degrees, top, bottom = (1, 0), Polynomial([0, straight]), Polynomial([1])
        cost = float(np.sum((y - top(x)) ** 2))

    grid = np.linspace(low, high, 2001)
    slope = np.gradient(top(grid / unit) / bottom(grid / unit), grid / unit)
    flat, steepest = np.flatnonzero(slope < _LEAST_SLOPE), slope.argmax()
    low, high = (
        float(f"{limit:.6g}")
        for limit in (
            grid[flat[flat < steepest].max(initial=-1) + 1],
            grid[flat[flat > steepest].min(initial=len(grid)) - 1],
        )
    )
    anchor = high if high > 0 else low
    gain = top(anchor / unit) / bottom(anchor / unit) / anchor
    numerator, denominator = (
        tuple((np.array(side.coef, dtype=float) / unit ** np.arange(len(side.coef))).tolist())
        for side in (top / gain, bottom)
    )
    curve = Curve((0.0, 1.0) if degrees == (1, 0) else numerator, denominator, low, high)
    return CurveFit(curve, float(gain * full_scale), amplitude, measured, 100 * float(np.sqrt(cost / len(x))))


@dataclass(frozen=True)
class HammersteinCheck(Described):
    amplitude_v: Array
    scaled_rms: Array  # in effective control volts
    error_percent: float


def hammerstein_error(
    curve: Curve, sound: ArrayLike, ramp_v: tuple[float, float], blocks: int = 400
) -> HammersteinCheck:
    """How far F is from the actuator's own nonlinearity, as the RMS share of full scale.

    `sound` is the tone itself, recorded over one whole ramp from the first of `ramp_v` to the second.
    If its level follows F, the nonlinearity is all at the input, as the model assumes.
    """
    samples = np.asarray(sound, dtype=float)
    blocks = min(blocks, len(samples) // 20)
    if blocks < 10 or not np.isfinite(samples).all() or np.ptp(samples) == 0:
        raise InputError("The recording of the tone is too short, constant, or has gaps. Record the whole ramp again.")
    level = np.array([block.std() for block in np.array_split(samples, blocks)])
    amplitude = ramp_v[0] + (ramp_v[1] - ramp_v[0]) * (np.arange(blocks) + 0.5) / blocks
    inside = (curve.low <= amplitude) & (amplitude <= curve.high)
    amplitude, level = amplitude[inside], level[inside]
    expected = np.abs(curve(amplitude))
    scaled = level * expected.max() / level[expected >= 0.99 * expected.max()].mean()
    return HammersteinCheck(amplitude, scaled, 100 * float(np.sqrt(np.mean((scaled - expected) ** 2)) / expected.max()))


@dataclass(frozen=True)
class CarrierResponse(Described):
    frequency_hz: Array
    deflection: Array
    sensitivity: Array  # the amplitude that would give that deflection, smoothed

    def reach_hz(self, carrier_hz: float) -> float:
        """The highest modulation whose sidebands were both swept."""
        return float(min(carrier_hz - self.frequency_hz[0], self.frequency_hz[-1] - carrier_hz))

    def psi(self, carrier_hz: float, modulation_hz: ArrayLike) -> Array:
        """The mean of the two sidebands' sensitivities, over the carrier's. NaN beyond the sweep."""
        offsets = np.asarray(modulation_hz, dtype=float)
        below, above, centre = (
            np.interp(carrier_hz + side * offsets, self.frequency_hz, self.sensitivity, np.nan, np.nan)
            for side in (-1, 1, 0)
        )
        with np.errstate(all="ignore"):
            return (below + above) / (2 * centre)

    @property
    def recommended_hz(self) -> float:
        """The middle of the strongest band that is wide enough for the sidebands: two thirds of the sweep,
        or as much of that as the peak spans."""
        strong = self.sensitivity >= 0.7 * self.sensitivity.max()
        width = max(min(int(strong.sum()), 2 * len(strong) // 3), 1)
        window = np.ones(width) / width
        centres, means = (np.convolve(values, window, "valid") for values in (self.frequency_hz, self.sensitivity))
        # On a broad top, noise would choose the highest point. A parabola through all of that top is steadier.
        best, fallen = means.argmax(), np.flatnonzero(means < _TOP * means.max())
        top = slice(fallen[fallen < best].max(initial=-1) + 1, fallen[fallen > best].min(initial=len(means)))
        if len(centres[top]) < 5:
            return float(centres[best])
        return float(centres[top][np.polynomial.Polynomial.fit(centres[top], means[top], 2)(centres[top]).argmax()])


def carrier_response(carrier_hz: ArrayLike, deflection: ArrayLike, fit: CurveFit | None = None) -> CarrierResponse:
    """The response to a sweep. With `fit`, F is taken out first, so that psi is a ratio of amplitudes."""
    frequency, mean = binned(carrier_hz, deflection, _SWEEP_BINS)
    smooth = signal.savgol_filter(mean, min(15, len(mean)), 2)
    return CarrierResponse(frequency, mean, np.abs(fit.curve.inverse(smooth / fit.gain) if fit else smooth))
