"""The empirical transfer function at one frequency, by least squares, with its error by the jackknife."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from coanda.contract.errors import InputError
from coanda.contract.formats import SWEEP_BITS

MIN_SEGMENTS = 6  # with fewer, noise alone passes for signal too often
LOWEST_TURNS = 2.0 ** (4 - SWEEP_BITS)  # of a sine, in each sample
_LEAST_ERROR = 1e-3  # as a share. Rounding and a tone's own start leave errors that no scatter shows.
_LEAST_AMPLITUDE = 1e-12  # in volts: less is only rounding

Samples = NDArray[np.float64]
Phasors = NDArray[np.complex128]


@dataclass(frozen=True)
class Tone:
    """What one sine showed. An uncertainty is the RMS size of the error. An open loop is the case of sensitivity 1."""

    frequency_hz: float
    response: complex  # the output's unit for each of the control's
    coherence: float = field(init=False)
    snr_db: float = field(init=False)  # of the response
    uncertainty: float
    amplitude_v: float
    samples: int
    segments: int
    sensitivity: complex = 1  # the control over the sine
    sensitivity_uncertainty: float = 0.0
    inverse_controller: complex = 0  # the output over the feedback's part of the control, with its sign turned
    inverse_controller_uncertainty: float = math.inf

    def __post_init__(self) -> None:
        snr = max(abs(self.response) / self.uncertainty, 1e-5) ** 2
        object.__setattr__(self, "snr_db", 10 * math.log10(snr))
        object.__setattr__(self, "coherence", coherence_at(snr, self.segments))


def coherence_at(snr: float, segments: int) -> float:
    """The coherence that cross-spectra over so many segments have, if their mean has this ratio of signal to noise."""
    return snr / (snr + max(segments - 1, 1))


def segment_samples(frequency_hz: float, sample_rate_hz: float) -> int:
    """A whole number of periods, near enough, and at least 32 samples."""
    period = sample_rate_hz / frequency_hz
    return round(period * math.ceil(32 / period))


def tone_step(frequency_hz: float, rate_hz: float) -> int:
    """The frequency as the board's register has it."""
    lowest = rate_hz * LOWEST_TURNS
    if not lowest <= frequency_hz < rate_hz / 2:
        raise InputError(
            f"The frequency {frequency_hz:g} Hz is out of range. Choose from {lowest:.2g} to below {rate_hz / 2:g} Hz."
        )
    return round(frequency_hz / rate_hz * (1 << SWEEP_BITS))


def fit_sine(record: Samples, turns: float) -> tuple[float, complex]:
    """The mean and the phasor of the sine that makes `turns` in each sample."""
    means, phasors = _solved(*_normal_equations([record], turns, len(record)))
    return float(means[0, 0]), complex(phasors[0, 0])


def estimate_tone(
    control: Samples, output: Samples, frequency_hz: float, sample_rate_hz: float, sine: Samples | None = None
) -> Tone:
    """The tone in these samples. `sine` is what was added to a running loop; in open loop, that is the control.

    Only what follows the sine counts, so the noise that goes round a loop adds no bias. The fit is to all the samples
    that arrived. Its errors are the jackknife's: they come from how far it moves when each segment is left out.
    """
    length = segment_samples(frequency_hz, sample_rate_hz)
    # Noise that is correlated from one short segment to the next would flatter the errors.
    length *= max(len(control) // length // (2 * MIN_SEGMENTS), 1)
    signals = [control if sine is None else sine, control, output]
    grams, moments = _normal_equations(signals, frequency_hz / sample_rate_hz, length)
    gram, moment = grams.sum(axis=0), moments.sum(axis=0)
    added, controls, outputs = _solved(np.array([gram, *(gram - grams)]), np.array([moment, *(moment - moments)]))[1]

    def ratio_and_error(top: Phasors, bottom: Phasors) -> tuple[complex, float]:
        moved = np.abs(bottom) > _LEAST_AMPLITUDE
        ratio = np.divide(top, bottom, out=np.zeros_like(top), where=moved)
        error = np.sqrt(np.var(ratio[1:]) * (len(grams) - 1)) if (grams[:, 2, 2] > 0).sum() > 2 else np.inf
        return complex(ratio[0]), float(error + _LEAST_ERROR * abs(ratio[0]) + 1e-12)

    plant, sensitivity = ratio_and_error(outputs, controls), ratio_and_error(controls, added)
    inverse = ratio_and_error(outputs, added - controls) if sine is not None else (0j, math.inf)
    return Tone(frequency_hz, *plant, float(abs(added[0])), len(control), len(grams), *sensitivity, *inverse)


def _normal_equations(signals: list[Samples], turns: float, length: int) -> tuple[Samples, Samples]:
    """Each segment's equations for the least-squares fit of a cosine, a sine and a mean to the samples that arrived.

    Fitting a mean too keeps it from leaking in where the periods are not quite whole.
    """
    values = np.column_stack(signals)[: len(signals[0]) // length * length].reshape(-1, length, len(signals))
    angle = 2 * np.pi * turns * np.arange(len(values) * length).reshape(-1, length)
    arrived = np.isfinite(values).all(axis=2, keepdims=True)
    shapes = np.stack([np.cos(angle), np.sin(angle), np.ones(angle.shape)], axis=2) * arrived
    return shapes.mT @ shapes, shapes.mT @ np.where(arrived, values, 0.0)


def _solved(grams: Samples, moments: Samples) -> tuple[Samples, Phasors]:
    """The means and the phasors, with a row for each signal and a column for each set of equations."""
    fitted = np.linalg.pinv(grams) @ moments
    return fitted[:, 2].T, np.asarray(fitted[:, 0] - 1j * fitted[:, 1]).T
