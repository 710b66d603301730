"""Work that takes a while, one job at a time: its progress, the words for its errors, and what it last found."""

import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from coanda.contract.blocks import Figures, Plots, Table, Verdict
from coanda.contract.errors import CheckError, CoandaError, Cure, InputError
from coanda.contract.progress import Postponed
from coanda.contract.results import Described
from coanda.reports.plots import house_style
from coanda.signals.periodic.options import SHAPES

# The panel holds the board, so a command that an error advises would find it busy.
_CURES = {
    Cure.START: "Press Start first.",
    Cure.RESUME: "Press Resume, or free the hold pin.",
    Cure.STOP: "Press Stop, and try again.",
    Cure.END_WAVEFORM: "Press End under Waveform first.",
    Cure.CHECK_FLAGS: "Check the flags under Loop, and try again.",
    Cure.CHECK_CONTROLLER: "Controller says if the board runs other parameters.",
    Cure.REOPEN: "The panel is reconnecting.",
    Cure.WAIT_LONGER: "Then press Play again.",
}
_LABELS = {f"--{shape}": "Frequency" for shape in SHAPES} | {"--offset": "Centre"}


def page_words(error: CoandaError) -> str:
    """The error's message, with the page's own label for a flag, and its own button for a cure."""
    text, key = str(error).replace(error.cure, _CURES[error.cure]) if error.cure else str(error), error.key or ""
    return text.replace(key, _LABELS.get(key, key[2:].capitalize()), 1) if key.startswith("--") else text


class Job:
    """`title` is how a sentence about it begins."""

    def __init__(self, name: str, title: str) -> None:
        self.name, self.title = name, title
        self.progress: dict[str, object] = {"stage": "Starting", "done": None}
        self.signals, self.ended = Postponed(), threading.Event()
        self.ending: str | None = None  # why it was told to end, in words that follow "was ended"
        self.keeps_reference = False  # whoever ended it sets one, so it need not put its own back
        self.reference: float | None = None  # the user's, while the job moves the board's
        self.only_watches = False

    def check(self, *_: object) -> None:
        if self.ending:
            raise CheckError(f"{self.title} was ended {self.ending}.")

    def note(self, stage: str, done: float | None) -> None:
        self.progress = {"stage": stage, "done": done}

    def tell(self, stage: str, done: float | None) -> None:
        """As `note`, for work that may be ended at any of its reports."""
        self.check()
        self.note(stage, done)


class OneAtATime:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.job: Job | None = None

    @contextmanager
    def running(self, job: Job) -> Iterator[Job]:
        with self._lock:
            if self.job:
                cure = "Press End under Waveform first" if self.job.name == "waveform" else "Wait until it has ended"
                raise InputError(f"{self.job.title} is still running. {cure}.")
            self.job = job
        try:
            yield job
        finally:
            self.job = None
            job.ended.set()

    def end(self, why: str, keeps_reference: bool = False) -> None:
        """Returns once the job has let go of the board."""
        if job := self.job:
            job.keeps_reference, job.ending, job.signals.interrupted = keeps_reference, why, True
            job.ended.wait()

    def progress_of(self, name: str) -> dict[str, object] | None:
        return job.progress if (job := self.job) and job.name == name else None


class LoopConditions(NamedTuple):
    """What a result depends on."""

    connection: int
    loads: int
    flow_lpm: float | None  # of a simulated rig


@dataclass(frozen=True)
class LatestResult:
    result: Described | None = None
    conditions: LoopConditions | None = None
    clock: str = ""  # when the figures were found
    error: str | None = None  # why the latest try ended early
    version: str = field(default_factory=secrets.token_hex)  # tells a page to fetch the figures again

    def why_old(self, now: LoopConditions | None) -> str | None:
        if (then := self.conditions) is None or then == now:
            return None
        if now is None or now.connection != then.connection:
            return "the board has been lost since"
        if now.loads != then.loads:
            return "another controller has been loaded since"
        return "the flow has been changed since"


class Findings(dict[str, LatestResult]):
    def note(self, name: str, result: Described, conditions: LoopConditions | None) -> None:
        self[name] = LatestResult(result, conditions, time.strftime("%H:%M:%S"))

    def note_error(self, name: str, error: str | None) -> None:
        self[name] = replace(self.get(name, LatestResult()), error=error)

    @house_style()
    def blocks(self, name: str) -> list[dict[str, Any]]:
        """The result's description, as JSON."""
        drawn: list[dict[str, Any]] = []
        result = self.get(name, LatestResult()).result
        for block in result.describe() if result else ():
            match block:
                case str():
                    drawn.append({"kind": "text", "text": block})
                case Verdict(text, holds):
                    drawn.append({"kind": "verdict", "text": text, "holds": holds})
                case Figures(values):
                    drawn.append({"kind": "table", "header": [], "rows": list(values.items())})
                case Table(header, rows) if rows:
                    drawn.append({"kind": "table", "header": header, "rows": rows})
                case Plots(plots):
                    drawn += [{"kind": "plot", **plot.as_data()} for plot in plots]
        return [*drawn, {"kind": "warnings", "texts": getattr(result, "warnings", [])}]

    def summary(self, now: LoopConditions | None) -> dict[str, Any]:
        return {
            name: {"version": each.version, "clock": each.clock, "old": each.why_old(now), "error": each.error}
            for name, each in list(self.items())
        }
