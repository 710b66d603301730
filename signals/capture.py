"""A record of a loop's samples, and its means over blocks."""

import math
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from coanda.contract.results import Columns

_LEAST_SHARE = 0.9  # of a block's samples must arrive, or it counts as lost
NamedColumns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Capture(Columns):
    """`measured` is in the sensor's unit. A sample that was lost is NaN in both channels."""

    time_s: NDArray[np.float64]
    measured: NDArray[np.float64]
    control_v: NDArray[np.float64]

    @property
    def lost(self) -> int:
        return int(np.isnan(self.measured).sum())


@dataclass(frozen=True)
class TwoChannelCapture(Capture):
    """The link carries one in 8 of the second channel's samples, and each stands until the next."""

    second_channel: NDArray[np.float64]  # in that channel's unit


Look = Callable[[Capture, float], object]  # is given a piece, and the share of the samples that has been read


def joined(parts: list[Capture]) -> Capture:
    kind = TwoChannelCapture if parts and isinstance(parts[0], TwoChannelCapture) else Capture
    return kind(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(kind)))


def running_sum(values: NDArray[np.float64], places: NDArray[np.floating]) -> NDArray[np.float64]:
    """The sum of the values before each place. A place may fall within a sample, and then takes a share of it."""
    return np.interp(places, np.arange(len(values) + 1), np.append(0.0, np.cumsum(values)))


def block_means(pieces: Iterable[Capture], sample_rate_hz: float, rate_hz: float) -> Generator[Capture, None, None]:
    """Each row's time is its block's start. A sample that straddles two blocks is shared between them."""
    block, rows, seen = sample_rate_hz / rate_hz, 0, 0
    carried: NDArray[np.float64] | float = 0.0  # the sums of the block that is under way
    for piece in pieces:
        (_, *channels), arrived = piece.values(), ~np.isnan(piece.measured)
        finished = math.floor((seen + len(arrived)) / block + 1e-6)
        ends = np.append(np.arange(rows + 1, finished + 1) * block - seen, len(arrived))
        values = np.where(arrived, [*channels, arrived], 0.0)
        sums = np.diff(carried + np.array([running_sum(row, ends) for row in values]), prepend=0.0)
        *totals, counts = sums[:, :-1]
        if finished > rows:
            counts = np.where(counts < _LEAST_SHARE * block, np.nan, counts)
            yield type(piece)(np.arange(rows, finished) / rate_hz, *(total / counts for total in totals))
        carried, rows, seen = sums[:, -1:], finished, seen + len(arrived)


def bridged(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """The values, with straight lines across those that were lost."""
    seen = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), seen, values[seen]) if 0 < len(seen) < len(values) else values
