"""The part of an input's spectrum that excites the plant.

A sine that is cut off at the record's ends has a spectrum at every frequency. That leakage says nothing of the plant,
since an unknown starting state would leave the same in the output. Nor does the noise of the sensor that
recorded the input, which the plant never felt.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal, stats

from ..lti.system import Array, Complex
from .record import SAMPLE_ROWS, lags_for

_MOST_SINES = 10  # more than these make a broad input
SENSOR_NOISE = 0.05  # of the input's RMS. More than that is taken to be meant, as a dither.


class ExcitingPart(NamedTuple):
    angles: Array  # the spectrum's angles, with each sine's own in place of the nearest
    size: Array
    is_of_sines: bool = False


def of_sines(spectrum: Complex, angles: Array, sines: Array) -> ExcitingPart:
    """The exciting part of an input of sines: the one point of the spectrum that is nearest to each sine."""
    nearest, size, angles = np.abs(angles[:, None] - sines).argmin(axis=0), np.zeros(len(angles)), angles.copy()
    size[nearest], angles[nearest] = np.abs(spectrum[nearest]), sines
    return ExcitingPart(angles, size, True)


def without_leakage(spectrum: Complex, transient: Complex, angles: Array, values: Array, kept: slice) -> Array:
    """The size of the `spectrum` of `values[kept]`. `transient` is the spectrum of a pulse at its first sample.

    Let the filter A take from each sample what its past predicts. Applied round the circle, as the DFT does, it leaves
    a burst where the record's end meets its start. The leakage is that burst's spectrum, over A's.
    """
    part, lags = values[kept], lags_for(kept.stop - kept.start)
    rows = sliding_window_view(part, lags + 1)[:: -(-len(part) // SAMPLE_ROWS), ::-1]
    means = rows.mean(axis=0)
    whitener = np.append(1, -np.linalg.lstsq((rows - means)[:, 1:], rows[:, 0] - means[0], rcond=1e-9)[0])
    burst = np.convolve(np.append(part[-lags:], part[:lags]), whitener, "valid")
    if values[0] == values[1]:  # it starts at rest, so its past is known, and an early step is no part of the burst
        burst -= np.convolve(values[np.maximum(np.arange(-lags, lags) + kept.start, 0)], whitener, "valid")
    else:
        burst -= means @ whitener
    turn = np.exp(-1j * angles)
    of_a_pulse = transient / (np.polyval(whitener[::-1], turn) + 1e-300)
    size = np.minimum(np.abs(spectrum - of_a_pulse * np.polyval(burst[::-1], turn)), np.abs(spectrum))
    # Each sample of the burst is known only as well as A predicts.
    doubt = 2 * np.sqrt(lags) * np.std(rows @ whitener) * np.abs(of_a_pulse)
    return np.asarray(size * (size > doubt))


def sensor_noise(values: Array) -> float:
    """The RMS of the noise on an input. Differences leave out what is slow, and their median leaves out steps."""
    third = np.array([1, -3, 3, -1])
    rows = sliding_window_view(values, len(third))[:: len(values) // SAMPLE_ROWS | 1]
    noise = float(stats.median_abs_deviation(rows @ third, scale="normal") / np.linalg.norm(third))
    return noise if noise < SENSOR_NOISE * rows.std() else 0.0


def sines_in(values: Array, power: Array) -> Array | None:
    """The angles of the sines that make up the values, or None if there is more than sines and a sensor's noise.

    `power` is the values' spectrum, without 0 Hz. The sensor's noise would otherwise pass for a broad excitation.
    """
    if not power.max() > power.sum() / _MOST_SINES / 3:  # a sine has over a third of its power in one point
        return None
    peaks = signal.find_peaks(np.pad(power, 1), height=SENSOR_NOISE**4 * power.max())[0]
    peaks = peaks[np.argsort(-power[peaks - 1])[:_MOST_SINES]]
    rows = np.random.default_rng(0).integers(len(values), size=SAMPLE_ROWS // _MOST_SINES)  # so that no sine aliases
    wanted, phase = values[rows], 2 * np.pi * (rows[:, None] / len(values) - 0.5)

    def solved(cycles: Array, powers: int) -> tuple[Array, Array]:
        """What the sines leave, and their weights. A sine times the time is its derivative by the frequency."""
        shapes = [wave(phase * cycles) * phase**each for each in range(powers) for wave in (np.cos, np.sin)]
        columns = np.hstack([*shapes, np.ones_like(phase)])
        weights = np.linalg.lstsq(columns, wanted)[0]
        return wanted - columns @ weights, weights[:-1].reshape(len(shapes), -1)

    cycles = peaks.astype(float)
    for _ in range(4):  # Gauss-Newton steps
        cosine, sine, cosine_slope, sine_slope = solved(cycles, 2)[1]
        cycles += (cosine_slope * sine - sine_slope * cosine) / (cosine**2 + sine**2 + 1e-300)
        cycles = np.clip(cycles, np.maximum(peaks - 1, 0.5), peaks + 1)
    left, weights = solved(cycles, 1)
    if left.std() > SENSOR_NOISE * wanted.std():
        return None
    size = np.hypot(*weights)
    return np.asarray(2 * np.pi * cycles[size > max(left.std(), SENSOR_NOISE**2 * size.max())] / len(values))
