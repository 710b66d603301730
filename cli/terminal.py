"""Output for people and for scripts."""

import json
import math
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, SpinnerColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars
from rich.table import Table

from coanda.contract.errors import CheckError, CoandaError
from coanda.contract.progress import Progress


class ReportedFailure(CheckError):
    """A failed check that still has figures to give."""

    def __init__(self, message: str, result: Mapping[str, Any]) -> None:
        super().__init__(message)
        self.result = result


def plain(value: Any) -> Any:
    """As JSON has it: no NumPy, no paths, and null for a figure that does not exist."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Path):
        return str(value.resolve())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def figure(value: float | None, unit: str = "", spec: str = ".4g") -> str:
    return (
        "none" if value is None or not math.isfinite(value) else f"{value:{spec}}{' ' * (unit != '°')}{unit}".rstrip()
    )


def _printable(text: str) -> str:
    """Names come from files and boards, and must not steer the terminal."""
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)


class Terminal:
    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        settings: dict[str, Any] = {"markup": False, "highlight": False, "emoji": False}
        self._errors = Console(stderr=True, **settings)
        self._people = self._errors if as_json else Console(**settings)

    def say(self, text: str) -> None:
        self._people.print(_printable(text), soft_wrap=True)

    def warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self._errors.print(f"Warning: {_printable(warning)}", style="yellow", soft_wrap=True)

    def table(self, rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> None:
        table = Table(
            *header, box=box.SIMPLE_HEAD if header else None, show_header=bool(header), show_edge=False, pad_edge=False
        )
        for row in rows:
            table.add_row(*map(_printable, row))
        self._people.print(table)

    def result(self, values: Mapping[str, Any]) -> None:
        if self._as_json:
            print(json.dumps(plain(values), allow_nan=False), flush=True)

    def announce(self, url: str) -> None:
        """A server's first line of standard output."""
        print(json.dumps({"url": url}) if self._as_json else url, flush=True)

    def fail(self, error: CoandaError) -> None:
        self._errors.print(f"Error: {_printable(str(error))}", style="red", soft_wrap=True)
        self.result({**getattr(error, "result", {}), "error": str(error)})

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
