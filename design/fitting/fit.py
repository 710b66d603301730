"""Fitting from arrays: checking the data, holding some out, and judging the result on it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from coanda.contract.errors import InputError

from ..linear import Array, Complex, System, balanced, from_polynomials, rounding_share
from ..tables import MAX_DELAY_SAMPLES, MAX_ORDER
from . import spectra
from .rational import Model
from .search import Search

MIN_ROWS = 30
MIN_POINTS = 8
POOR_PERCENT = 70.0
_DEFAULT_SPLIT = 0.75
_START_SAMPLES = 100_000  # how much of a record sets the simulation's starting state
_MOST_ROUNDING = 1e-3  # of the response, for a plant to be written as polynomials
_ANGLES = np.append(0.0, np.geomspace(1e-6, 3, 200))


@dataclass(frozen=True)
class Fit:
    """A plant as a rig file takes it. `fit_percent` is 100 (1 - |error| / |data - its mean|)."""

    numerator: list[float]
    denominator: list[float]
    delay_samples: int
    sample_period_s: float
    fit_percent: float = 0.0
    held_out: bool = False  # whether `fit_percent` is from data that the fit did not see

    @property
    def order(self) -> int:
        return len(self.denominator) - 1

    @property
    def warnings(self) -> list[str]:
        poor = (
            f"This is a poor fit, at {self.fit_percent:.1f} %. Check the choice of input and output, and look for "
            "noise, drift or nonlinearity; or give --order and --delay."
        )
        unseen = "No data could be held out, so the fit is judged on the data that it was fitted to."
        rounded = (
            "This plant is so slow for its sample rate that double precision cannot hold its numerator and "
            "denominator. Use its a, b, c and d instead, as a new rig file does."
        )
        found = [poor] * (not self.fit_percent >= POOR_PERCENT) + [unseen] * (not self.held_out)
        return found + [rounded] * ("a" in self.plant)

    @cached_property
    def system(self) -> System:
        """Without the delay. A fit from data sets it from its poles, which keep digits that polynomials lose."""
        return from_polynomials(self.numerator, self.denominator)

    @cached_property
    def plant(self) -> dict[str, Any]:
        """The keys of [plant]: polynomials, or a state space where doubles cannot hold those."""
        with np.errstate(all="ignore"):
            exact, written = (
                each.response(_ANGLES[1:]) for each in (self.system, from_polynomials(self.numerator, self.denominator))
            )
            error = np.abs(written - exact) / np.maximum(np.abs(exact), 1e-6 * np.abs(exact).max())
        form: dict[str, Any] = {"numerator": self.numerator, "denominator": self.denominator}
        if max(error.max(), rounding_share(self.denominator, _ANGLES).max()) > _MOST_ROUNDING:
            a, b, c, d = balanced(self.system)
            form = {"a": a.tolist(), "b": b.tolist(), "c": c.tolist(), "d": float(d)}
        return form | {"delay_samples": self.delay_samples}

    def response(self, frequency_hz: ArrayLike) -> Complex:
        angles = 2 * np.pi * self.sample_period_s * np.asarray(frequency_hz)
        return self.system.response(angles) * np.exp(-1j * angles * self.delay_samples)


def _fit_of(model: Model, period_s: float, percent: float = 0.0, held_out: bool = False) -> Fit:
    fit = Fit(*model.polynomials(), period_s, percent, held_out)
    vars(fit)["system"] = model.system()  # not a field, so that the fields stay plain numbers
    return fit


def _percent(data: np.ndarray, model: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        return float(100 * (1 - np.linalg.norm(data - model) / np.linalg.norm(data - data.mean())))


def _check_options(period_s: float, order: int | None, delay: int | None, split: float | None) -> None:
    if not 0 < period_s < np.inf:
        raise InputError("--period: must be a positive number of seconds.")
    if order is not None and not 1 <= order <= MAX_ORDER:
        raise InputError(f"--order: must be from 1 to {MAX_ORDER}.")
    if delay is not None and not 0 <= delay <= MAX_DELAY_SAMPLES:
        raise InputError(f"--delay: must be from 0 to {MAX_DELAY_SAMPLES} samples.")
    if split is not None and not 0 < split <= 1:
        raise InputError("--split: is the share of the data to fit to. Give a number above 0, up to 1.")


def _is_clipped(measured: Array) -> bool:
    """Clipping runs into a flat extreme at speed. A response that settles creeps up to its own."""
    levels = np.unique(measured[:_START_SAMPLES])
    if len(levels) <= 10:
        return False
    fast = max(1.5 * np.diff(levels).min(), 0.002 * (levels[-1] - levels[0]))
    for rail in (measured.min(), measured.max()):
        on_rail = measured == rail
        arrivals = np.flatnonzero(~on_rail[:-2] & on_rail[1:-1] & on_rail[2:])
        if on_rail.mean() > 0.01 and len(arrivals) >= 2 and np.median(np.abs(measured[arrivals] - rail)) > fast:
            return True
    return False


def _checked_record(control: ArrayLike, measured: ArrayLike) -> tuple[Array, Array]:
    inputs, outputs = np.asarray(control, dtype=float), np.asarray(measured, dtype=float)
    if inputs.ndim != 1 or inputs.shape != outputs.shape:
        raise InputError("the input and the output must be lists of one length.")
    if len(inputs) < MIN_ROWS:
        raise InputError(f"has too few rows: {len(inputs)}, and a fit needs {MIN_ROWS}. Record for longer.")
    for role, values in (("input", inputs), ("output", outputs)):
        if not np.isfinite(values).all():
            row = np.flatnonzero(~np.isfinite(values))[0] + 1
            raise InputError(f"has gaps: the {role} is missing in row {row}. Use an unbroken part of the record.")
        if values.min() == values.max():
            raise InputError(
                f"has a constant {role}, so it says nothing of the plant. Excite the rig, or choose another --{role}."
            )
    if _is_clipped(outputs):
        raise InputError(
            "has a clipped sensor: the output lies flat at its extreme. Record again with a smaller input."
        )
    return inputs, outputs


def _simulated_percent(fit: Fit, control: Array, measured: Array, first: int = 0) -> float:
    """Simulate the whole record with its means removed, and judge it from sample `first`.

    The starting state is fitted to the samples before `first`, if there are any. Those before the
    delay has passed follow from inputs that were not recorded, and are left out.
    """
    delay = min(fit.delay_samples, len(control) // 2)
    control, measured, first = control[: len(control) - delay], measured[delay:], max(first - delay, 0)
    sections = signal.zpk2sos([], fit.system.poles, 1.0)
    with np.errstate(all="ignore"):
        output = signal.sosfilt(sections, signal.lfilter(fit.numerator, 1, control - control.mean()))
        start = min(len(control), _START_SAMPLES)
        free = [signal.sosfilt(sections, signal.unit_impulse(start))]
        for _ in range(max(fit.order, len(fit.numerator) - 1) - 1):
            free.append(np.diff(free[-1], prepend=0))
        basis = np.column_stack([*free, np.ones(start)])
        basis /= np.abs(basis).max(axis=0)
        if not (np.isfinite(basis).all() and np.isfinite(output).all()):
            return -np.inf
    known_start = min(first or start, start)
    weights = np.linalg.lstsq(basis[:known_start], (measured[:start] - output[:start])[:known_start])[0]
    output[:start] += basis[:, :-1] @ weights[:-1]
    return _percent(measured[first:], output[first:] + (measured.mean() - output.mean()))


def fit_time_record(
    control: ArrayLike,
    measured: ArrayLike,
    sample_period_s: float,
    *,
    order: int | None = None,
    delay_samples: int | None = None,
    split: float | None = None,
    validation: tuple[ArrayLike, ArrayLike] | None = None,
    unstable: bool = False,
) -> Fit:
    """Fit the first `split` of the record, and simulate the rest, or the `validation` record, to judge it."""
    _check_options(sample_period_s, order, delay_samples, split)
    inputs, outputs = _checked_record(control, measured)
    others = validation and _checked_record(*validation)
    if split is None:
        cut = round(_DEFAULT_SPLIT * len(inputs))
        both_excited = min(inputs[:cut].std(), inputs[cut:].std()) > 0.3 * inputs.std()
        split = _DEFAULT_SPLIT if both_excited and cut >= MIN_ROWS and not others else 1.0
    cut = round(split * len(inputs))
    needed = max(MIN_ROWS, 8 * (order or 0), 4 * (delay_samples or 0))
    if cut < needed or 0 < len(inputs) - cut < 5:
        raise InputError(
            f"has too few rows: {cut} to fit, where {needed} are needed, and {len(inputs) - cut} to judge by. "
            "Change --split, or record for longer."
        )
    if inputs[:cut].min() == inputs[:cut].max():
        raise InputError("has a constant input in the part to be fitted. Raise --split.")

    data = spectra.of_time_record(inputs[:cut], outputs[:cut])
    data = data.whitened(Search(data, order, delay_samples, not unstable).best().residual)
    model = Search(data, order, delay_samples, not unstable).best()
    judged = others or (inputs, outputs, cut % len(inputs))
    percent = _simulated_percent(_fit_of(model, sample_period_s), *judged)
    return _fit_of(model, sample_period_s, percent, bool(others) or cut < len(inputs))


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
    """Fit the points below half the sample rate, holding some out evenly. `weights` are inverse standard errors."""
    _check_options(sample_period_s, order, delay_samples, split)
    frequency, values = np.asarray(frequency_hz, dtype=float), np.asarray(response, dtype=complex)
    if frequency.ndim != 1 or frequency.shape != values.shape:
        raise InputError("the frequencies and the response must be lists of one length.")
    if not (np.isfinite(frequency).all() and np.isfinite(values).all()):
        row = np.flatnonzero(~np.isfinite(frequency + values))[0] + 1
        raise InputError(f"has gaps: a value is missing in row {row}. Remove that row.")
    if not values.any():
        raise InputError("has a response that is zero throughout. Choose another --output.")
    # Without better knowledge, errors count as shares of the response, down to 30 dB below its peak.
    trust = (
        1 / np.maximum(np.abs(values), 0.03 * np.abs(values).max())
        if weights is None
        else np.asarray(weights, dtype=float)
    )
    _, usable = np.unique(frequency, return_index=True)
    usable = usable[(frequency[usable] >= 0) & (frequency[usable] < 0.5 / sample_period_s)]
    share = split or (_DEFAULT_SPLIT if len(usable) >= 3 * MIN_POINTS and not validation else 1.0)
    fitted = np.diff(np.ceil(np.arange(len(usable) + 1) * share)) > 0
    kept, rest = usable[fitted], usable[~fitted]
    if len(kept) < max(MIN_POINTS, 2 * (order or 0)):
        raise InputError(
            f"has too few rows: {len(kept)} to fit below half the sample rate. Measure more, or shorten --period."
        )

    angles = np.maximum(2 * np.pi * sample_period_s * frequency[kept], 1e-12)
    data = spectra.of_frequency_response(angles, values[kept], trust[kept])
    model = Search(data, order, delay_samples, not unstable).best()
    judged = rest if len(rest) > 1 else kept
    at, expected = map(np.asarray, validation) if validation else (frequency[judged], values[judged])
    below = at < 0.5 / sample_period_s
    percent = _percent(expected[below], _fit_of(model, sample_period_s).response(at[below]))
    return _fit_of(model, sample_period_s, percent, bool(validation) or len(rest) > 1)
