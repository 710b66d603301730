"""The empirical transfer function at one frequency, from averaged cross-spectra."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coanda.contract.errors import InputError
from coanda.contract.formats import SWEEP_BITS

MIN_SEGMENTS = 6  # with fewer, noise alone passes for signal too often
LOWEST_TURNS = 2.0 ** (4 - SWEEP_BITS)  # of a sine, in each sample
_LEAST_ERROR = 1e-3  # as a share. Rounding and a tone's own start leave errors that no scatter shows.

Samples = NDArray[np.float64]


@dataclass(frozen=True)
class Tone:
    frequency_hz: float
    response: complex  # the output's unit for each of the input's
    coherence: float
    snr_db: float  # of the averaged response


class Estimate(NamedTuple):
    value: complex
    error: float  # its RMS size


@dataclass(frozen=True)
class LoopTone:
    """What a running loop made of a sine that was added to its control."""

    frequency_hz: float
    amplitude_v: float
    samples: int
    segments: int
    sensitivity: Estimate  # the control over the sine
    plant: Estimate  # sensor volts over the control


def segment_samples(frequency_hz: float, sample_rate_hz: float) -> int:
    """A whole number of periods, near enough, and at least 32 samples."""
    period = sample_rate_hz / frequency_hz
    return round(period * math.ceil(32 / period))


def tone_step(frequency_hz: float, rate_hz: float) -> int:
    """As the board's register has it."""
    lowest = rate_hz * LOWEST_TURNS
    if not lowest <= frequency_hz < rate_hz / 2:
        raise InputError(
            f"The frequency {frequency_hz:g} Hz is out of range. Choose from {lowest:.2g} to below {rate_hz / 2:g} Hz."
        )
    return round(frequency_hz / rate_hz * (1 << SWEEP_BITS))


def _segment_length(samples: int, frequency_hz: float, sample_rate_hz: float) -> int:
    """Noise that is correlated from one short segment to the next would flatter the coherence."""
    length = segment_samples(frequency_hz, sample_rate_hz)
    return length * max(samples // length // (2 * MIN_SEGMENTS), 1)


def _normal_equations(signals: list[Samples], frequency_hz: float, sample_rate_hz: float) -> tuple[Samples, Samples]:
    """For each segment, of the least-squares fit of a cosine, a sine and a mean to the samples that arrived.

    Fitting a mean too keeps it from leaking in where the periods are not quite whole.
    """
    length = _segment_length(len(signals[0]), frequency_hz, sample_rate_hz)
    values = np.column_stack(signals)[: len(signals[0]) // length * length].reshape(-1, length, len(signals))
    angle = 2 * np.pi * frequency_hz / sample_rate_hz * np.arange(len(values) * length).reshape(-1, length)
    arrived = np.isfinite(values).all(axis=2, keepdims=True)
    shapes = np.stack([np.cos(angle), np.sin(angle), np.ones(angle.shape)], axis=2) * arrived
    return shapes.mT @ shapes, shapes.mT @ np.where(arrived, values, 0.0)


def _phasors(grams: Samples, moments: Samples) -> NDArray[np.complex128]:
    """A row for each signal, and a column for each set of equations."""
    fitted = np.linalg.pinv(grams) @ moments
    return np.asarray(fitted[:, 0] - 1j * fitted[:, 1]).T


def estimate_loop_tone(
    sine: Samples, control: Samples, output: Samples, frequency_hz: float, sample_rate_hz: float
) -> LoopTone:
    """Only what follows the known `sine` counts, so the noise that goes round the loop adds no bias.

    The fit is to all the samples that arrived, however many were lost. Its errors are the jackknife's: they come from
    how far it moves when each segment is left out.
    """
    grams, moments = _normal_equations([sine, control, output], frequency_hz, sample_rate_hz)
    gram, moment = grams.sum(axis=0), moments.sum(axis=0)
    added, controls, outputs = _phasors(np.array([gram, *(gram - grams)]), np.array([moment, *(moment - moments)]))

    def with_error(top: NDArray[np.complex128], bottom: NDArray[np.complex128]) -> Estimate:
        with np.errstate(all="ignore"):
            ratio = np.nan_to_num(top / bottom)
        error = np.sqrt(np.var(ratio[1:]) * (len(grams) - 1)) if (grams[:, 2, 2] > 0).sum() > 2 else np.inf
        return Estimate(complex(ratio[0]), float(error + _LEAST_ERROR * abs(ratio[0]) + 1e-12))

    sensitivity, plant = with_error(controls, added), with_error(outputs, controls)
    return LoopTone(frequency_hz, float(abs(added[0])), len(sine), len(grams), sensitivity, plant)


def estimate_tone(control: Samples, measured: Samples, frequency_hz: float, sample_rate_hz: float) -> Tone:
    """Segments with a lost sample are left out."""
    grams, moments = _normal_equations([control, measured], frequency_hz, sample_rate_hz)
    whole = grams[:, 2, 2] == _segment_length(len(control), frequency_hz, sample_rate_hz)
    inputs, outputs = _phasors(grams[whole], moments[whole])
    input_power, output_power, cross = (
        np.vdot(inputs, inputs).real,
        np.vdot(outputs, outputs).real,
        np.vdot(inputs, outputs),
    )
    if len(inputs) < 2 or input_power * output_power < 1e-40:
        return Tone(frequency_hz, 0j, 0.0, -100.0)
    coherence = float(np.clip(abs(cross) ** 2 / (input_power * output_power), 1e-12, 1 - 1e-12))
    snr = (len(inputs) - 1) * coherence / (1 - coherence)
    return Tone(frequency_hz, complex(cross / input_power), coherence, 10 * math.log10(snr))
