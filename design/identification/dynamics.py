"""Planning a stepped sine, and reading the step and the noise."""

import math

import numpy as np
from scipy import signal

from ..lti.system import Array
from ..noise.periodogram import band_powers

_PAPER_GRID_HZ = np.arange(10.0, 1961.0, 30.0)
_SLOWEST_RATE_HZ = 5000.0  # that the paper's grid fits under; below it, the grid scales with the rate
MOST_TONES = 110


def highest_tone_hz(sample_rate_hz: float, carrier_hz: float, drive_rate_hz: float) -> float:
    """The highest tone whose two sidebands stay between 0 and half the drive rate."""
    headroom = min(carrier_hz, drive_rate_hz / 2 - carrier_hz) if carrier_hz else math.inf
    return min(0.4 * sample_rate_hz, 0.72 * headroom)


def time_scale(sample_rate_hz: float) -> float:
    """How many times longer than the paper's this rig's experiments take."""
    return max(_SLOWEST_RATE_HZ / sample_rate_hz, 1.0)


def first_tones_hz(sample_rate_hz: float, highest_hz: float) -> Array:
    """The paper's 10 to 1960 Hz in steps of 30, squeezed if the rates leave no room for it."""
    return _PAPER_GRID_HZ * min(1 / time_scale(sample_rate_hz), highest_hz / _PAPER_GRID_HZ[-1])


def settling_s(time_s: Array, measured: Array, before: float) -> float | None:
    """How long a step from `before` takes to die away, or None if the record is too short to tell."""
    tail = measured[-len(measured) // 4 :]
    final, floor = float(np.nanmean(tail)), np.nanvar(np.diff(tail)) / 2
    floor = max(floor, np.nanvar(signal.detrend(np.nan_to_num(tail, nan=final))))
    blocks = np.array_split(np.nan_to_num(measured - final) ** 2, min(40, len(measured) // 4))
    power = np.array([block.mean() for block in blocks])
    loud = power > 3 * floor + (0.02 * (final - before)) ** 2
    # It has settled at the first run of quiet blocks. A loud block after that is only noise.
    share = next((at for at in range(1, len(blocks)) if not loud[at : at + 4].any()), len(blocks)) / len(blocks)
    # Noise hides the last of the decay, so allow as long again.
    return None if share > 0.5 else float(2 * share * time_s[-1])


def noise_spectrum(measured: Array, sample_rate_hz: float) -> tuple[Array, Array]:
    """Frequencies, and the power spectral density, averaged over segments."""
    centred = np.nan_to_num(measured - np.nanmean(measured))
    edges, powers = band_powers(centred, sample_rate_hz, min(max(len(measured) // 32, 1), 16))
    return (edges[1:-1] + edges[2:]) / 2, powers[1:] / np.diff(edges)[1:]


def split_noise(measured: Array, sample_rate_hz: float) -> tuple[float, float]:
    """The RMS of the turbulence, and of the white floor under it."""
    _, density = noise_spectrum(measured, sample_rate_hz)
    white = min(float(np.median(density[len(density) // 2 :])) * sample_rate_hz / 2, float(np.nanvar(measured)))
    return math.sqrt(np.nanvar(measured) - white), math.sqrt(white)
