"""A job that ends early keeps what it had measured, and says where."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from coanda.contract.errors import CoandaError
from coanda.contract.interruptions import Postponed


@contextmanager
def telling_what_is_kept(keep: Callable[[], str | None]) -> Iterator[None]:
    """If the block is cut short, call `keep`, and add the sentence that it returns to the error."""
    try:
        yield
    except (CoandaError, KeyboardInterrupt) as ending:
        with Postponed():
            sentence = keep()
        if sentence and isinstance(ending, CoandaError):
            ending.args = (f"{ending} {sentence}",)
        elif sentence:
            ending.add_note(sentence)
        raise
