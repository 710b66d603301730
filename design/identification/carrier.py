"""What a carrier sweep says: the best carrier, and the quasi-steady response psi."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from coanda.contract.results import Described

from ..lti.system import Array
from .static import CurveFit, binned

_BINS = 140
_TOP = 0.97  # of the strongest band


@dataclass(frozen=True)
class CarrierResponse(Described):
    frequency_hz: Array
    deflection: Array
    sensitivity: Array  # the amplitude that would give that deflection, smoothed

    def reach_hz(self, carrier_hz: float) -> float:
        """The highest modulation whose sidebands were both swept."""
        return float(min(carrier_hz - self.frequency_hz[0], self.frequency_hz[-1] - carrier_hz))

    def psi(self, carrier_hz: float, modulation_hz: ArrayLike) -> Array:
        """The mean of the two sidebands' sensitivities, over the carrier's. NaN beyond the sweep."""
        offsets = np.asarray(modulation_hz, dtype=float)
        below, above, centre = (
            np.interp(carrier_hz + side * offsets, self.frequency_hz, self.sensitivity, np.nan, np.nan)
            for side in (-1, 1, 0)
        )
        with np.errstate(all="ignore"):
            return (below + above) / (2 * centre)

    @property
    def recommended_hz(self) -> float:
        """The middle of the strongest band that is wide enough for the sidebands: two thirds of the sweep,
        or as much of that as the peak spans."""
        strong = self.sensitivity >= 0.7 * self.sensitivity.max()
        width = max(min(int(strong.sum()), 2 * len(strong) // 3), 1)
        window = np.ones(width) / width
        centres, means = (np.convolve(values, window, "valid") for values in (self.frequency_hz, self.sensitivity))
        # On a broad top, noise would choose the highest point. A parabola through all of that top is steadier.
        best, fallen = means.argmax(), np.flatnonzero(means < _TOP * means.max())
        top = slice(fallen[fallen < best].max(initial=-1) + 1, fallen[fallen > best].min(initial=len(means)))
        if len(centres[top]) < 5:
            return float(centres[best])
        return float(centres[top][np.polynomial.Polynomial.fit(centres[top], means[top], 2)(centres[top]).argmax()])


def carrier_response(carrier_hz: ArrayLike, deflection: ArrayLike, fit: CurveFit | None = None) -> CarrierResponse:
    """The response to a sweep. With `fit`, F is taken out first, so that psi is a ratio of amplitudes."""
    frequency, mean = binned(carrier_hz, deflection, _BINS)
    smooth = signal.savgol_filter(mean, min(15, len(mean)), 2)
    return CarrierResponse(frequency, mean, np.abs(fit.curve.inverse(smooth / fit.gain) if fit else smooth))
