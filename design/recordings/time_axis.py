"""One even clock: from times that are rounded, skip, jitter or repeat, or from waveforms that start apart."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..lti.system import Array
from ..rig.tables import MAX_DELAY_SAMPLES
from . import labels
from .recording import Channel, Columns, check_size

_AGREES = 0.03  # a stated period may be rounded to two digits
MOST_JITTER = 0.3  # of the usual step, which nine steps in ten must keep within
_LONGEST_BRIDGE = 2.5  # steps. A longer wait is a gap, and is not interpolated.
_MOST_LOST = 0.5  # of the rows
_NOTICEABLE = 0.02  # of a sample


class TimeAxis(NamedTuple):
    period: float | None  # in the column's own unit
    fault: str | None = None  # why there is no period
    breaks: tuple[int, ...] = ()  # for each row that a jump in time skips, the row that follows


def timing_of(time: Array) -> TimeAxis:
    known = np.isfinite(time)
    if known.sum() < 2:
        return TimeAxis(None)
    if known.all() and (period := _even_period(time, None)):
        return TimeAxis(period)
    rows = np.flatnonzero(known)
    time, steps = time[rows], np.diff(time[rows]) / np.diff(rows)
    usual = float(np.median(steps))
    back = f", and its time runs backwards after row {rows[steps.argmin()] + 1}" if steps.min() < 0 else ""
    uneven = TimeAxis(None, f"uneven time steps, from {steps.min():.6g} to {steps.max():.6g}{back}")
    if usual <= 0:
        return uneven
    skipped = np.diff(time) - usual * np.diff(rows)
    jumps = np.flatnonzero(skipped > 0.5 * usual + _printed_resolution(time, usual) / 2)
    stretches = np.split(np.arange(len(rows)), jumps + 1)
    longest = max(stretches, key=len)
    period = _even_period(time[longest], rows[longest]) if len(jumps) < 0.2 * len(rows) + 1 else None
    tolerance = 0.1 * usual + _printed_resolution(time, usual)
    if period is None or np.abs(np.delete(np.diff(time) - period * np.diff(rows), jumps)).max() > tolerance:
        return uneven
    # A gap longer than any delay parts the record just as well as its true length would.
    most = max(min(MAX_DELAY_SAMPLES + 1, (len(rows) + 10 * MAX_DELAY_SAMPLES) // max(len(jumps), 1)), 1)
    lost = np.clip(np.rint(skipped[jumps] / period), 1, most).astype(int)
    return TimeAxis(period, None, tuple(np.repeat(rows[jumps + 1], lost).tolist()))


def seconds_in(time: Channel, step: float | None, stated_s: float | None) -> tuple[float, list[str]]:
    """The seconds in the column's unit, and any doubt about that. A period that the file states may settle it."""
    scale = labels.SECONDS.get(labels.fold(time.unit), 1.0)
    if not step or (stated_s and math.isclose(step * scale, stated_s, rel_tol=_AGREES)):
        return scale, []
    if not stated_s:
        counts = not time.unit and step >= 10 and bool((np.nan_to_num(time.values[:1000]) % 1 == 0).all())
        doubt = f"The time states no unit, so its steps of {step:g} are taken as seconds. If not, give --period."
        return scale, [doubt] if counts else []
    stated = f"the period of {stated_s:g} s that the file states"
    if not time.unit:
        for unit, seconds in {"samples": stated_s, **labels.SECONDS}.items():
            if math.isclose(step * seconds, stated_s, rel_tol=_AGREES):
                return seconds, [f"The time is taken to be in {unit}, which agrees with {stated}."]
    return scale, [
        f"The time steps by {step * scale:g} s, which contradicts {stated}. The time is used. If it is wrong, give "
        "--period."
    ]


