"""The part of an input's spectrum that excites the plant.

A sine that is cut off at the record's ends has a spectrum at every frequency. That leakage says nothing of the plant,
since an unknown starting state would leave the same in the output.

Let the filter A take from each sample what its past predicts. Applied round the circle, as the DFT does, it leaves a
burst where the record's end meets its start. The leakage is that burst's spectrum, over A's.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..lti.system import Array, Complex
from .record import SAMPLE_ROWS, lags_for


class Excitation(NamedTuple):
    angles: Array  # the spectrum's, but where a point stands for a sine nearby, the sine's
    size: Array


def without_leakage(spectrum: Complex, transient: Complex, angles: Array, values: Array, kept: slice) -> Excitation:
    """`spectrum` is that of `values[kept]`, and `transient` that of a pulse at its first sample."""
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
    leakage = transient * np.polyval(burst[::-1], turn) / (np.polyval(whitener[::-1], turn) + 1e-300)
    size = np.minimum(np.abs(spectrum - leakage), np.abs(spectrum))
    # A sine between two points of the spectrum is all leakage. As a root of A on the circle, it is put back.
    roots = np.roots(whitener)
    sines = np.angle(roots[(roots.imag > 0) & (np.abs(np.abs(roots) - 1) < 1 / len(part))])
    nearest = np.abs(angles[:, None] - sines).argmin(axis=0)
    angles = angles.copy()
    size[nearest], angles[nearest] = np.abs(spectrum[nearest]), sines
    return Excitation(angles, size)
