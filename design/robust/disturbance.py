"""The output after a unit step at the plant's input: y = G S / (1 - 1/z), where S = 1 / (1 + G C)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..lti.system import Array, Complex
from ..lti.time_response import BAND
from ..plant.model import Plant

_USUAL_BINS, _MOST_BINS = 2048, 2**18
_LONGEST_SAMPLES = 2**31
_MOST_CUT_OFF = 0.3  # of the spectrum's peak
_TAIL = 0.004  # of the area, in the horizon's last half


class Waypoints(NamedTuple):
    """Where the output should pass, as shares of K_DC, and what a miss at each adds to a loop's cost."""

    samples: Array
    levels: Array
    prices: Array


class DisturbanceResponse:
    """The response, from samples of its spectrum, so that a slow or late plant costs no more work.

    What comes after `horizon_samples` wraps round to the start, so a slow tail still counts.
    """

    def __init__(self, plant: Plant, horizon_samples: int, at_input: bool = True, least_angle: float = 0.0) -> None:
        """The spectrum is cut short to save work, but not below `least_angle` if that can be afforded."""
        self.plant, self.horizon_samples = plant, horizon_samples
        bins = min(max(_USUAL_BINS, int(least_angle * horizon_samples / (2 * np.pi))), _MOST_BINS)
        self.angles = 2 * np.pi * np.arange(min(horizon_samples // 2, bins) + 1.0) / horizon_samples
        self.angles[0] = 1e-5 * self.angles[1]  # beside the poles at z = 1, which cancel
        self._plant = plant.response(self.angles)
        self._open_loop = -(self._plant if at_input else 1) / np.expm1(-1j * self.angles)  # y, with no feedback

    def at_the_output(self) -> "DisturbanceResponse":
        """The response to a step at the output, where y = S / (1 - 1/z)."""
        return DisturbanceResponse(self.plant, self.horizon_samples, at_input=False)

    @classmethod
    def fitted(
        cls, plant: Plant, controller: Callable[[Array], Complex], horizon_samples: int = 64, least_angle: float = 0.0
    ) -> "DisturbanceResponse":
        """The response, with a horizon in whose first half the output dies away.

        A longer horizon cuts the spectrum shorter. It stops short of hiding the loop's quick response, or a search
        would gain without end from a faint, slow tail.
        """
        while horizon_samples < 8 * plant.delay_samples:
            horizon_samples *= 2
        found = cls(plant, horizon_samples, least_angle=least_angle)
        while True:
            spectrum = found.spectrum(controller(found.angles))
            size = np.abs(fft.irfft(spectrum))
            # The very end is left out, since a spectrum that is cut short rings there.
            if size[len(size) // 2 : -len(size) // 8].sum() < _TAIL * size.sum() or horizon_samples >= _LONGEST_SAMPLES:
                return found
            longer = cls(plant, horizon_samples := 2 * horizon_samples, least_angle=least_angle)
            cut_off = np.abs(spectrum[found.angles > longer.angles[-1]]).max(initial=0.0)
            if cut_off > _MOST_CUT_OFF * np.abs(spectrum).max():
                return found
            found = longer

    def spectrum(self, controller: Complex) -> Complex:
        return self._open_loop / (1 + self._plant * controller)

    def output(self, controller: Complex) -> Array:
        """The output's area in each even part of the horizon, in volt samples."""
        return fft.irfft(self.spectrum(controller))

    def area(self, controller: Complex) -> float:
        return float(np.abs(self.output(controller)).sum())

    def recovery_samples(self, controller: Complex) -> float:
        """When the output last leaves the band round zero, whose width is a share of K_DC."""
        samples, sizes = self._in_time(self.output(controller))
        last = np.flatnonzero(np.abs(sizes[: -len(sizes) // 8]) > BAND).max(initial=0)
        return float(np.interp(BAND, np.abs(sizes[[last + 1, last]]), samples[[last + 1, last]]))

    def misses(self, waypoints: Waypoints, outputs: Array) -> Array:
        """Rows whose sizes add up to the misses' cost. `outputs` has `output` as its first column, and any `slopes`."""
        samples, sizes = self._in_time(outputs)
        there = np.column_stack([np.interp(waypoints.samples, samples, column) for column in sizes.T])
        there[:, 0] -= waypoints.levels
        return there * (waypoints.prices / BAND)[:, None]

    def _in_time(self, areas: Array) -> tuple[Array, Array]:
        width = self.horizon_samples / len(areas)
        return width * np.arange(len(areas), dtype=np.float64), areas / width / self.plant.dc_gain

    def slopes(self, controller: Complex, changes: Complex) -> Array:
        """How `output` moves with each column of `changes` to C: dS = -G S^2 dC."""
        slope = -self._open_loop * self._plant / (1 + self._plant * controller) ** 2
        return fft.irfft(slope[:, None] * changes, axis=0)
