"""Records whose time stamps jitter or repeat, put on an even clock."""

from typing import NamedTuple

import numpy as np

from ..lti.system import Array

MOST_JITTER = 0.3  # of the usual step, which nine steps in ten must keep within
_LONGEST_BRIDGE = 2.5  # steps. A longer wait is a gap, and is not interpolated.
_MOST_LOST = 0.5  # of the rows


class EvenClock(NamedTuple):
    period: float  # in the stamps' own unit
    places: Array  # for each even sample, the row of the file that it falls on, with a fraction; or NaN in a gap
    note: str

    def resampled(self, values: Array) -> Array:
        """By straight lines. For an input that is held, that is its mean over the new sample."""
        return np.interp(self.places, np.arange(len(values)), values)


def even_clock(time: Array) -> EvenClock | None:
    """The clock at the stamps' mean rate, or None if they are too uneven to stand for one."""
    rows = np.flatnonzero(np.isfinite(time))
    time, steps = time[rows], np.diff(time[rows])
    if steps.min() < 0 or not steps.any():
        return None
    return _of_coarse_stamps(time, rows) or _of_jittery_stamps(time, rows)


def _of_coarse_stamps(time: Array, rows: np.ndarray) -> EvenClock | None:
    """A clock that ticks more slowly than the samples come gives many of them one stamp. They are taken as even."""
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
