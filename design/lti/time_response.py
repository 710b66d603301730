"""Averaging, filtering and timing a response. These work alike on simulated traces and on captures from a board."""

from collections.abc import Iterable

import numpy as np
import scipy  # it loads scipy.signal, which is slow, only on first use
from numpy.typing import ArrayLike

from coanda.contract.errors import InputError

BAND, RISEN = 0.05, 0.9  # as shares of a step
_NARROW_Q, _BROAD_Q = 30.0, 1.0  # assumed: the paper gives neither


def ensemble_average(runs: Iterable[ArrayLike]) -> np.ndarray:
    """The mean of runs that are aligned at their first sample. Lost samples are left out of it."""
    rows = [np.asarray(run, dtype=float) for run in runs]
    if not rows or any(row.ndim != 1 or row.shape != rows[0].shape for row in rows):
        raise InputError("An ensemble needs at least one run, and runs of one length.")
    with np.errstate(invalid="ignore"):
        return np.nansum(rows, axis=0) / np.isfinite(rows).sum(axis=0)


def paper_filter(
    values: ArrayLike, sample_rate_hz: float, carrier_hz: float = 2750.0, resonance_hz: float = 650.0
) -> np.ndarray:
    """A narrow notch at the carrier and a broad one at the resonance, run both ways so that they add no delay.

    A frequency of 0 leaves its notch out. Include some samples from before the event.
    """
    filtered = np.asarray(values, dtype=float)
    if filtered.ndim != 1 or len(filtered) < 10 or not np.isfinite(filtered).all():
        raise InputError("Filtering needs at least 10 samples, with none lost. Average several runs first.")
    for frequency_hz, quality in ((carrier_hz, _NARROW_Q), (resonance_hz, _BROAD_Q)):
        if seen_hz := abs(frequency_hz - sample_rate_hz * round(frequency_hz / sample_rate_hz)):  # as aliased
            filtered = scipy.signal.filtfilt(
                *scipy.signal.iirnotch(seen_hz, quality, sample_rate_hz),
                filtered,
                padtype="even",
                padlen=len(filtered) - 1,
            )
    return filtered


def _milliseconds(seconds: float) -> float:
    return round(1e3 * float(seconds), 9)


def after_event(time_s: ArrayLike, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    time, signal = np.asarray(time_s, dtype=float), np.asarray(values, dtype=float)
    if time.shape != signal.shape or time.ndim != 1 or (time >= 0).sum() < 2:
        raise InputError("A response needs one time for each value, with 0 at the event and samples after it.")
    if np.isnan(signal[time >= 0]).any():
        raise InputError("The response has lost samples after the event. Average several, or record it again.")
    return time[time >= 0], signal[time >= 0]


def time_to_stay(time: np.ndarray, error: np.ndarray, band: float) -> float | None:
    outside = np.flatnonzero(np.abs(error) > band)
    if len(outside) and outside[-1] == len(time) - 1:
        return None
    return _milliseconds(time[outside[-1] + 1]) if len(outside) else 0.0


def time_to_reach(time: np.ndarray, share: np.ndarray, level: float) -> float | None:
    reached = np.flatnonzero(share >= level)
    return _milliseconds(time[reached[0]]) if len(reached) else None


def share_of_step(time_s: ArrayLike, output: ArrayLike, final: float, initial: float) -> tuple[np.ndarray, np.ndarray]:
    """The times from the step on, and how much of the step the output has made at each."""
    if final == initial:
        raise InputError("A step needs a final value that differs from the initial one.")
    time, values = after_event(time_s, output)
    return time, (values - initial) / (final - initial)


def exact_step_times(time_s: ArrayLike, output: ArrayLike, final: float) -> dict[str, float | None]:
    """The figures of a step from 0 at time 0, read straight from the samples. `step_times` allows for their noise."""
    time, share = share_of_step(time_s, output, final, 0.0)
    return {
        "rise_ms": time_to_reach(time, share, RISEN),
        "settling_ms": time_to_stay(time, share - 1, BAND),
        "overshoot_percent": float(max(share.max() - 1, 0) * 100),
        "undershoot_percent": float(max(0, -share.min()) * 100),
    }


def recovery_times(
    time_s: ArrayLike, output: ArrayLike, reference: float, drop: float, window_s: float = np.inf
) -> dict[str, float | None]:
    """`recovery_ms` to within 5 % of `drop`, and `iae_ms`: the error's area over `window_s`, over `drop`."""
    if drop == 0:
        raise InputError("Recovery is measured against a drop, which cannot be 0.")
    time, values = after_event(time_s, output)
    share = (values - reference) / drop
    area = np.abs(share[time < window_s]).sum() * (time[1] - time[0])
    return {"recovery_ms": time_to_stay(time, share, BAND), "iae_ms": float(1e3 * area)}
