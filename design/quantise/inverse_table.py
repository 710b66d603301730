"""Fitting the table that inverts the actuator's curve, and finding the limits within which it can."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from coanda.contract.formats import (
    CODES,
    CONTROL_FRACTION,
    TABLE_ENTRIES,
    TABLE_FRACTION,
    TABLE_HALF,
    TABLE_RISE_BITS,
    signed_range,
    table_segment,
)
from coanda.contract.parameters import Hardware

from ..lti.system import Array
from ..plant.curve import Curve

# Half of the 4 LSB that `verify` allows the drive. The carrier and the last rounding take the rest.
_ALLOWED_LSB = 2.0
_CONTROL_ERROR_LSB = 0.1  # what the datapath's rounding usually leaves, and a steep inverse magnifies
_END = 0.1  # the share of the control's range that counts as near a limit
_CUTS = (0.0, *np.geomspace(2e-4, 0.49, 30).tolist())  # shares of the amplitude's range, tried in turn
_MOST_STROKE_LOST = 0.05

Limits = tuple[float, float]


@dataclass(frozen=True)
class TableFit:
    entries: tuple[tuple[int, int], ...]  # each segment's base and rise
    error_lsb: float  # the table's own, at worst
    effective_error: float  # the same once through the curve, as a share of the control's range
    # For each segment:
    amplitudes_v: Array
    places: Array  # from 0 at the lower limit of the control to 1 at the upper
    drive_errors_lsb: Array  # the table's own, and the control's as the inverse magnifies it

    @property
    def follows(self) -> bool:
        """Whether the drive can be expected to pass `verify`."""
        return bool(self.drive_errors_lsb.max() <= _ALLOWED_LSB)

    @property
    def strays_at_ends(self) -> tuple[bool, bool]:
        astray = self.places[self.drive_errors_lsb > _ALLOWED_LSB]
        return bool((astray < _END).any()), bool((astray > 1 - _END).any())


def control_counts(curve: Curve, hardware: Hardware) -> tuple[int, int]:
    """The limits of the control, as the limiter holds them."""
    low, high = (round(limit / hardware.control_count_volts) for limit in curve.control_limits)
    return low, min(high, (CODES << CONTROL_FRACTION) - 1)


def inverse_table(curve: Curve, hardware: Hardware) -> TableFit:
    """The table of straight lines. Each is shifted to split its error evenly, which halves the error."""
    low, high = control_counts(curve, hardware)
    start, width = np.array([table_segment(index) for index in range(TABLE_ENTRIES)], dtype=float).T[:, :, None]
    used_share = np.clip(((high - low) / 2 + 1 - start) / width, 0, 1)  # the share of each segment that is ever read
    along = used_share * np.linspace(0, 1, 33)
    distance = start + along * width
    control = np.where(np.arange(TABLE_ENTRIES)[:, None] < TABLE_HALF, low + distance, high - distance)
    control_v = control * hardware.control_count_volts
    amplitude_v = curve.inverse(control_v)
    wanted = amplitude_v / hardware.dac_lsb_volts * (1 << TABLE_FRACTION)

    rises = signed_range(TABLE_RISE_BITS)
    rise = np.clip(np.rint((wanted[:, -1:] - wanted[:, :1]) / np.maximum(used_share, 1e-9)), rises[0], rises[-1])
    left = wanted - rise * along
    base = np.rint((left.max(axis=1) + left.min(axis=1)) / 2)[:, None]
    # A control on its limit gives exactly that limit's amplitude.
    base[::TABLE_HALF] = np.rint(wanted[::TABLE_HALF, :1])
    used = used_share > 0

    read = used[:, 0]
    amplitude_v, control_v = amplitude_v[read], control_v[read]
    errors = (base - left)[read] / (1 << TABLE_FRACTION)
    steepness = np.abs(np.diff(amplitude_v) / np.diff(control_v)).max(axis=1)
    effective_v = curve(amplitude_v + errors * hardware.dac_lsb_volts) - control_v
    return TableFit(
        entries=tuple((int(b), int(r)) for b, r in np.hstack([base * used, rise * used])),
        error_lsb=float(np.abs(errors).max()),
        effective_error=float(np.abs(effective_v).max() / np.ptp(control_v)),
        amplitudes_v=amplitude_v.mean(axis=1),
        places=(control_v.mean(axis=1) - control_v.min()) / np.ptp(control_v),
        drive_errors_lsb=np.abs(errors).max(axis=1) + _CONTROL_ERROR_LSB * steepness,
    )


def followed_limits(curve_within: Callable[[Limits], Curve], limits: Limits, hardware: Hardware) -> Limits:
    """The limits, each moved in just as far as the table needs. If that would cost much stroke, they stay."""
    (low, high), steps = limits, np.zeros(2, dtype=int)
    whole = curve_within(limits)
    while steps.max() < len(_CUTS):
        from_low, from_high = (_CUTS[step] * (high - low) for step in steps)
        tried = (
            float(f"{low + from_low:.5g}") if from_low else low,
            float(f"{high - from_high:.5g}") if from_high else high,
        )
        cut = curve_within(tried)
        if np.ptp(whole(cut.inverse(cut.control_limits))) < (1 - _MOST_STROKE_LOST) * np.ptp(whole.control_limits):
            break
        astray = inverse_table(cut, hardware).strays_at_ends
        if not any(astray):
            return tried
        steps += astray
    return limits


def cut_for_table(curve: Curve, hardware: Hardware) -> Curve:
    """The same curve on the same scale, without the ends that are too flat for the table."""

    def within(limits: Limits) -> Curve:
        return replace(curve, low=limits[0], high=limits[1])

    return within(followed_limits(within, (curve.low, curve.high), hardware))
