"""Where each of a board's samples lies in the period."""

import math
from collections import deque

import numpy as np

from coanda.contract.registers import PERIOD_PHASE_BITS

from .period import Floats

_TURN = 1 << PERIOD_PHASE_BITS


class Timeline:
    """A phase runs from 0 to 1 in a period, from the first sample on.

    Under a trigger it starts at each edge, and goes on past 1 until the next. Before the first edge it is infinite, and
    where lost samples may hide an edge it is NaN.
    """

    def __init__(self, frequency_hz: float, rate_hz: float, triggered: bool) -> None:
        # Rounding up keeps a period of a whole number of samples on the same entries.
        self.step_count = math.ceil(frequency_hz / rate_hz * _TURN - 1e-3)
        self.step, self.triggered = self.step_count / _TURN, triggered
        self.intervals = deque[int](maxlen=1000)  # the samples between the latest edges
        self.samples = 0
        self._start, self._last_known, self._last_parity = -math.inf, -1, math.nan

    @property
    def edges_are_overdue(self) -> bool:
        """By their own usual interval, which may be many periods."""
        return self.samples - self._start > 2 * (float(np.median(self.intervals)) if self.intervals else 0)

    def advance(self, parity: Floats) -> Floats:
        """The phases of the next samples. Their `parity` changes as each triggered period starts; NaN if lost."""
        first, count = self.samples, len(parity)
        self.samples += count
        if not self.triggered:
            return (first * self.step_count % _TURN + np.arange(count) * self.step_count) % _TURN / _TURN
        known = np.flatnonzero(np.isfinite(parity))
        gaps = np.diff(first + known, prepend=self._last_known)
        changes = np.abs(np.diff(parity[known], prepend=self._last_parity)) == 1
        unsure = (gaps > 1) & (changes | (gaps * self.step > 0.5))
        starts = np.full(count, self._start, float)
        for place, hidden in zip(known[changes | unsure].tolist(), unsure[changes | unsure], strict=True):
            start = math.nan if hidden else first + place
            if math.isfinite(start - self._start):
                self.intervals.append(round(start - self._start))
            starts[place:] = self._start = start
        if len(known):
            self._last_known, self._last_parity = first + int(known[-1]), parity[known[-1]]
        return (first + np.arange(count) - starts) * self.step
