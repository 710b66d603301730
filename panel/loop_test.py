"""Measuring the running loop's margins, to draw them over the design's."""

from typing import Any

from coanda.host import Board
from coanda.reports.measured_loop import bode_curves
from coanda.reports.words import MARGIN_HEADER, margin_notes, measured_margin_rows
from coanda.workflows.controller.preparation import Prepared
from coanda.workflows.measurement.loop_margins import as_it_runs, injection_for, judge, survey_margins
from coanda.workflows.measurement.survey import Survey

from .jobs import Job


def measure_margins(job: Job, board: Board, prepared: Prepared | None) -> dict[str, Any]:
    job.tell("Watching the quiet loop", 0.0)
    prepared, status = as_it_runs(board, prepared), board.status()
    with injection_for(board, None, prepared) as injection:
        survey_margins(survey := Survey(board, injection, None, job.tell), prepared)
    found = judge(board, survey.loop, prepared, survey.quiet_control_v)
    curves = bode_curves(found.loop, prepared.design if prepared else None)
    return {
        "reference": status.reference,
        "unit": status.unit,
        "table": [MARGIN_HEADER, *measured_margin_rows(found.loop.margins, found.loop.uncertainty, found.promised)],
        "promise_holds": found.promise_holds,
        "verdict": found.verdict,
        "warnings": found.warnings + margin_notes(found.loop.margins),
        "curves": {name: curve._asdict() for name, curve in curves.items()},
    }
