"""Records that were taken under feedback.

There the input carries the output's noise, and a plain fit is drawn toward the controller's inverse. The cure is an
instrument: a signal that moves the input, and owes nothing to the noise. The reference is one. Without it, what the
past of the input and the output cannot predict of the input serves.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from ..lti.system import Array
from .rational import held_stable
from .record import SAMPLE_ROWS, lags_for

_ROUNDING = 1e-4  # of the input: what is left below this is the file's rounding


class FeedbackEvidence(NamedTuple):
    """What is left of the input, once the loop's own part is taken out. None if nothing is."""

    excitation: Array | None


def feedback_in(control: Array, output: Array, least_share: float = 0.0) -> FeedbackEvidence | None:
    """Evidence that the input follows the output, if any. An input that mostly holds still is never under feedback."""
    return None if np.mean(np.diff(control[:SAMPLE_ROWS]) == 0) > 0.5 else follows(control, output, least_share)


def follows(control: Array, other: Array, least_share: float) -> FeedbackEvidence | None:
    """Evidence, if `other` so far explains over `least_share` of what the input's past cannot."""
    lags = lags_for(len(control))
    if not other.std():
        return None
    inputs, others = (values[:SAMPLE_ROWS] - values[:SAMPLE_ROWS].mean() for values in (control, other))
    own, theirs = (sliding_window_view(values, lags + 1)[:, ::-1] for values in (inputs, others / other.std()))
    wanted, alone = own[:, 0], np.column_stack([np.ones(len(own)), own[:, 1:]])
    both = np.column_stack([alone, theirs])
    weights = np.linalg.lstsq(both, wanted)[0]
    before, after = np.std(wanted - alone @ np.linalg.lstsq(alone, wanted)[0]), np.std(wanted - both @ weights)
    by_chance = (lags + 1 + 6 * np.sqrt(2 * lags + 2)) / len(own)  # chi-squared: its mean, and six deviations
    if before <= _ROUNDING * wanted.std() or after**2 > (1 - least_share - by_chance) * before**2:
        return None
    if after < max(_ROUNDING * wanted.std(), 1e-3 * before):  # nothing was fed into the loop
        return FeedbackEvidence(None)
    left = signal.lfilter(np.append(1, -weights[1 : lags + 1]), 1, control)
    left -= signal.lfilter(weights[lags + 1 :] / other.std(), 1, other)
    left[:lags] = left[lags:].mean()
    return FeedbackEvidence(left)


def caused_by(source: Array, control: Array) -> Array:
    """The part of the input that follows from `source`, by a long regression on the past of both."""
    lags = lags_for(len(control))
    source = (source - source.mean()) / source.std()
    own, theirs = (sliding_window_view(each[:SAMPLE_ROWS], lags + 1)[:, ::-1] for each in (control, source))
    weights = np.linalg.lstsq(np.column_stack([np.ones(len(own)), own[:, 1:], theirs]), own[:, 0], rcond=1e-10)[0]
    poles = held_stable(np.roots(np.append(1, -weights[1 : lags + 1])).astype(complex))
    return np.asarray(signal.sosfilt(signal.zpk2sos([], poles, 1.0), signal.lfilter(weights[lags + 1 :], 1, source)))
