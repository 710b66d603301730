"""Work that takes a while: its progress, how to end it, the words for its errors, and one job at a time."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from coanda.contract.errors import CheckError, CoandaError, Cure, InputError
from coanda.contract.progress import Postponed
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