def _even_period(time: Array, rows: np.ndarray | None) -> float | None:
    span = len(time) - 1 if rows is None else int(rows[-1] - rows[0])
    period = float(time[-1] - time[0]) / max(span, 1)
    if period <= 0:
        return None
    drift = np.linspace(time[0], time[-1], len(time)) if rows is None else time[0] + (rows - rows[0]) * period
    drift -= time
    scatter = max(drift.max(), -drift.min())
    if scatter > 0.02 * period + _printed_resolution(time, period):
        return None
    # The shortest number that the times agree with is the one that was meant.
    candidates = (float(f"{period:.{digits}g}") for digits in range(1, 18))
    return next(near for near in candidates if abs(near - period) <= 2 * scatter / span + 2e-8 * period)


def _printed_resolution(time: Array, period: float) -> float:
    """How coarsely the largest times were rounded when they were saved, if finer than the steps."""
    ends = time[-1000:] if abs(time[-1]) > abs(time[0]) else time[:1000]
    ends = ends[np.abs(ends) >= 10 ** np.floor(np.log10(np.abs(ends).max()))]
    precision = np.abs(ends).max() * (2e-7 if (ends == ends.astype(np.float32)).all() else 1e-15)
    for power in range(int(np.floor(np.log10(period / 2))), -19, -1):
        if np.allclose(ends / 10.0**power, np.rint(ends / 10.0**power), rtol=1e-15, atol=1e-6):
            return min(max(10.0**power, precision), period / 2)
    return min(precision, period / 2)


class EvenClock(NamedTuple):
    period: float  # in the stamps' own unit
    places: Array  # for each even sample, the row of the file that it falls on, with a fraction; or NaN in a gap
    note: str

    def resampled(self, values: Array) -> Array:
        """The values on the even clock, by straight lines. For a held input, that is its mean over each new sample."""
        return np.interp(self.places, np.arange(len(values)), values)


def even_clock(time: Array) -> EvenClock | None:
    """The clock at the stamps' mean rate, or None if they are too uneven to stand for one."""
    rows = np.flatnonzero(np.isfinite(time))
    time, steps = time[rows], np.diff(time[rows])
    if steps.min() < 0 or not steps.any():
        return None
    return _of_coarse_stamps(time, rows) or _of_jittery_stamps(time, rows)


def _of_coarse_stamps(time: Array, rows: np.ndarray) -> EvenClock | None:
    """The clock for stamps that tick more slowly than the samples come. The samples are taken as evenly spaced."""
    ticks = np.flatnonzero(np.diff(time)) + 1
    if not 2 < len(ticks) < 0.9 * len(time):
        return None
    period, start = np.polyfit(rows[ticks], time[ticks] - time[0], 1)
    tick = float(np.median(np.diff(time[ticks])))
    if np.abs(start + period * rows - (time - time[0])).max() > 2 * tick:
        return None
    note = f"Each time stamp serves about {tick / period:.2g} rows, so the rows are taken to be evenly spaced."
    return EvenClock(float(f"{period:.6g}"), np.arange(rows[-1] + 1.0), note)


def _of_jittery_stamps(time: Array, rows: np.ndarray) -> EvenClock | None:
    stamps = np.unique(time) - time[0]
    steps = np.diff(stamps)
    usual = np.median(steps)
    single = np.abs(steps / usual - 1) <= MOST_JITTER
    if single.mean() < 0.9:
        return None
    bridged = steps <= _LONGEST_BRIDGE * usual
    period = float(f"{steps[steps < 1.5 * usual].mean():.6g}")
    if (count := round(stamps[-1] / period) + 1) * _MOST_LOST > len(stamps):
        return None
    even = np.arange(count) * period
    places = np.interp(even, time - time[0], rows)
    in_a_gap = ~bridged[np.clip(np.searchsorted(stamps, even) - 1, 0, len(steps) - 1)]
    places[in_a_gap] = np.nan
    doubled = (
        f", and {twice} stamp{'s come' if twice > 1 else ' comes'} twice" if (twice := len(time) - len(stamps)) else ""
    )
    off = np.abs(steps[bridged] / period - 1)
    note = (
        f"The time steps are uneven by {100 * np.sqrt(np.mean(off**2)):.2g} % RMS and {100 * off.max():.0f} % at most"
        f"{doubled}. The record is resampled at its mean rate."
    )
    return EvenClock(period, places, note)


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
