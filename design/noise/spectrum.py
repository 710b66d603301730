"""The disturbance at the output, as the sensor's samples see it: a continuous spectrum, and pure tones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..lti.system import Array, Complex

_MOST_BANDS = 3000
_BANDS_A_DECADE = 150


@dataclass(frozen=True, eq=False)
class Spectrum:
    """In sensor volts, from 0 Hz to half the sample rate. Each power is spread evenly between its two edges."""

    edges_hz: Array
    powers: Array
    tones_hz: Array
    tone_amplitudes: Array  # peak
    rounding_rms: float  # the ADC's, which is white, and comes on top
    rate_hz: float

    @classmethod
    def sampled(
        cls, edges_hz: Array, powers: Array, tones_hz: Array, amplitudes: Array, rounding_rms: float, rate_hz: float
    ) -> "Spectrum":
        """The spectrum once all that lies above half the sample rate has aliased, in no more bands than it needs."""
        running, edges = np.append(0, np.cumsum(powers)), alias_hz(edges_hz, rate_hz)
        edges = np.union1d(edges, [0, rate_hz / 2] if edges_hz[-1] > rate_hz / 2 else [])
        below = np.zeros(len(edges))
        for image in np.arange(0, edges_hz[-1] + rate_hz, rate_hz):
            below += np.interp(image + edges, edges_hz, running) - np.interp(image - edges, edges_hz, running)
        kept = _telling_edges(edges, below)
        bands = np.maximum(np.diff(below[kept]), 0.0)
        return cls(edges[kept], bands, alias_hz(tones_hz, rate_hz), amplitudes, rounding_rms, rate_hz)

    @cached_property
    def rms(self) -> float:
        """Without the ADC's rounding."""
        return float(np.sqrt(self.powers.sum() + (self.tone_amplitudes**2).sum() / 2))

    def power_below(self, frequency_hz: Array) -> Array:
        """The power of the continuous spectrum below each frequency."""
        return np.interp(frequency_hz, self.edges_hz, np.append(0, np.cumsum(self.powers)))

    def cell_edges_hz(self, angles: Array) -> Array:
        """The edges of the band that each angle stands for: all that is nearer to it than to any other angle."""
        return np.concatenate([[0.0], (angles[1:] + angles[:-1]) / 2, [np.pi]]) * self.rate_hz / (2 * np.pi)

    def cell_powers(self, angles: Array) -> tuple[Array, Array]:
        """The power that each of these rising angles stands for: of the disturbance, and of the rounding."""
        edges = self.cell_edges_hz(angles)
        powers = np.diff(self.power_below(edges))
        np.add.at(powers, np.searchsorted(edges[1:-1], self.tones_hz), self.tone_amplitudes**2 / 2)
        return powers, self.rounding_rms**2 * np.diff(edges) / (self.rate_hz / 2)

    def rms_through(self, angles: Array, gains: Complex | Array) -> Array:
        """The RMS of the disturbance and the ADC's rounding, after each row of `gains`."""
        return np.asarray(np.sqrt(np.abs(gains) ** 2 @ sum(self.cell_powers(angles))))

    def telling_angles(self, count: int) -> Array:
        """Angles to integrate at: each tone, and more where the spectrum has power, before or after an integrator."""
        places = [self.edges_hz[_quantiles(self.powers * weights, count)] for weights in (1, self.edges_hz[1:] ** 2)]
        return 2 * np.pi * np.concatenate([self.tones_hz, *places]) / self.rate_hz

    def record(self, samples: int, seed: int) -> Array:
        """One period of a signal that has the continuous part's power at each frequency, with random phases."""
        powers = np.diff(self.power_below((np.arange(samples // 2 + 2) - 0.5) * self.rate_hz / samples))
        phases = np.exp(2j * np.pi * np.random.default_rng([seed, 1]).random(len(powers)))
        return np.fft.irfft(samples * np.sqrt(powers / 2) * phases, samples)


def alias_hz(frequency_hz: Array, rate_hz: float) -> Array:
    return np.abs(frequency_hz - rate_hz * np.round(frequency_hz / rate_hz))


def _quantiles(powers: Array, count: int) -> np.ndarray:
    """The edges that cut the whole into about `count` equal shares."""
    running = np.cumsum(powers)
    bands = np.searchsorted(running, (np.arange(count) + 0.5) / count * running[-1])
    return np.union1d(bands, bands + 1)


def _telling_edges(edges_hz: Array, below: Array) -> np.ndarray:
    """Which edges to keep: some in every decade, and more where the power is."""
    if len(edges_hz) <= _MOST_BANDS:
        return np.arange(len(edges_hz))
    count = round(_BANDS_A_DECADE * np.log10(edges_hz[-1] / edges_hz[1])) + 2
    spaced = np.searchsorted(edges_hz, np.geomspace(edges_hz[1], edges_hz[-1], count)[:-1])
    crowded = (_quantiles(np.diff(below) * weights, _MOST_BANDS // 6) for weights in (1, edges_hz[1:] ** 2))
    return np.unique(np.concatenate([[0, len(edges_hz) - 1], spaced, *crowded]))
