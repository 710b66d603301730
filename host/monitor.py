"""Following a loop for a live display: its samples, with the reference at each and the latest status."""

import math
from collections import deque
from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coanda.contract.registers import Register
from coanda.signals.capture import Capture

from .loop import Loop
from .status import Status, origin_of, status_of


class Snapshot(NamedTuple):
    capture: Capture
    reference: NDArray[np.float64]  # at each of the capture's samples
    status: Status


def watch(loop: Loop, samples: int) -> Generator[Snapshot, None, None]:
    """Pieces of `samples` without end. A reference that lasts less than one piece may be missed."""
    with loop.stream(endless=True) as stream:
        changes, checked_s = deque([(-math.inf, origin_of(loop).reference)]), -math.inf
        while True:
            capture = stream.read(samples)
            registers = loop.connection.registers()
            status = status_of(loop, registers)
            # The status is newer than these samples, so a new reference is drawn from where it began.
            if status.reference != changes[-1][1]:
                changes.append((max(stream.time_of(registers[Register.EVENT_SAMPLE]), checked_s), status.reference))
            checked_s = stream.time_of(registers[Register.SAMPLE_COUNT] - 1)
            while len(changes) > 1 and changes[1][0] <= capture.time_s[0]:
                changes.popleft()
            times, references = np.transpose(changes)
            yield Snapshot(capture, references[np.searchsorted(times, capture.time_s, "right") - 1], status)
