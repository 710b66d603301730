"""A time record's spectrum. Its steady tones are fitted and taken out first, so that each keeps its exact frequency."""

from typing import NamedTuple

import numpy as np
import scipy  # it loads scipy.signal and scipy.ndimage only on first use

from ..lti.system import Array

_MOST_TONES = 24
_NEIGHBOURS = 61  # bins, whose median is the floor that a tone must stand above
_ABOVE_THE_FLOOR = 40.0  # in power. Noise alone does that in one bin of 10^12.
_LEAST_CYCLES = 8
_FAINTEST = 1e-8  # of the power: less is a stronger tone's leakage


class SteadyTone(NamedTuple):
    frequency_hz: float
    amplitude: float


def steady_tones(values: Array, rate_hz: float) -> tuple[list[SteadyTone], Array]:
    """The tones, strongest first, and what is left of the record without them and its mean."""
    rest, tones, window = values - values.mean(), list[SteadyTone](), np.hanning(len(values) + 1)[:-1]
    power = np.abs(np.fft.rfft(rest * window)) ** 2
    floor = scipy.ndimage.median_filter(power, _NEIGHBOURS, mode="mirror") + _FAINTEST * power.sum()
    while len(tones) < _MOST_TONES and len(power) > _LEAST_CYCLES + 2:
        standing = np.where(power > _ABOVE_THE_FLOOR * floor, power, 0.0)[_LEAST_CYCLES:-1]
        if not standing.any():
            break
        place = int(standing.argmax()) + _LEAST_CYCLES
        before, top, after = np.sqrt(power[place - 1 : place + 2])
        power[place - 3 : place + 4] = 0  # the window's main lobe, and its first side lobes
        if not 0 < max(before, after) <= top or min(before, after) == 0:
            continue  # the skirt of a tone that is fitted already, or of a drift
        turns = (place + 2 * (after - before) / (before + 2 * top + after)) / len(rest)  # exact for Hann's window
        wave = np.exp(2j * np.pi * turns * np.arange(len(rest)))
        phasor = 2 * np.vdot(wave, rest * window) / window.sum()
        rest = rest - (phasor * wave).real
        power = np.minimum(power, np.abs(np.fft.rfft(rest * window)) ** 2)
        tones.append(SteadyTone(float(turns * rate_hz), float(abs(phasor))))
    return tones, rest


def band_powers(values: Array, rate_hz: float, parts: int = 4) -> tuple[Array, Array]:
    """The edges of even bands, and the power in each, by Welch's method on segments of 1 / `parts` of the record."""
    length = 2 * (len(values) // (2 * parts))
    frequency, density = scipy.signal.welch(values, rate_hz, nperseg=length, noverlap=3 * length // 4, detrend=False)
    edges = np.concatenate([[0.0], (frequency[1:] + frequency[:-1]) / 2, [rate_hz / 2]])
    return edges, density * rate_hz / length
