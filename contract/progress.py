"""How long jobs say where they are, since only the command line prints."""

from collections.abc import Callable

# Called with what is being done, and the fraction done where that is known.
Progress = Callable[[str, float | None], None]


def no_progress(stage: str, fraction: float | None) -> None:
    """The default Progress."""
