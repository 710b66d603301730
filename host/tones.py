"""The empirical transfer function at one frequency, from averaged cross-spectra."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

MIN_SEGMENTS = 6  # with fewer, noise alone passes for signal too often


@dataclass(frozen=True)
class Tone:
    frequency_hz: float
    response: complex  # the output's unit for each of the input's
    coherence: float
    snr_db: float  # of the averaged response


def segment_samples(frequency_hz: float, sample_rate_hz: float) -> int:
    """A whole number of periods, near enough, and at least 32 samples."""
    period = sample_rate_hz / frequency_hz
    return round(period * math.ceil(32 / period))


def estimate_tone(
    control: NDArray[np.float64], measured: NDArray[np.float64], frequency_hz: float, sample_rate_hz: float
) -> Tone:
    """Segments with a lost sample are left out."""
    length = segment_samples(frequency_hz, sample_rate_hz)
    # Noise that is correlated from one short segment to the next would flatter the coherence.
    length *= max(len(control) // length // (2 * MIN_SEGMENTS), 1)
    angle = 2 * np.pi * frequency_hz / sample_rate_hz * np.arange(length)
    # Fitting a mean too keeps it from leaking in where the periods are not quite whole.
    cosine, sine, _ = np.linalg.pinv(np.column_stack([np.cos(angle), np.sin(angle), np.ones(length)]))
    inputs, outputs = (
        values[: len(values) // length * length].reshape(-1, length) @ (cosine - 1j * sine)
        for values in (control, measured)
    )
    whole = np.isfinite(inputs + outputs)
    inputs, outputs = inputs[whole], outputs[whole]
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
