"""The one form that all data takes for fitting: output = G * input, at a list of frequencies."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import fft, ndimage

from ..linear import Array, Complex
from ..tables import MAX_DELAY_SAMPLES

_BANDS = 500  # spaced evenly, and as many again by ratio
_NOISE_RANGE = 1e-3  # weights stay within 30 dB, so that no quiet band outweighs those that hold the signal


@dataclass(frozen=True)
class Spectra:
    """The error to make small is |output - G * input|, so weights are folded into both.

    A time record is not periodic. Its spectrum therefore has one more term, `transient` times a
    polynomial over G's own denominator, and a delay brings in `edge`: the samples before the
    record less those at its end, latest first.
    """

    angles: Array
    input: Complex
    output: Complex
    longest_delay: int
    transient: Complex | None = None
    edge: Array = field(default_factory=lambda: np.zeros(0))

    def delayed_input(self, delay: int) -> Complex:
        turn = np.exp(-1j * self.angles)
        delayed = self.input * turn**delay
        if self.transient is not None and delay > 0:
            delayed += self.transient * np.polyval(self.edge[:delay], turn)
        return delayed

    def whitened(self, residual: Complex) -> "Spectra":
        """Weighted by the noise that a first fit leaves, so that drift and hum count for as little as they should."""
        power = ndimage.uniform_filter1d(np.abs(residual) ** 2, max(len(residual) // 25, 15), mode="reflect")
        weights = 1 / np.sqrt(np.maximum(power, _NOISE_RANGE * power.max()) + 1e-300)
        weights /= weights.max()
        transient = None if self.transient is None else self.transient * weights
        return replace(self, input=self.input * weights, output=self.output * weights, transient=transient)

    def peak_lag(self) -> int:
        """Where the impulse response is largest. The delay is no longer than that."""
        power = np.abs(self.input) ** 2
        response = self.output * self.input.conj() / (power + 0.1 * np.median(power) + 1e-300)
        response *= np.gradient(self.angles)
        lags = np.arange(self.longest_delay + 1)
        plain = np.exp(1j * np.outer(lags, self.angles)) @ (self.output * self.input.conj())
        whitened = np.exp(1j * np.outer(lags, self.angles)) @ response
        return int(max(np.abs(plain.real).argmax(), np.abs(whitened.real).argmax()))


def _bands(count: int) -> np.ndarray:
    """Where each band of neighbouring points starts."""
    edges = np.concatenate(
        [np.linspace(0, count, _BANDS, endpoint=False), np.geomspace(1, count, _BANDS, endpoint=False)]
    )
    return np.arange(count) if count <= 2 * _BANDS else np.unique(edges.astype(int))


def of_time_record(control: Array, measured: Array) -> Spectra:
    """A long record's spectrum is averaged in narrow bands, so the fit takes the same time for any length."""
    longest = min(len(control) // 4, MAX_DELAY_SAMPLES)
    lead = longest
    if len(control) < 100 * longest:
        lead = min(_of_time_record(control, measured, longest, 0).peak_lag() + 2, longest)
    # The start is kept back as the delayed input's history, unless the few steps that it has would go with it.
    changes = np.flatnonzero(np.diff(control))
    return _of_time_record(control, measured, longest, min(lead, int(changes[0])) if len(changes) < 10 else lead)


def _of_time_record(control: Array, measured: Array, longest: int, lead: int) -> Spectra:
    samples = len(control) - lead
    samples = fft.prev_fast_len(samples) if samples > 10_000 else samples
    kept = slice(lead, lead + samples)
    back = np.arange(1, longest + 2)
    edge = control[np.maximum(lead - back, 0)] - control[lead + samples - back]

    inputs, outputs = fft.rfft(control[kept])[1:], fft.rfft(measured[kept])[1:]  # without the means
    angles = 2 * np.pi * np.arange(1, len(inputs) + 1) / samples
    starts = _bands(len(inputs))
    if len(starts) == len(inputs):
        return Spectra(angles, inputs, outputs, longest, np.ones(len(inputs), dtype=complex), edge)
    power = inputs.real**2 + inputs.imag**2
    band_power = np.add.reduceat(power, starts)
    excited = band_power > 1e-20 * band_power.max()
    np.conjugate(inputs, out=inputs)
    outputs *= inputs
    size = np.sqrt(band_power[excited])
    centre, output, transient = (
        np.add.reduceat(values, starts)[excited] for values in (power * angles, outputs, inputs)
    )
    return Spectra(centre / size**2, size.astype(complex), output / size, longest, transient / size, edge)


def of_frequency_response(angles: Array, response: Complex, weights: Array) -> Spectra:
    picked = np.unique(np.linspace(0, len(angles) - 1, 4 * _BANDS).astype(int))
    angles, response, weights = angles[picked], response[picked], weights[picked]
    # Past this, a delay turns by more than half a circle between neighbouring points.
    longest = int(min(np.pi / np.median(np.diff(angles)), MAX_DELAY_SAMPLES))
    return Spectra(angles, weights.astype(complex), weights * response, longest)
