"""Repeated steps of the reference, averaged."""

import threading
from dataclasses import dataclass

import numpy as np

from coanda.contract.errors import InputError
from coanda.design.lti.system import Array
from coanda.design.lti.time_response import ensemble_average, paper_filter, step_times
from coanda.host import Board, Capture
from coanda.host.monitor import watch_for_stops
from coanda.host.stops import Stopped
from coanda.workflows.results import ReportedFailure, Result

MAX_RUNS = 500
MAX_SAMPLES = 5_000_000


@dataclass(frozen=True)
class MeanStep(Result):
    rise_ms: float | None
    settling_ms: float | None
    overshoot_percent: float | None
    time_s: Array
    measured: Array
    control_v: Array
    runs: int


class StepTest:
    """One at a time. A stop, or `closing`, ends it with the mean of the runs so far. It puts the reference back."""

    def __init__(self, closing: threading.Event) -> None:
        self._closing, self._running = closing, threading.Lock()
        self.progress: dict[str, int] | None = None

    def run(self, board: Board, initial: float, final: float, seconds: float, runs: float) -> MeanStep:
        _check(board, initial, final, seconds, runs)
        if not self._running.acquire(blocking=False):
            raise InputError("A step test is already running. Wait for it, or press Stop.")
        captures: list[Capture] = []
        try:
            self._repeat(board, initial, final, seconds, int(runs), captures)
        except Stopped as error:
            if not captures:
                raise
            so_far = _mean(board, captures, initial, final, seconds)
            raise ReportedFailure(f"{error} It had finished {len(captures)} of {int(runs)} runs.", so_far) from None
        finally:
            self.progress = None
            self._running.release()
        return _mean(board, captures, initial, final, seconds)

    def wait(self) -> None:
        """Until a test that is running has put the reference back."""
        with self._running:
            pass

    def _repeat(
        self, board: Board, initial: float, final: float, seconds: float, runs: int, captures: list[Capture]
    ) -> None:
        watcher, before = watch_for_stops(board, "The step test"), board.status()
        if not before.running:
            raise InputError("The loop is stopped, and a step test needs it running.")

        def check(*_: object) -> None:
            if self._closing.is_set():
                raise watcher.stopped("because the panel is closing.")
            watcher.check()

        try:
            for done in range(runs):
                self.progress = {"done": done, "runs": runs}
                board.step(initial, seconds, progress=check)
                captures.append(board.step(final, 1.3 * seconds, before_s=0.2 * seconds, progress=check))
        finally:
            board.set_reference(before.reference)


def _check(board: Board, initial: float, final: float, seconds: float, runs: float) -> None:
    if not 1 <= runs <= MAX_RUNS or initial == final:
        raise InputError(f"A step test needs two different levels, and 1 to {MAX_RUNS} runs.")
    if not 10 <= seconds * board.sample_rate_hz <= MAX_SAMPLES / runs:
        raise InputError(
            f"A step test needs 10 samples a run, and takes {MAX_SAMPLES} in all at most. Change its length."
        )
    for level in (initial, final):
        board.check_reference(level)


def _mean(board: Board, captures: list[Capture], initial: float, final: float, seconds: float) -> MeanStep:
    mean, control = (
        ensemble_average(getattr(capture, name) for capture in captures) for name in ("measured", "control_v")
    )
    mean = paper_filter(mean, board.sample_rate_hz, board.carrier_hz, 0.0)
    time = captures[0].time_s
    shown = np.flatnonzero(time <= seconds)  # the notch rings at the record's end
    figures = step_times(time[shown], mean[shown], final, initial)
    shown = shown[:: len(shown) // 2000 + 1]
    return MeanStep(**figures, time_s=time[shown], measured=mean[shown], control_v=control[shown], runs=len(captures))
