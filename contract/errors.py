"""The errors that coanda raises on purpose. Each message names the cause and the cure."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum


class Cure(StrEnum):
    """Advice that names a command or a flag. The panel has buttons instead, so it has its own words for each."""

    START = "Run `coanda start` first."
    RESUME = "Run `coanda start`, or free the hold pin."
    STOP = "Run `coanda stop`, and try again."
    END_WAVEFORM = "Run `coanda set` first."
    CHECK_FLAGS = "Check `coanda status`, and try again."
    CHECK_CONTROLLER = "`coanda status` shows which controller is running."
    REOPEN = "Open the board again."
    WAIT_LONGER = "A longer --seconds waits longer."


class CoandaError(Exception):
    """Base of the errors below. A message that begins with a name and a colon is about that `key`.

    The key is a flag such as "--sine", a rig file's key such as "controller.ki", or a file. It is None otherwise.
    """

    exit_code = 1

    def __init__(self, message: str, cure: Cure | None = None) -> None:
        super().__init__(f"{message} {cure}" if cure else message)
        name, colon, _ = message.partition(": ")
        self.key, self.cure = name if colon and " " not in name else None, cure


class CheckError(CoandaError):
    """A check failed: a mismatch, timing not met, a specification out of reach."""


class InputError(CoandaError):
    """A file, key or value cannot be used."""

    exit_code = 2


class NeedsAYes(InputError):
    """A job would drive the rig, unless its amplifier is off. Nothing has been done yet."""

    def __init__(self, hazard: str) -> None:
        super().__init__(
            f"{hazard} Nothing has been done. Once the amplifier is off, give --yes, or yes=True in Python."
        )
        self.hazard = hazard


class UnavailableError(CoandaError):
    """The board or an outside tool is missing, busy, incompatible or silent."""

    exit_code = 3


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Put the name of the file at fault in front of any InputError raised inside. The error keeps a key that it has."""
    try:
        yield
    except InputError as error:
        if not str(error).startswith(f"{source}: "):
            error.args, error.key = (f"{source}: {error}",), error.key or str(source)
        raise


def add_sentence(error: BaseException, sentence: str) -> None:
    """Put `sentence` at the end of what `error` says. An interruption gets it as a note."""
    if isinstance(error, CoandaError):
        error.args = (f"{error} {sentence}".rstrip(),)
    else:
        error.add_note(sentence)


@contextmanager
def adding(sentence: str) -> Iterator[None]:
    """Put `sentence` at the end of any of the errors above that is raised inside."""
    try:
        yield
    except CoandaError as error:
        add_sentence(error, sentence)
        raise
