"""A measured frequency response with its uncertainty, and the file that holds one."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy  # it loads scipy.ndimage only on first use

from coanda.contract.errors import InputError, blaming
from coanda.contract.lazy import on_first_use

from .system import Array, Complex

# The readers take a third of a second to load, and many rigs have no measurement.
_reader = on_first_use(
    "coanda.design", {"recordings": ("read_recording",), "recordings.responses": ("frequency_response",)}
)

MAX_POINTS = 20_000
NOISE_ALLOWANCE = 2.0  # times a point's uncertainty, which 98 % of errors are within
_NEIGHBOURS = 21
_CLEAR_RUN = 5


@dataclass(frozen=True, eq=False)
class FrequencyResponse:
    """In sensor volts for each control volt. `uncertainty` is the RMS size of each point's error."""

    frequency_hz: Array
    values: Complex
    uncertainty: Array

    def below(self, highest_hz: float) -> "FrequencyResponse":
        """In order, without 0 Hz or repeats."""
        _, first = np.unique(self.frequency_hz, return_index=True)
        kept = first[(self.frequency_hz[first] > 0) & (self.frequency_hz[first] < highest_hz)]
        return self.chosen(kept)

    def chosen(self, which: np.ndarray | slice) -> "FrequencyResponse":
        return FrequencyResponse(self.frequency_hz[which], self.values[which], self.uncertainty[which])

    @property
    def clear(self) -> np.ndarray:
        """Which points stand well above their noise."""
        return NOISE_ALLOWANCE * self.uncertainty < np.abs(self.values) / 2

    def from_first_clear(self) -> "FrequencyResponse":
        """Drift swamps the lowest points of many a measurement, and those would forbid any integrator."""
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
        """Its name and text. The name follows from the text, so a new fit leaves an older rig's file alone."""
        rows = zip(*self.columns().values(), strict=True)
        text = ",".join(self.columns()) + "\n" + "".join("{:.12g},{:.9g},{:.9g},{:.4g}\n".format(*row) for row in rows)
        return f"response-{hashlib.sha256(text.encode()).hexdigest()[:8]}.csv", text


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


def with_scatter(
    frequency_hz: Array, values: Complex, model: Complex, stated: Array | None = None
) -> FrequencyResponse:
    """Points in order of frequency. An uncertainty that is not `stated` is their scatter about `model`."""
    if stated is None:
        # Where the model is far off, the ratio to it is smooth and the difference is not; at its zeros, the reverse.
        ratio = values / np.where(model == 0, 1e-100, model)
        of_difference = scatter(values - model, np.maximum(np.abs(values), np.abs(model)))
        stated = np.minimum(of_difference, scatter(ratio, np.abs(ratio)) * np.abs(model))
    return FrequencyResponse(frequency_hz, values, stated)


def read_measurement(path: Path, expected_points: int | None, model: Callable[[Array], Complex]) -> FrequencyResponse:
    """Any file that `fit` reads as a frequency response. `model` gives the plant's at frequencies in Hz."""
    recording = _reader("read_recording")(path)
    with blaming(path):
        if recording.kind != "frequency":
            raise InputError("is not a frequency response.")
        frequency_hz, values, _, stated, _ = _reader("frequency_response")(recording)
        _check_whole(
            FrequencyResponse(frequency_hz, values, 0 * frequency_hz if stated is None else stated), expected_points
        )
    order = np.argsort(frequency_hz, kind="stable")
    order = order[frequency_hz[order] > 0]
    frequency_hz, values = frequency_hz[order], values[order]
    return with_scatter(frequency_hz, values, model(frequency_hz), None if stated is None else stated[order])


def _check_whole(measurement: FrequencyResponse, expected_points: int | None) -> None:
    points = len(measurement.frequency_hz)
    if expected_points not in (None, points):
        raise InputError(f"is damaged: it has {points} points, and response_points says {expected_points}.")
    if points > MAX_POINTS:
        raise InputError(f"has {points} points, past the limit of {MAX_POINTS}.")
    finite = np.isfinite(measurement.frequency_hz + measurement.values + measurement.uncertainty)
    if not (good := finite & (measurement.uncertainty >= 0)).all():
        raise InputError(f"is damaged: point {good.argmin() + 1} lacks a value, or has a negative uncertainty.")
