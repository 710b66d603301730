"""Stretches of a repeating loop's samples, and their mean periods."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from coanda.contract.errors import CheckError, Cure

from .driver import Follower, PeriodSamples
from .mean_period import Averager, MeanPeriod

_PATIENCE_S, _PATIENCE_PERIODS = 2.0, 4
_MOST_STRETCHES = 16


def next_samples(pieces: Iterable[PeriodSamples], count: int) -> Iterator[PeriodSamples]:
    """`count` of them. The rest of the last piece is dropped."""
    for piece in pieces if count > 0 else ():
        yield piece.part(end=count)
        if (count := count - len(piece.time_s)) <= 0:
            return


def from_a_start(follower: Follower, patience_s: float = 0.0) -> Iterator[PeriodSamples]:
    """The samples from the next start of a period, which is time 0. An edge is awaited for at least `patience_s`."""
    rate_hz, step, pieces = follower.scale.rate_hz, follower.timeline.step, follower.pieces()
    patience = max(max(patience_s, _PATIENCE_S) * rate_hz, _PATIENCE_PERIODS / step) + follower.delay_samples
    waited = 0
    for piece in pieces:
        if len(starts := np.flatnonzero(piece.phase < step)):
            first = round(piece.time_s[starts[0]] * rate_hz)
            for each in chain([piece.part(starts[0])], pieces):
                yield replace(each, time_s=(np.round(each.time_s * rate_hz) - first) / rate_hz)
        elif (waited := waited + len(piece.time_s)) > patience:
            raise CheckError(
                f"No {follower.edge.name.lower()} edge came on the trigger pin in {patience / rate_hz:.3g} s, so the "
                "reference rests. Check the trigger's source and its wiring.",
                Cure.WAIT_LONGER,
            )


def required(mean: MeanPeriod | None, follower: Follower) -> MeanPeriod:
    """The mean period, for a job that cannot go on without it."""
    if follower.interrupted:
        raise KeyboardInterrupt
    if mean is None:
        cause = "The trigger's edges stopped" if "waiting" in follower.trigger_flags() else "The link lost its samples"
        raise CheckError(f"{cause}, so the loop's response could not be measured.")
    return mean


def settled_mean(follower: Follower, samples: int) -> MeanPeriod:
    """Over this many samples, after a fifth as many for the last change to die away.

    A fast board's link loses most of them. Then it goes on until it has seen every part of the period.
    """
    for _ in next_samples(follower.pieces(), samples // 5):
        pass
    averager, lost = Averager(follower.scale, follower.timeline.step, samples), 0
    for _ in range(_MOST_STRETCHES):
        for piece in next_samples(follower.pieces(), samples):
            averager.add(piece)
            lost += piece.lost
        if not lost or averager.played.all():
            break
    return required(averager.mean(), follower)
