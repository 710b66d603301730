"""The paper's experiments, on the simulated rig."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from coanda.contract.progress import Progress, no_progress
from coanda.contract.results import Result
from coanda.design.rig.reader import example_text, parse_rig
from coanda.reports.reproduction import PaperFigure, reproduction_page, rows
from coanda.sim import reproduction

from ..arguments import DEFAULT_OUT, AnyPath, check_writable
from ..outputs import with_report
from .preparation import prepare


@dataclass(frozen=True)
class Reproduced(Result):
    results: list[PaperFigure]
    report: Path | None


def reproduce(*, out: AnyPath = DEFAULT_OUT, progress: Progress = no_progress) -> Reproduced:
    """Repeat the paper's experiments, and write its figures beside ours in reproduction.html."""
    check_writable(Path(out))
    found = reproduction.reproduce(progress, prepare(parse_rig(example_text("scheduled")), None, progress).design)
    return with_report(Reproduced(rows(found), None, page=partial(reproduction_page, found)), out, "reproduction.html")
