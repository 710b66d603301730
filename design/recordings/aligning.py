"""Waveforms that each have a start of their own, put on one clock."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..lti.system import Array
from .recording import Channel, Columns, check_size

_NOTICEABLE = 0.02  # of a sample


class TimedChannel(NamedTuple):
    channel: Channel
    start_s: float
    period_s: float | None
    title: str


def aligned_tables(waveforms: list[TimedChannel], keep_short: bool = False) -> list[Columns]:
    """Tables of the channels that share a rate and mostly overlap. The one with the longest waveform is first."""
    tables, left = [], waveforms
    while left:
        leader = max(left, key=lambda each: len(each.channel.values))
        shifts = [_shift(each, leader, keep_short) for each in left]
        together = [(each, shift) for each, shift in zip(left, shifts, strict=True) if shift is not None]
        left = [each for each, shift in zip(left, shifts, strict=True) if shift is None]
        tables.append(_table(together, leader))
    return tables


def _shift(waveform: TimedChannel, leader: TimedChannel, keep_short: bool) -> float | None:
    """How many samples after the leader it starts, or None if it does not belong with that."""
    if not np.isclose(waveform.period_s or 0, leader.period_s or 0, 1e-9, 0):
        return None
    shift = (waveform.start_s - leader.start_s) / leader.period_s if leader.period_s else 0.0
    rows = len(leader.channel.values)
    overlap = min(shift + len(waveform.channel.values), rows) - max(shift, 0)
    return shift if overlap >= (1 if keep_short else rows / 2) else None


def _table(together: list[tuple[TimedChannel, float]], leader: TimedChannel) -> Columns:
    """The channels as one table, with NaN in the rows that a channel lacks."""
    first, earliest = min(together, key=lambda pair: pair[1])
    shifts = [shift - earliest for _, shift in together]
    rows = max(round(shift) + len(each.channel.values) for (each, _), shift in zip(together, shifts, strict=True))
    check_size(rows, len(together))
    period, channels, notes = leader.period_s, [], []
    for (each, _), shift in zip(together, shifts, strict=True):
        values = _delayed(each.channel.values, shift - round(shift))
        if len(values) < rows:
            values = np.pad(values, (round(shift), rows - round(shift) - len(values)), constant_values=np.nan)
        channels.append(replace(each.channel, values=values))
        if period and shift > _NOTICEABLE:
            notes.append(
                f"{each.channel.name!r} starts {1e3 * shift * period:.6g} ms after {first.channel.name!r}, "
                "and is aligned with it."
            )
    return Columns(channels, float(f"{period:.15g}") if period else None, leader.title, notes)


def _delayed(values: Array, fraction: float) -> Array:
    if abs(fraction) <= _NOTICEABLE:
        return values
    # A spline would spread a lost sample over the whole record.
    return ndimage.shift(values, fraction, order=3 if np.isfinite(values).all() else 1, mode="nearest")
