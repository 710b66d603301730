"""A measured frequency response with its uncertainty, and the file that holds one."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy  # it loads scipy.ndimage only on first use
from numpy.typing import ArrayLike

from coanda.contract.errors import InputError, blaming
from coanda.contract.files import named_by_content

from .system import Array, Complex

MAX_POINTS = 20_000
NOISE_ALLOWANCE = 2.0  # times a point's uncertainty, which 98 % of errors are within
_NONLINEARITY, _FLOOR = 0.015, 0.003  # assumed: shares of each point, and of the largest
_BEST_COHERENCE = 0.9999  # more is lost in a file's rounding
_NEIGHBOURS = 21
_CLEAR_RUN = 5


@dataclass(frozen=True, eq=False)
class FrequencyResponse:
    """Sensor volts for each control volt, or a ratio. `uncertainty` is the RMS size of each point's error, or NaN."""

    frequency_hz: Array
    values: Complex
    uncertainty: Array

    @classmethod
    def without_uncertainty(cls, frequency_hz: ArrayLike, values: ArrayLike) -> "FrequencyResponse":
        frequencies = np.asarray(frequency_hz, dtype=float)
        return cls(frequencies, np.asarray(values, dtype=complex), np.full(frequencies.shape, np.nan))

    def with_coherence(self, coherence: Array) -> "FrequencyResponse":
        """The points with the uncertainty |G| sqrt((1 - c) / (n c)). Their scatter shows n, the number of averages."""
        coherence = np.clip(coherence, 1e-30, _BEST_COHERENCE)
        of_one = np.abs(self.values) * np.sqrt((1 - coherence) / coherence)
        known = (of_one > 0) & np.isfinite(of_one)
        if known.sum() < 3 or coherence[known].min() == _BEST_COHERENCE:  # a coherence of 1 says nothing
            return self
        share = np.median(scatter(self.values[known], of_one[known]) / of_one[known])
        return replace(self, uncertainty=min(share, 1.0) * of_one)

    def pooled(self) -> "FrequencyResponse":
        """One point for each frequency, in order: the median of its visits. A later visit settles a tie."""
        frequency_hz, group, counts = np.unique(self.frequency_hz, return_inverse=True, return_counts=True)
        last = np.argsort(group, kind="stable")[np.cumsum(counts) - 1]
        rows = np.append(np.arange(len(group)), last[counts % 2 == 0])
        middles = np.cumsum(counts | 1) - counts // 2 - 1
        real, imaginary, uncertainty = (
            part[rows][np.lexsort((part[rows], group[rows]))][middles]
            for part in (self.values.real, self.values.imag, self.uncertainty)
        )
        return FrequencyResponse(frequency_hz, real + 1j * imaginary, uncertainty)

    def below(self, highest_hz: float) -> "FrequencyResponse":
        """The pooled points below `highest_hz`, without 0 Hz."""
        return self.chosen((self.frequency_hz > 0) & (self.frequency_hz < highest_hz)).pooled()

    def chosen(self, which: np.ndarray | slice) -> "FrequencyResponse":
        return FrequencyResponse(self.frequency_hz[which], self.values[which], self.uncertainty[which])

    @property
    def clear(self) -> np.ndarray:
        """Which points stand well above their noise."""
        return NOISE_ALLOWANCE * self.uncertainty < np.abs(self.values) / 2

    @property
    def last_gains(self) -> Array:
        """The most that the gain can be, at each point in the top fifth of the band."""
        top = self.frequency_hz >= 0.8 * self.frequency_hz[-1]
        return np.asarray(np.abs(self.values[top]) + NOISE_ALLOWANCE * self.uncertainty[top])

    @property
    def snr_db(self) -> Array:
        return 20 * np.log10(np.maximum(np.abs(self.values) / self.uncertainty, 1e-5))

    @property
    def states_uncertainty(self) -> bool:
        return not np.isnan(self.uncertainty).all()

    @property
    def weights(self) -> Array:
        """Inverse standard errors, for a fit. No point is trusted beyond what a real rig's linearity allows."""
        floor = _FLOOR * self.peak
        return 1 / np.sqrt(self.uncertainty**2 + (_NONLINEARITY * np.abs(self.values)) ** 2 + floor**2)

    @property
    def peak(self) -> float:
        """The largest gain. Noise can be far larger, so a point counts only if it is clear and has neighbours."""
        size = np.nan_to_num(np.abs(self.values[self.clear if self.clear.any() else slice(None)]))
        return float(scipy.ndimage.median_filter(size, _CLEAR_RUN, mode="mirror").max() or size.max())

    def from_first_clear(self) -> "FrequencyResponse":
        """The points from the first clear run on.

        Drift swamps lower ones, whose uncertainty would forbid an integrator.
        """
        runs = np.flatnonzero(np.convolve(self.clear, np.ones(_CLEAR_RUN), "valid") == _CLEAR_RUN)
        return self.chosen(slice(runs[0] if len(runs) else 0, None))

    def columns(self) -> dict[str, Array]:
        real, imaginary = self.values.real, self.values.imag
        return {
            "frequency_hz": self.frequency_hz,
            "real": real,
            "imaginary": imaginary,
            "uncertainty": self.uncertainty,
        }

    @classmethod
    def of_columns(cls, columns: dict[str, Array]) -> "FrequencyResponse":
        return cls(columns["frequency_hz"], columns["real"] + 1j * columns["imaginary"], columns["uncertainty"])

    def file(self) -> tuple[str, str]:
        """The name and the text of a file that holds these points."""
        rows = zip(*self.columns().values(), strict=True)
        text = ",".join(self.columns()) + "\n" + "".join("{:.12g},{:.9g},{:.9g},{:.4g}\n".format(*row) for row in rows)
        return named_by_content("response", text)


