"""Keeps a board connected, and holds its latest status and samples."""

import math
import threading
from contextlib import closing
from dataclasses import dataclass
from typing import Self

import numpy as np

from coanda.contract.errors import CoandaError, UnavailableError
from coanda.host import Board, Status
from coanda.host.monitor import watch

from .history import History
from .jobs import page_words

STOP_IS_OWED = (
    "Stop did not reach the board, so the loop may still be running. Press the board's own button, or switch the "
    "amplifier off. The panel will stop the loop as soon as the board answers."
)
_PIECE_S = 0.02  # longer than a request takes over USB, so that reading keeps up
_RECONNECT_S = 0.5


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
