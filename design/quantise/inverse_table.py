"""Fitting the table that inverts the actuator's curve."""

import numpy as np

from coanda.contract.formats import (
    TABLE_ENTRIES,
    TABLE_FRACTION,
    TABLE_HALF,
    TABLE_RISE_BITS,
    signed_range,
    table_segment,
)
from coanda.contract.parameters import Hardware

from ..curve import Curve


def inverse_table(curve: Curve, low: int, high: int, hardware: Hardware) -> tuple[tuple[tuple[int, int], ...], float]:
    """Each segment's base and rise, and the table's worst error in DAC LSB.

    Each line is shifted to split its error evenly, which halves that of joining the end points.
    """
    start, width = np.array([table_segment(index) for index in range(TABLE_ENTRIES)], dtype=float).T[:, :, None]
    reach = np.clip(((high - low) / 2 + 1 - start) / width, 0, 1)  # the share of each segment that is ever read
    along = reach * np.linspace(0, 1, 33)
    distance = start + along * width
    control = np.where(np.arange(TABLE_ENTRIES)[:, None] < TABLE_HALF, low + distance, high - distance)
    wanted = curve.inverse(control * hardware.control_count_volts) / hardware.dac_lsb_volts * (1 << TABLE_FRACTION)

    rises = signed_range(TABLE_RISE_BITS)
    rise = np.clip(np.rint((wanted[:, -1:] - wanted[:, :1]) / np.maximum(reach, 1e-9)), rises[0], rises[-1])
    left = wanted - rise * along
    base = np.rint((left.max(axis=1) + left.min(axis=1)) / 2)[:, None]
    # A control on its limit gives exactly that limit's amplitude.
    base[::TABLE_HALF] = np.rint(wanted[::TABLE_HALF, :1])
    used = reach > 0
    entries = tuple((int(b), int(r)) for b, r in np.hstack([base * used, rise * used]))
    return entries, float((np.abs(left - base) * used).max()) / (1 << TABLE_FRACTION)
