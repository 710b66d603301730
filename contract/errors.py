"""The errors that coanda raises on purpose. Each message names the cause and the cure."""

from collections.abc import Iterator
from contextlib import contextmanager


class CoandaError(Exception):
    """Base of the errors below."""

    exit_code = 1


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
    """Put the name of the file at fault in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{source}: "):
            raise
        raise InputError(f"{source}: {error}") from None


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
