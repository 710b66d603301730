"""The terminal: output for people and for scripts, and the signals that end a command."""

import inspect
import json
import math
import os
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, SpinnerColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars
from rich.table import Table as RichTable

from coanda.contract.blocks import Code, Figures, Table, Title, Verdict
from coanda.contract.errors import CoandaError, NeedsAYes
from coanda.contract.progress import ENDING_SIGNALS, Progress
from coanda.contract.results import Described, ReportedFailure, Result, plain, plain_failure

_CLEAN_UP_S = 5.0  # a repeat within this time is ignored, so that it cannot cut the cleaning up short


def _printable(text: str) -> str:
    """The text without control characters, since names from files and boards must not steer the terminal."""
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)


class Terminal:
    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        settings: dict[str, Any] = {"markup": False, "highlight": False, "emoji": False}
        self._errors = Console(stderr=True, **settings)
        self._people = self._errors if as_json else Console(**settings)

    def show(self, result: Described) -> None:
        """Print all of a result but its plots and its details. Raise if it holds a failed check."""
        for block in result.describe():
            match block:
                case str(text) | Verdict(text) | Code(text):
                    self._say(text)
                case Title(_, name, parameters_id):
                    self._say(f"{name} (parameters {parameters_id})" if parameters_id else name)
                case Figures(values):
                    self._table(values.items())
                case Table(header, rows) if rows:
                    self._table(rows, header)
        self.warn(getattr(result, "warnings", []))
        width = max(map(len, result.files), default=0) + 1
        for label, path in result.files.items():
            self._say(
                f"{label + ':':{width}} {path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path}"
            )
        if isinstance(result, Result) and result.why_failed:
            raise ReportedFailure(result.why_failed, result)
        self._print_json(result)

    def warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self._errors.print(f"Warning: {_printable(warning)}", style="yellow", soft_wrap=True)

    @property
    def can_ask(self) -> bool:
        return sys.stdin is not None and sys.stdin.isatty()

    def run(self, job: Callable[..., Any], arguments: dict[str, Any]) -> Any:
        """The job's result. If it needs the amplifier off, a person is asked, and it runs again on their yes."""
        try:
            with self.progress() as progress:
                return job(
                    **arguments, **{"progress": progress} if "progress" in inspect.signature(job).parameters else {}
                )
        except NeedsAYes as refusal:
            if not self.can_ask:
                raise
            self._errors.print(f"{refusal.hazard} Is it off? [y/N] ", end="", soft_wrap=True)
            if sys.stdin.readline().strip().lower() not in ("y", "yes"):
                raise
        return self.run(job, arguments | {"yes": True})

    def _say(self, text: str) -> None:
        self._people.print(_printable(text), soft_wrap=True)

    def _table(self, rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> None:
        table = RichTable(
            *header, box=box.SIMPLE_HEAD if header else None, show_header=bool(header), show_edge=False, pad_edge=False
        )
        for row in rows:
            table.add_row(*map(_printable, row))
        self._people.print(table)

    def _print_json(self, values: object) -> None:
        if self._as_json:
            print(json.dumps(plain(values), allow_nan=False), flush=True)

    def announce(self, url: str) -> None:
        """A server's first line of standard output."""
        print(json.dumps({"url": url}) if self._as_json else url, flush=True)

    def fail(self, error: CoandaError) -> None:
        self._errors.print(f"Error: {_printable(str(error))}", style="red", soft_wrap=True)
        self._print_json(plain_failure(error))

    @contextmanager
    def progress(self) -> Iterator[Progress]:
        """A bar for each stage on a terminal, and a line for each in a log."""
        columns = (SpinnerColumn(finished_text="✓"), TextColumn("{task.description}", markup=False), BarColumn())
        bars = Bars(*columns, TaskProgressColumn(), TimeElapsedColumn(), console=self._errors, redirect_stdout=False)
        live = self._errors.is_terminal
        stages: dict[str, Any] = {}

        def report(stage: str, fraction: float | None) -> None:
            if stage not in stages:
                finish()
                stages[stage] = bars.add_task(stage, total=None)
                if not live:
                    print(f"{stage} ...", file=sys.stderr, flush=True)
            if fraction is not None:
                bars.update(stages[stage], total=1, completed=fraction)

        def finish() -> None:
            for task in stages.values():
                bars.update(task, total=1, completed=1)

        if live:
            bars.start()
        try:
            yield report
            finish()
        finally:
            if live:
                bars.stop()


@contextmanager
def interruptible() -> Iterator[None]:
    terminals, raised_at = [stream for stream in (1, 2) if os.isatty(stream)], -math.inf

    def interrupt(*_: object) -> None:
        nonlocal raised_at
        for stream in terminals:
            if not os.isatty(stream):  # it was closed, and printing to it would fail
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        if time.monotonic() - raised_at > _CLEAN_UP_S:
            raised_at = time.monotonic()
            raise KeyboardInterrupt

    handled = [number for number in ENDING_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]  # as under nohup
    for number in handled:
        signal.signal(number, interrupt)
    try:
        yield
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    finally:
        if raised_at > -math.inf:
            for number in handled:
                signal.signal(number, signal.SIG_IGN)
