"""The sample period from a column of times, which may be rounded, or skip rows."""

import math
from typing import NamedTuple

import numpy as np

from ..lti.system import Array
from ..rig.tables import MAX_DELAY_SAMPLES
from . import labels
from .recording import Channel

_AGREES = 0.03  # a stated period may be rounded to two digits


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
