"""Keeps a board connected, and holds its latest status and samples."""

import math
import threading
from collections import deque
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from coanda.contract.errors import CoandaError, UnavailableError
from coanda.design.lti.system import Array
from coanda.host import Board, Capture, Status
from coanda.host.status import watch

from .jobs import page_words

HISTORY_S = 2.0
_POINTS = 500
STOP_IS_OWED = (
    "Stop did not reach the board, so the loop may still be running. Press the board's own button, or switch the "
    "amplifier off. The panel will stop the loop as soon as the board answers."
)
_PIECE_S = 0.02  # longer than a request takes over USB, so that reading keeps up
_RECONNECT_S = 0.5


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


@dataclass(frozen=True)
class View:
    """A board that answers, as it was last seen."""

    board: Board
    status: Status
    history: History
    lost: int  # samples, on this connection
    connection: int  # counts up each time that the board comes back


class LiveBoard:
    """Once the board is quiet there is no `view`, so that nothing old can pass for live."""

    def __init__(self, port: str | None) -> None:
        self._port, self._closing = port, threading.Event()
        self._thread = threading.Thread(target=self._follow, name="panel", daemon=True)
        self.view: View | None = None
        self.problem, self.stop_is_owed, self._connections = "Connecting to the board.", False, 0

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join(3)

    @property
    def seen(self) -> View:
        if (view := self.view) is None:
            raise UnavailableError(self.problem)
        return view

    @property
    def board(self) -> Board:
        return self.seen.board

    def stop(self) -> None:
        try:
            self.board.stop()
        except UnavailableError:
            self.stop_is_owed = True
            raise UnavailableError(STOP_IS_OWED) from None

    def _follow(self) -> None:
        while not self._closing.is_set():
            try:
                with Board(self._port) as board:
                    self._pay_any_stop(board)  # a board with an older bitstream can be stopped, but not watched
                    self._watch(board)
            except CoandaError as error:
                self.problem, self.view = page_words(error), None
            self._closing.wait(_RECONNECT_S)

    def _pay_any_stop(self, board: Board) -> bool:
        if owed := self.stop_is_owed:
            board.stop()
            self.stop_is_owed = False
        return owed

    def _watch(self, board: Board) -> None:
        self._connections += 1
        history, lost, unit = History(board.sample_rate_hz), 0, board.unit
        with closing(watch(board.loop, math.ceil(_PIECE_S * board.sample_rate_hz))) as snapshots:
            for capture, reference, status in snapshots:
                if self._pay_any_stop(board):
                    continue
                if self._closing.is_set():
                    return
                if status.unit != unit:
                    history, unit = History(board.sample_rate_hz), status.unit
                # One look at the reference in each piece would draw a waveform as nonsense.
                history.add(capture, np.full(len(reference), np.nan) if status.playing else reference)
                lost += capture.lost
                self.view = View(board, status, history, lost, self._connections)