def scatter(residual: Complex, scale: Array) -> Array:
    """The RMS noise of each point, for noise that is locally in proportion to `scale`.

    A model's own error changes slowly from point to point, so differences leave it out. Their median leaves out
    the few sharp modes that the model lacks.
    """
    if len(residual) < 3:
        return np.zeros(len(residual))
    # The second difference of white noise has 6 times its power, and a complex Gaussian's median power is ln 2 of it.
    spread = np.convolve(scale**2, [1, 4, 1], "valid")
    power = np.abs(np.diff(residual, 2)) ** 2 / np.maximum(spread, 1e-300)
    return scale * np.sqrt(
        scipy.ndimage.median_filter(np.pad(power, 1, "edge"), _NEIGHBOURS, mode="reflect") / np.log(2)
    )


def with_scatter(points: FrequencyResponse, model: Complex) -> FrequencyResponse:
    """The points, in order of frequency. Unless all state an uncertainty, it is their scatter about `model`."""
    if np.isfinite(points.uncertainty).all():
        return points
    # The ratio to the model is smooth where the model is far off, and the difference is smooth at its zeros.
    values = points.values
    ratio = values / np.where(model == 0, 1e-100, model)
    of_difference = scatter(values - model, np.maximum(np.abs(values), np.abs(model)))
    return replace(points, uncertainty=np.minimum(of_difference, scatter(ratio, np.abs(ratio)) * np.abs(model)))


def read_measurement(path: Path, expected_points: int | None, model: Callable[[Array], Complex]) -> FrequencyResponse:
    """The response in any file that `fit` reads as one. `model` gives the plant's at frequencies in Hz."""
    # The readers are imported only now, since they take a third of a second and many rigs have no measurement.
    recording = pkgutil.resolve_name("coanda.design.recordings:read_recording")(path)
    with blaming(path):
        if recording.kind != "frequency":
            raise InputError("is not a frequency response.")
        points, _ = pkgutil.resolve_name("coanda.design.recordings.responses:frequency_response")(recording)
        _check_whole(points, expected_points)
    points = points.below(np.inf)
    return with_scatter(points, model(points.frequency_hz))


def _check_whole(measurement: FrequencyResponse, expected_points: int | None) -> None:
    points = len(measurement.frequency_hz)
    if expected_points not in (None, points):
        raise InputError(f"is damaged: it has {points} points, and response_points says {expected_points}.")
    if points > MAX_POINTS:
        raise InputError(f"has {points} points, past the limit of {MAX_POINTS}.")
    stated = measurement.uncertainty if measurement.states_uncertainty else 0.0
    if not (good := np.isfinite(measurement.frequency_hz + measurement.values + stated) & (stated >= 0)).all():
        raise InputError(f"is damaged: point {good.argmin() + 1} lacks a value, or has a negative uncertainty.")
