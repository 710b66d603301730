"""A job that ends early keeps what it had measured, and says where."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from coanda.contract.errors import CoandaError, add_sentence
from coanda.contract.files import partial_name
from coanda.contract.interruptions import Postponed
from coanda.contract.origin import Origin
from coanda.signals.capture import NamedColumns
from coanda.signals.capture_files import write_table


def save_part(file: Path, columns: NamedColumns, origin: Origin) -> str | None:
    if not columns:
        return None
    path = partial_name(file) if file.exists() else file  # a part never replaces an earlier whole
    return f"The first {len(next(iter(columns.values())))} rows are saved in {write_table(path, columns, origin)}."


@contextmanager
def telling_what_is_kept(keep: Callable[[], str | None]) -> Iterator[None]:
    """If the block is cut short, call `keep`, and add the sentence that it returns to the error."""
    try:
        yield
    except (CoandaError, KeyboardInterrupt) as ending:
        with Postponed():
            sentence = keep()
        if sentence:
            add_sentence(ending, sentence)
        raise
