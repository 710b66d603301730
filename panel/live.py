"""Keeps a board connected, and holds its latest samples."""

import math
import threading
import time
from collections import deque
from contextlib import closing
from dataclasses import asdict
from typing import Any, Self

import numpy as np

from coanda.contract.errors import CoandaError, UnavailableError
from coanda.design.identification.dynamics import noise_spectrum
from coanda.host import Board, Status
from coanda.host.monitor import watch
from coanda.reports.status_words import SENTENCES, state_words

HISTORY_S = 2.0
_PIECE_S = 0.02  # longer than a request takes over USB, so that reading keeps up
_POINTS = 500
_RECONNECT_S = 0.5


class LiveBoard:
    def __init__(self, port: str | None) -> None:
        self._port, self._closing, self._lock = port, threading.Event(), threading.Lock()
        self._thread = threading.Thread(target=self._follow, name="panel", daemon=True)
        self._board: Board | None = None
        self._status: Status | None = None
        self._pieces: deque[np.ndarray] = deque()  # rows: reference, measured, control
        self._problem, self._heard_at, self._lost = "Connecting to the board.", 0.0, 0

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join(3)

    @property
    def board(self) -> Board:
        if (board := self._board) is None:
            raise UnavailableError(self._problem)
        return board

    def snapshot(self, span_s: float) -> dict[str, Any]:
        """The latest state and samples. Once the board is quiet it has no data, so that none can pass for live."""
        with self._lock:
            board, status, pieces, problem = self._board, self._status, list(self._pieces), self._problem
        if board is None or status is None:
            return {"live": False, "problem": problem}
        rate = board.sample_rate_hz
        if time.monotonic() - self._heard_at > max(1.5, 20 / rate):
            return {"live": False, "problem": "The board has stopped answering."}
        samples = np.hstack(pieces)
        # A slow rig has too few samples in these spans, so for it they stretch.
        shown = samples[:, -max(round(span_s * max(rate, _POINTS)), 2) :]
        return {
            "live": True,
            "status": asdict(status),
            "state": state_words(status),
            "faults": [SENTENCES[flag] for flag in status.faults],
            "saturations": [SENTENCES[flag] for flag in status.saturations],
            "lost": self._lost,
            "sample_rate_hz": rate,
            "trace": _thinned(shown, rate),
            "spectrum": _spectrum(samples[1, -(1 << 15) :], rate),
        }

    def _follow(self) -> None:
        while not self._closing.is_set():
            try:
                with Board(self._port) as board:
                    self._watch(board)
            except CoandaError as error:
                with self._lock:
                    self._board, self._status, self._problem = None, None, str(error)
            self._closing.wait(_RECONNECT_S)

    def _watch(self, board: Board) -> None:
        piece = math.ceil(_PIECE_S * board.sample_rate_hz)
        with self._lock:
            self._pieces, self._lost = (
                deque(maxlen=math.ceil(HISTORY_S * max(board.sample_rate_hz, _POINTS) / piece)),
                0,
            )
        with closing(watch(board, piece)) as sightings:
            for capture, reference, status in sightings:
                if self._closing.is_set():
                    return
                with self._lock:
                    if self._status and self._status.unit != status.unit:
                        self._pieces.clear()
                    self._pieces.append(np.array([reference, capture.measured, capture.control_v]))
                    self._board, self._status, self._heard_at = board, status, time.monotonic()
                    self._lost += capture.lost


def _thinned(samples: np.ndarray, rate_hz: float) -> dict[str, Any]:
    """Means of short runs, with the output's extremes so that no spike is hidden. A loss leaves a gap."""
    run = math.ceil(samples.shape[1] / _POINTS)
    runs = samples[:, samples.shape[1] % run :].reshape(3, -1, run)
    reference, measured, control = runs.mean(axis=2)
    return {
        "time_s": (np.arange(len(measured)) - len(measured) + 1) * run / rate_hz,
        "reference": reference,
        "measured": measured,
        "lowest": runs[1].min(axis=1),
        "highest": runs[1].max(axis=1),
        "control_v": control,
    }


def _spectrum(measured: np.ndarray, rate_hz: float) -> dict[str, Any]:
    if np.isfinite(measured).sum() < 64:
        return {"frequency_hz": [], "density_db": []}
    frequency, density = noise_spectrum(measured, rate_hz)
    return {"frequency_hz": frequency, "density_db": np.round(10 * np.log10(density + 1e-30), 1)}
