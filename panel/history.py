"""The latest samples, for the live plot."""

import math
import threading
from collections import deque
from typing import Any

import numpy as np

from coanda.design.lti.system import Array
from coanda.host import Capture

HISTORY_S = 2.0
_POINTS = 500


class History:
    """One thread may add while others read. A slow rig has too few samples in a span, so for it the spans stretch."""

    def __init__(self, rate_hz: float) -> None:
        self.rate_hz, self.length = rate_hz, self._samples_in(HISTORY_S, rate_hz)
        self.added = self._held = 0
        self._pieces, self._lock = deque[Array](), threading.Lock()

    def add(self, capture: Capture, reference: Array) -> None:
        with self._lock:
            self._pieces.append(np.array([reference, capture.measured, capture.control_v]))
            self.added, self._held = self.added + len(reference), self._held + len(reference)
            while self._held - self._pieces[0].shape[1] >= self.length:
                self._held -= self._pieces.popleft().shape[1]

    def samples(self) -> Array:
        """Rows of the reference, the output and the control."""
        with self._lock:
            pieces = list(self._pieces)
        return np.hstack(pieces)[:, -self.length :]

    def trace(self, span_s: float) -> dict[str, Any]:
        """Means of short runs, with the output's extremes so that no spike is hidden. A loss leaves a gap."""
        samples = self.samples()[:, -self._samples_in(span_s, self.rate_hz) :]
        run = math.ceil(samples.shape[1] / _POINTS)
        runs = samples[:, samples.shape[1] % run :].reshape(3, -1, run)
        reference, measured, control = runs.mean(axis=2)
        return {
            "time_s": (np.arange(len(measured)) - len(measured) + 1) * run / self.rate_hz,
            "reference": reference,
            "measured": measured,
            "lowest": runs[1].min(axis=1),
            "highest": runs[1].max(axis=1),
            "control_v": control,
        }

    @staticmethod
    def _samples_in(span_s: float, rate_hz: float) -> int:
        return max(round(span_s * max(rate_hz, _POINTS)), 2)
