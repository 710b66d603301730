"""Following a board for a live display: its stops, and its samples with their status and reference."""

import math
from collections import deque
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coanda.contract.errors import CheckError
from coanda.contract.registers import Register, State

from .board import Board, Status
from .capture.stream import Capture, Look, samples_between
from .excitation.armed_loop import require_running


class Sighting(NamedTuple):
    capture: Capture
    reference: NDArray[np.float64]  # at each of the capture's samples
    status: Status


def watch_steady_loop(board: Board, job: str, title: str) -> Callable[[], None]:
    """A check that raises once the loop is stopped or held, even by its pin. `title` begins a sentence about `job`."""
    watcher = board._watch_loop(title)
    require_running(board._connection, job)

    def check() -> None:
        if watcher.check()[Register.STATE] & State.HOLDING:
            raise CheckError(f"{title} was ended by a hold.")

    return check


def capture_while_running(board: Board, samples: int, job: str, look: Look) -> Capture:
    """The running loop's next `samples`. A stop ends `job`, and `look` sees only the pieces before it."""
    watcher = board._watch_loop(job)
    with board._open_stream() as stream:
        return stream.acquire(samples, lambda *piece: watcher.check() and look(*piece))


def seconds_since(board: Board) -> Callable[[], float]:
    """A stopwatch that starts now, and runs by the board's clock."""

    def count() -> int:
        return board._connection.registers()[Register.SAMPLE_COUNT]

    first = count()
    return lambda: samples_between(first, count()) / board.sample_rate_hz


def watch(board: Board, samples: int) -> Generator[Sighting, None, None]:
    """Pieces of `samples` without end. A reference that lasts less than one piece may be missed."""
    with board._open_stream(endless=True) as stream:
        changes, checked_s = deque([(-math.inf, board.status().reference)]), -math.inf
        while True:
            capture = stream.read(samples)
            registers = board._connection.registers()
            status = board._status_from(registers)
            # The status is newer than these samples, so a new reference is drawn from where it began.
            if status.reference != changes[-1][1]:
                changes.append((max(stream.time_of(registers[Register.EVENT_SAMPLE]), checked_s), status.reference))
            checked_s = stream.time_of(registers[Register.SAMPLE_COUNT] - 1)
            while len(changes) > 1 and changes[1][0] <= capture.time_s[0]:
                changes.popleft()
            times, references = np.transpose(changes)
            yield Sighting(capture, references[np.searchsorted(times, capture.time_s, "right") - 1], status)
