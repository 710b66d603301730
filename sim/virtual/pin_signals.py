"""Signals for a virtual board's trigger pin."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import count

Change = tuple[float, int]  # a time in the board's seconds, and the level from then on
PinSignal = Callable[[float], Iterable[Change]]  # gives each change once: those that come before this time


class SquareWave:
    """It rises at each whole period from power-on, and falls half way through. It begins at `first_s`."""

    def __init__(self, frequency_hz: float, first_s: float = 0.0) -> None:
        halves = count(2 * math.ceil(first_s * frequency_hz))
        self._changes = ((half / 2 / frequency_hz, 1 - half % 2) for half in halves)
        self._next = next(self._changes)

    def __call__(self, end_s: float) -> Iterator[Change]:
        while self._next[0] < end_s:
            yield self._next
            self._next = next(self._changes)


class Schedule(deque[Change]):
    """Changes that are added in order, such as those of another board's sync pin."""

    def __call__(self, end_s: float) -> Iterator[Change]:
        while self and self[0][0] < end_s:
            yield self.popleft()
