"""The one form that all data takes for fitting: output = G * input, at a list of frequencies."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..lti.system import Array, Complex
from ..rig.tables import MAX_DELAY_SAMPLES
from .excitation import ExcitingPart, of_sines, sensor_noise, sines_in, without_leakage
from .record import SAMPLE_ROWS

STANDS_OUT = 3.0  # standard errors, which noise alone passes at one complex point in 8,000
_BANDS = 500  # spaced evenly, and as many again by ratio. That resolves a damping of about 0.01.
_TREND_DECAYS = (0.0, 3.0, 9.0)  # time constants in the record. Together they follow any warming curve.
_NOISE_POINTS = 30  # the fewest that show a level of noise, which they do to about 20 %
_NOISE_RANGE = 1e-3  # weights stay within 30 dB, so that no quiet band outweighs those that hold the signal


class Drift(NamedTuple):
    """Noise that becomes a random walk below the angle `corner`; or behind a free mass, the integral of one."""

    corner: float
    integrals: int = 1

    def shape(self, angles: Array) -> Array:
        return 1 + (self.corner / angles) ** (2 * self.integrals)


@dataclass(frozen=True)
class Spectra:
    """The error to make small is |output - G * input|, so weights are folded into both.

    A time record is not periodic. Its spectrum therefore has one more term, `transient` times a
    polynomial over G's own denominator, and a delay brings in `edge`: the samples before the
    record less those at its end, latest first. A sensor that drifts adds `trends`.

    Under feedback, `instrument` is the part of `input` that owes nothing to the noise.
    """

    angles: Array
    input: Complex
    output: Complex
    longest_delay: int
    transient: Complex | None = None
    edge: Array = field(default_factory=lambda: np.zeros(0))
    instrument: Complex | None = None
    drifts: bool = False
    tones: tuple[complex, ...] = ()  # the poles of what rings in the output with no input, such as hum
    least_delay: int = -1  # which is feedthrough. A loop has none.
    least_noise: float = 0.0  # the power at each point, if the weights make that known
    linear: bool = True  # or else the residual is known to be more than noise
    excitation: ExcitingPart | None = None  # the input or the instrument, less what leaks from the record's ends

    def delayed_input(self, delay: int) -> Complex:
        turn = np.exp(-1j * self.angles)
        delayed = self.input * turn**delay
        if self.transient is not None and delay > 0:
            delayed += self.transient * np.polyval(self.edge[:delay], turn)
        return delayed

    @property
    def trends(self) -> Complex:
        """A column for each shape of drift: a ramp, and curves such as a rig follows while it warms up."""
        assert self.transient is not None
        decays = np.array(_TREND_DECAYS) * self.angles[0] / (2 * np.pi)
        return self.transient[:, None] / np.expm1(-decays - 1j * self.angles[:, None])

    @property
    def tone_shapes(self) -> Complex:
        """Two columns for each tone, which give it any size and phase."""
        z, poles = np.exp(1j * self.angles)[:, None], np.array(self.tones)
        shapes = z / ((z - poles) * (z - poles.conj())) * (1 if self.transient is None else self.transient[:, None])
        return np.hstack([shapes, shapes * z])

    def weighted(self, weights: Array) -> "Spectra":
        transient, instrument = (None if each is None else each * weights for each in (self.transient, self.instrument))
        return replace(
            self, input=self.input * weights, output=self.output * weights, transient=transient, instrument=instrument
        )

    def thinned(self, most: int) -> "Spectra":
        """The spectra at every so many of the points."""
        kept = slice(None, None, -(-len(self.angles) // most))
        arrays = {name: getattr(self, name) for name in ("angles", "input", "output", "transient", "instrument")}
        return replace(self, **{name: values[kept] for name, values in arrays.items() if values is not None})

    def under_drift(self, drift: Drift) -> "Spectra":
        return replace(self.weighted(drift.shape(self.angles) ** -0.5), drifts=True) if drift.corner else self

    def drift_in(self, residual: Complex, most_integrals: int = 1) -> Drift:
        """The likeliest drift for the lowest tenth of the residual's frequencies, if the BIC prefers it to none."""
        count = min(max(most_integrals * len(residual) // 10, _NOISE_POINTS), len(residual))
        angles, power = self.angles[:count], np.abs(residual[:count]) ** 2 + 1e-300
        corners = np.geomspace(angles[0], 3 * angles[-1], _NOISE_POINTS).tolist()
        drifts = [Drift(0.0), *(Drift(corner, n + 1) for n in range(most_integrals) for corner in corners)]
        shapes = np.array([drift.shape(angles) for drift in drifts])
        unlikeliness = count * np.log((power / shapes).mean(axis=1)) + np.log(shapes).sum(axis=1)
        negligible = power.sum() < 1e-8 * np.sum(np.abs(self.output) ** 2)
        unlikeliness[1:] += np.log(2 * count)
        return drifts[0 if negligible else unlikeliness.argmin()]

    def whitened(self, residual: Complex, drift: Drift) -> "Spectra":
        """The spectra weighted by the noise that a first fit leaves, so that drift and hum count for little."""
        steady = np.abs(residual) ** 2 / drift.shape(self.angles)
        power = ndimage.uniform_filter1d(
            steady, max(len(residual) // _NOISE_POINTS, _NOISE_POINTS // 2), mode="reflect"
        )
        weights = 1 / np.sqrt(np.maximum(power, _NOISE_RANGE * power.max()) + 1e-300)
        return self.under_drift(drift).weighted(weights / weights.max())

    def unbiased(self, undelayed: Complex | None = None, delay: int = 0) -> "Spectra":
        """The instrument as the input, and the output less what a model makes of the rest of the input.

        A fit that gives the same model back leaves a residual that is uncorrelated with the instrument.
        """
        if self.instrument is None:
            return self
        rest = self.delayed_input(delay) - self.instrument * np.exp(-1j * self.angles * delay)
        output = self.output if undelayed is None else self.output - undelayed * rest
        return replace(self, input=self.instrument, output=output, edge=np.zeros(0), instrument=None, least_delay=0)

    def peak_lag(self) -> int:
        """Where the impulse response is largest. The delay is no longer than that."""
        power = np.abs(self.input) ** 2
        response = (
            self.output * self.input.conj() / (power + 0.1 * np.median(power) + 1e-300)
        )  # finite where it is silent
        response *= np.gradient(self.angles)
        lags = np.arange(self.longest_delay + 1)
        turns = np.exp(1j * np.outer(lags, self.angles))
        plain, whitened = turns @ (self.output * self.input.conj()), turns @ response
        return int(max(np.abs(plain.real).argmax(), np.abs(whitened.real).argmax()))


def _bands(count: int) -> np.ndarray:
    """Where each band of neighbouring points starts."""
    edges = np.concatenate(
        [np.linspace(0, count, _BANDS, endpoint=False), np.geomspace(1, count, _BANDS, endpoint=False)]
    )
    return np.arange(count) if count <= 2 * _BANDS else np.unique(edges.astype(int))


def of_time_record(control: Array, measured: Array, instrument: Array | None = None) -> Spectra:
    """A long record's spectrum is averaged in narrow bands, so the fit takes the same time for any length."""
    longest = min(len(control) // 4, MAX_DELAY_SAMPLES)  # a longer delay would leave little to fit
    lead = longest
    if len(control) < SAMPLE_ROWS:  # it cannot spare that many rows
        lead = min(_of_time_record(control, measured, instrument, longest, 0).unbiased().peak_lag() + 2, longest)
    # The start is kept back as the delayed input's history, unless the few steps that it has would go with it.
    changes = np.flatnonzero(np.diff(control))
    lead = min(lead, int(changes[0])) if 0 < len(changes) < 10 else lead
    return _of_time_record(control, measured, instrument, longest, lead)


def _of_time_record(control: Array, measured: Array, instrument: Array | None, longest: int, lead: int) -> Spectra:
    samples = len(control) - lead
    samples = fft.prev_fast_len(samples) if samples > SAMPLE_ROWS else samples
    kept = slice(lead, lead + samples)
    back = np.arange(1, longest + 2)
    edge = control[np.maximum(lead - back, 0)] - control[lead + samples - back]

    with ThreadPoolExecutor(2) as pool:
        inputs, outputs = pool.map(lambda values: fft.rfft(values[kept])[1:], (control, measured))  # without the means
    angles = 2 * np.pi * np.arange(1, len(inputs) + 1) / samples
    starts = _bands(len(inputs))
    sure = None if instrument is None else _no_stronger(instrument[kept], control[kept])
    against, source = (inputs, control) if sure is None or instrument is None else (sure, instrument)
    power = against.real**2 + against.imag**2
    sines = sines_in(source[kept], power)

    floors = STANDS_OUT * sensor_noise(control[kept]) * np.sqrt(samples * np.diff(starts, append=len(inputs)))

    def spectra_of(angles: Array, whole: Complex, output: Complex, transient: Complex, part: Complex) -> Spectra:
        found = Spectra(angles, whole, output, longest, transient, edge, None if sure is None else part)
        if sines is not None:
            return replace(found, excitation=of_sines(part, angles, sines))
        size = without_leakage(part, transient, angles, source, kept)
        return replace(found, excitation=ExcitingPart(angles, size * (size > floors)))

    if len(starts) == len(inputs):
        return spectra_of(angles, inputs, outputs, np.ones(len(inputs), dtype=complex), against)
    band_power = np.add.reduceat(power, starts)
    excited = band_power > 1e-20 * band_power.max()
    size, floors = np.sqrt(band_power[excited]), floors[excited]

    def banded(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts)[excited] / size

    np.conjugate(against, out=against)
    outputs *= against
    whole = size + 0j if sure is None else banded(inputs * against)
    return spectra_of(banded(power * angles) / size, whole, banded(outputs), banded(against), size + 0j)


def _no_stronger(instrument: Array, control: Array) -> Complex:
    """The instrument's spectrum, scaled down wherever it exceeds the input's, as it may beside an integrator."""
    window = np.hanning(len(control))
    own, most = (  # each averaged over the window's main lobe
        np.convolve(np.abs(fft.rfft((each - each.mean()) * window)[1:]) ** 2, np.ones(5), "same")
        for each in (instrument, control)
    )
    return np.asarray(fft.rfft(instrument)[1:] * np.sqrt(np.minimum(most / (own + 1e-300), 1.0)))


def of_frequency_response(angles: Array, response: Complex, weights: Array) -> Spectra:
    """`weights` are inverse standard errors."""
    # An even selection of the points, so that the search takes no longer than for a time record.
    picked = np.unique(np.linspace(0, len(angles) - 1, 4 * _BANDS).astype(int))
    angles, response, weights = angles[picked], response[picked], weights[picked]
    # Past this, a delay turns by more than half a circle between neighbouring points.
    longest = int(min(np.pi / np.median(np.diff(angles)), MAX_DELAY_SAMPLES))
    return Spectra(angles, weights.astype(complex), weights * response, longest, least_noise=1.0)
