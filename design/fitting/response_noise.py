"""How far each point of a frequency response may be from the plant.

The error has three parts:
- The scatter between neighbouring points, which is the noise.
- A share of the response, for what no model of this order can follow. It is 0.5 %, or what the last model missed by.
- A third of the distance by which the point stands out from its neighbours. That makes the fit one by Student's t: a
  wild point then adds about 9 to the cost, which is less than the price of a mode to explain it.
"""

import numpy as np
from scipy import ndimage

from ..lti.frequency_response import FrequencyResponse, scatter
from ..lti.system import Array, Complex
from .spectra import STANDS_OUT

_NONLINEARITY = 0.005  # assumed, as a share of the response
_WEAK = 0.03  # of the response's peak. Below this, an error is judged against that level.
_START = 1.5  # the ratio of frequencies within which a sweep may still be settling


class ResponseNoise:
    def __init__(self, points: FrequencyResponse, stated: Array, swept_down: bool) -> None:
        """`stated` is in proportion to each point's error, or NaN. The points are in order of frequency."""
        self.points, self._order = points, slice(None, None, -1 if swept_down else 1)
        size = _median_of_five(np.abs(points.values))
        self._level = np.maximum(size, _WEAK * points.peak + 1e-300)
        self._stated = stated if np.isfinite(stated).all() else None
        hz = points.frequency_hz[self._order]
        near = (hz < _START * hz[0]) & (_START * hz > hz[0])
        # A narrow sweep lies wholly near its start, so no more than a twentieth of the points count as that.
        self._at_the_start = (near & (np.arange(len(hz)) < len(hz) / 20))[self._order]

    def errors(self, modelled: Complex | None) -> Array:
        """The standard error to fit each point with, given the last model's response if there is one.

        The first points of a sweep have neighbours on one side only, and may not have settled. They get their full
        weight only once a model of the other points agrees with them.
        """
        residual = self.points.values - (0 if modelled is None else modelled)
        usual, alone = self._usual(residual), np.abs(residual - self._smooth(residual))
        missed = self._at_the_start * self._level.max() if modelled is None else self._missed(residual)
        # A rough model lacks modes, so a peak is judged by its neighbours.
        if modelled is not None and np.median(missed / usual) > 1:
            skirts = np.where(self._at_the_start, 0, STANDS_OUT * _median_of_five(np.abs(residual)))
            alone = np.maximum(np.abs(residual) - skirts, 0)
        return np.sqrt(usual**2 + missed**2 + (alone / STANDS_OUT) ** 2)

    def wild(self, modelled: Complex) -> np.ndarray:
        """Which points are outliers: far off while their neighbours are not, or at the sweep's start.

        A real mode moves its neighbours too.
        """
        residual = self.points.values - modelled
        distance = np.abs(residual) / np.hypot(self._usual(residual), self._missed(residual))
        alone = (distance > 2 * STANDS_OUT) & (_median_of_five(distance) < STANDS_OUT)
        leading = np.logical_and.accumulate((distance > STANDS_OUT)[self._order])[self._order]
        return np.asarray(
            alone | (leading & self._at_the_start[leading].all() & (distance[self._order][0] > 2 * STANDS_OUT))
        )

    def _smooth(self, residual: Complex) -> Complex:
        return np.where(self._at_the_start, 0, _median_of_five(residual.real) + 1j * _median_of_five(residual.imag))

    def _missed(self, residual: Complex) -> Array:
        """The error of a model that is too simple. Close points share that error, so an isolated point counts more."""
        unexplained = np.maximum(np.abs(self._smooth(residual)) ** 2 - self._usual(residual) ** 2, 0)
        hz = self.points.frequency_hz
        spacing = np.gradient(hz) / np.maximum(hz, hz[1])
        return self._level * np.sqrt(
            np.mean(unexplained / self._level**2) / np.maximum(spacing / np.median(spacing), 1)
        )

    def _usual(self, residual: Complex) -> Array:
        """Each point's noise. The stated errors give the proportions, and the scatter gives only their scale."""
        stated = self._stated
        found = np.hypot(scatter(residual, self._level if stated is None else stated), _NONLINEARITY * self._level)
        return np.asarray(found if stated is None else stated * np.median(found / stated))


def _median_of_five(values: Array) -> Array:
    return np.asarray(ndimage.median_filter(values, 5, mode="mirror"))
