"""Measuring the running loop's margins, to draw them over the design's."""

import threading
from typing import Any

from coanda.contract.errors import InputError
from coanda.host import Board
from coanda.host.monitor import watch_for_stops
from coanda.reports.measured_loop import bode_curves
from coanda.reports.words import MARGIN_HEADER, measured_margin_rows
from coanda.workflows.controller.preparation import Prepared
from coanda.workflows.measurement.loop_margins import as_it_runs, injection_for, judge, survey_margins
from coanda.workflows.measurement.survey import Survey


class LoopTest:
    """One at a time. A stop, a hold or `closing` ends the sine."""

    def __init__(self, closing: threading.Event) -> None:
        self._closing, self._running = closing, threading.Lock()
        self.progress: dict[str, Any] | None = None

    def run(self, board: Board, prepared: Prepared | None) -> dict[str, Any]:
        def tell(stage: str, done: float | None) -> None:
            if self._closing.is_set():
                raise watch_for_stops(board, "The measurement").stopped("because the panel is closing.")
            self.progress = {"stage": stage, "done": done}

        if not self._running.acquire(blocking=False):
            raise InputError("The loop is already being measured. Wait for that, or press Hold or Stop.")
        try:
            tell("Watching the quiet loop", 0.0)
            prepared = as_it_runs(board, prepared)
            with injection_for(board, None, prepared) as injection:
                survey_margins(survey := Survey(board, injection, None, tell), prepared)
        finally:
            self.progress = None
            self._running.release()
        found = judge(board, survey.loop, prepared, survey.quiet_control_v)
        curves = bode_curves(found.loop, prepared.design if prepared else None)
        return {
            "table": [MARGIN_HEADER, *measured_margin_rows(found.loop.margins, found.loop.uncertainty, found.promised)],
            "promise_holds": found.promise_holds,
            "verdict": found.verdict,
            "warnings": found.warnings,
            "curves": {name: curve._asdict() for name, curve in curves.items()},
        }

    def wait(self) -> None:
        """Until a measurement that is running has ended its sine."""
        with self._running:
            pass
