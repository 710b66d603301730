"""Telling an input of a few sines. A sensor's noise on it would pass for a broad excitation."""

import numpy as np
from scipy import signal

from ..lti.system import Array
from .record import SAMPLE_ROWS

_MOST_SINES = 10  # more than these make a broad input
SENSOR_NOISE = 0.05  # of the input's RMS. More than that is taken to be meant, as a dither.


def sines_in(values: Array, power: Array) -> Array | None:
    """Their angles, if the values are only those and some noise. `power` is the values' spectrum, without 0 Hz."""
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
