"""F(x), the actuator's static curve from drive amplitude to effective control."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from coanda.contract.errors import InputError

from ..lti.system import Array
from ..rig.converter_tables import ActuatorTable

_NOTICEABLE_RESCALING = 0.005


@dataclass(frozen=True)
class Curve:
    """A rational function that rises from `low` to `high` volts of amplitude."""

    numerator: tuple[float, ...]
    denominator: tuple[float, ...]
    low: float
    high: float

    @property
    def linear(self) -> bool:
        return self.numerator == (0.0, 1.0) and self.denominator == (1.0,)

    @cached_property
    def control_limits(self) -> tuple[float, float]:
        """The controls that are within the limits, and whose amplitudes are too."""
        return max(self.low, self(self.low)), min(self.high, self(self.high))

    def __call__(self, amplitude: Any) -> Any:
        top = bottom = 0.0
        for coefficient in reversed(self.numerator):
            top = top * amplitude + coefficient
        for coefficient in reversed(self.denominator):
            bottom = bottom * amplitude + coefficient
        return top / bottom

    def inverse(self, control: ArrayLike) -> Array:
        wanted = np.asarray(control, dtype=float)
        below, above = np.full_like(wanted, self.low), np.full_like(wanted, self.high)
        for _ in range(52):
            middle = (below + above) / 2
            short = self(middle) < wanted
            below, above = np.where(short, middle, below), np.where(short, above, middle)
        return (below + above) / 2


def real_roots(polynomial: Polynomial, low: float, high: float) -> list[float]:
    roots = np.array(polynomial.trim().roots(), dtype=complex)
    return sorted(float(root.real) for root in roots if abs(root.imag) < 1e-7 and low <= root.real <= high)


def _anchor(actuator: ActuatorTable) -> float:
    """The amplitude that the curve maps to itself."""
    assert actuator.curve
    low, high = actuator.limits_volts
    return actuator.curve.scaled_at_volts or (high if high > 0 else low)


def rescaling_warnings(actuator: ActuatorTable) -> list[str]:
    curve = actuator.curve
    if curve is None or curve.scaled_at_volts:
        return []
    anchor = _anchor(actuator)
    factor = anchor * Polynomial(curve.denominator)(anchor) / Polynomial(curve.numerator)(anchor)
    if abs(factor - 1) <= _NOTICEABLE_RESCALING:
        return []
    return [
        f"actuator.curve is multiplied by {factor:.3g}, so that an amplitude at the limit of {anchor:g} V gives a "
        f"control of {anchor:g} V. Changing the limit therefore changes the model. To prevent that, set "
        "scaled_at_volts in the curve to the limit that [plant] was measured with."
    ]


def curve_of(actuator: ActuatorTable) -> Curve:
    """The rig's curve, scaled to map scaled_at_volts to itself; or without that, the upper limit."""
    low, high = actuator.limits_volts
    if actuator.curve is None:
        return Curve((0.0, 1.0), (1.0,), low, high)
    top, bottom = Polynomial(actuator.curve.numerator), Polynomial(actuator.curve.denominator)
    anchor = _anchor(actuator)
    peak = max(actuator.ceiling, abs(anchor))
    poles = real_roots(bottom, -peak if min(low, anchor) < 0 else 0.0, peak)
    if poles or not bottom.coef.any():
        raise InputError(
            f"actuator.curve.denominator: is zero at {poles[0] if poles else 0:.4g} V, so the curve is not "
            "monotonic within the drive's reach. Fit it again, or narrow actuator.limits_volts."
        )
    if top(anchor) == 0:
        raise InputError(
            f"actuator.curve: is zero at {anchor:g} V, so it is not monotonic and cannot be scaled there. "
            "Fit it again, or narrow actuator.limits_volts."
        )
    top = top * (anchor * bottom(anchor) / top(anchor))
    slope = top.deriv() * bottom - top * bottom.deriv()
    edges = np.array([low, *real_roots(slope, low, high), high])
    middles = ((edges[1:] + edges[:-1]) / 2)[np.diff(edges) > 1e-6 * (high - low)]
    if (slope(middles) <= 0).any():
        turns = [turn for turn in edges[1:-1] if low < turn < high]
        where = f"it turns at {turns[0]:.4g} V" if turns else "it does not rise"
        raise InputError(
            f"actuator.curve: is not monotonic between {low:g} and {high:g} V: {where}. "
            "Narrow actuator.limits_volts to where it rises, or fit it again."
        )
    curve = Curve(tuple(map(float, top.coef)), tuple(map(float, bottom.coef)), low, high)
    if curve.control_limits[0] >= curve.control_limits[1]:
        raise InputError(
            f"actuator.limits_volts: bound both the amplitude and the control, and the curve maps them to "
            f"{curve(low):.4g} to {curve(high):.4g} V, which is wholly outside them. Widen them."
        )
    return curve
