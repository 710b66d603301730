"""What a job writes besides its main file: its report, and whatever it had measured when it was cut short."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from coanda.contract.errors import CoandaError, InputError, add_sentence
from coanda.contract.files import partial_name, write_atomically
from coanda.contract.origin import Origin
from coanda.contract.progress import Postponed
from coanda.contract.results import Result
from coanda.reports.html import report_of
from coanda.signals.capture import NamedColumns
from coanda.signals.capture_files import write_table

from .arguments import DEFAULT_OUT, AnyPath

_Result = TypeVar("_Result", bound=Result)


@contextmanager
def optional_output(out: Path, warnings: list[str]) -> Iterator[None]:
    """A failure to write is an error if the user chose the folder. In the default folder it is only a warning."""
    try:
        yield
    except InputError as error:
        if out != DEFAULT_OUT:
            raise
        warnings.append(str(error))


def with_report(result: _Result, out: AnyPath, name: str) -> _Result:
    """The result, with the path of the report that this writes for it."""
    with optional_output(Path(out), vars(result).get("warnings", [])):
        return replace(result, report=write_atomically(Path(out) / name, report_of(result)))  # type: ignore[call-arg]
    return result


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
