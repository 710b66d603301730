"""A time record's spectrum, its steady tones, and which of those are worth rejecting.

The tones are fitted and taken out first, so that each keeps its exact frequency.
"""

from typing import NamedTuple

import numpy as np
import scipy  # it loads scipy.signal and scipy.ndimage only on first use

from ..lti.system import Array
from ..rig.controller_table import MAX_TONES
from ..rig.schema import Rig
from .spectrum import Spectrum

_MOST_TONES = 24
_NEIGHBOURS = 61  # bins, whose median is the floor that a tone must stand above
_ABOVE_THE_FLOOR = 40.0  # in power. Noise alone does that in one bin of 10^12.
_LEAST_CYCLES = 8
_FAINTEST = 1e-8  # of the power: less is a stronger tone's leakage
_WORTH = 0.02  # of the disturbance's power
_HARMONIC = 0.002  # a tone within this share of a multiple of another is its harmonic
_HIGHEST_TURNS = 0.2  # in each sample. Few loops reach so far.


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


def is_worth_rejecting(turns: float, share: float) -> bool:
    """For a tone with so many turns in a sample, and this share of the power."""
    return share > _WORTH and turns < _HIGHEST_TURNS


def tone_advice(spectrum: Spectrum, rig: Rig) -> list[str]:
    """A sentence on the strong tones that the rig file does not reject yet, or none."""
    rejected = [k * tone.frequency_hz for tone in rig.controller.reject for k in range(1, tone.harmonics + 1)]
    tones = [
        (hz, amplitude, share)
        for hz, amplitude in zip(spectrum.tones_hz.tolist(), spectrum.tone_amplitudes.tolist(), strict=True)
        if is_worth_rejecting(hz / rig.sample_rate_hz, share := amplitude**2 / 2 / spectrum.rms**2)
        if all(abs(hz / other - 1) > _HARMONIC for other in rejected)
    ]
    if not (tones := sorted(tones[:MAX_TONES])):
        return []
    harmonics: dict[float, int] = {}
    for hz, _, _ in tones:
        lowest = next((low for low, count in harmonics.items() if abs(hz / low / (count + 1) - 1) < _HARMONIC), hz)
        harmonics[lowest] = harmonics.get(lowest, 0) + 1
    listed = "; ".join(
        f"{hz:.5g} Hz, of {amplitude * rig.sensor.units_per_volt:.3g} {rig.sensor.unit} peak "
        f"and {100 * share:.0f} % of the power"
        for hz, amplitude, share in tones
    )
    entries = ", ".join(f"{{ frequency_hz = {hz:.5g}, harmonics = {count} }}" for hz, count in harmonics.items())
    return [
        f"With the loop open, the output has {'tones' if len(tones) > 1 else 'a tone'} worth rejecting: at {listed}. "
        f'To do so, put reject = [{entries}] under [controller], with method = "robust".'
    ]
