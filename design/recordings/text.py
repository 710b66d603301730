"""Reading a table from text, a block at a time."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np

from coanda.contract.errors import InputError
from coanda.contract.files import text_encoding

from ..lti.system import Array
from .cells import Rewrite, is_comment, nearly_a_number, rewrites
from .layout import Layout, find_layout
from .recording import Channel, Columns, channels_of, check_size
from .touchstone import is_touchstone, read_touchstone

_HEAD_CHARACTERS = 1 << 18
_BLOCK_CHARACTERS = 1 << 21


def read_text_table(path: Path, encoding: str | None = None) -> list[Columns]:
    with path.open("rb") as raw:
        start = raw.read(_HEAD_CHARACTERS)
    unknown = InputError(
        "is neither text in Unicode or Windows-1252, nor a .mat, .npz, .tdms, .xlsx, HDF5, UFF or WAV file. Export it "
        "as CSV in UTF-8, or name its encoding with --encoding."
    )
    if not (encoding := encoding or text_encoding(start)):
        raise unknown
    with path.open(encoding=encoding, errors="replace") as file:
        head = file.read(_HEAD_CHARACTERS)
        if head.count("\0") > 8:
            raise unknown
        if is_touchstone(head, path):
            file.seek(0)
            return [read_touchstone(file, path.stat().st_size)]
        return [read_table(file, path.stat().st_size / len(head.encode(encoding, "replace") or b" ") * len(head))]


def read_table(file: TextIO, characters: float) -> Columns:
    """The table in a text of about so many `characters`."""
    file.seek(0)
    head = file.read(_HEAD_CHARACTERS)
    lines = head.split("\n") if len(head) < _HEAD_CHARACTERS else head.split("\n")[:-1]
    if (parts := rewrites(lines[-50:])) is None:
        return _columns(file, lines, characters, str)
    real, imaginary, marks = (_columns(file, lines, characters, rewrite) for rewrite in parts)
    channels = []
    for first, second, mark in zip(real.channels, imaginary.channels, marks.channels, strict=True):
        values = first.values.astype(complex)
        values.imag = np.where(np.isinf(mark.values), second.values, 0)
        channels += channels_of(first.name, values, first.stated_unit, first.column)
    return replace(real, channels=channels)


def _columns(file: TextIO, lines: list[str], characters: float, rewrite: Rewrite) -> Columns:
    layout = find_layout(rewrite("\n".join(lines)).split("\n"))
    if characters > 1.1 * _HEAD_CHARACTERS:
        # Allow for rows that grow longer; the exact count is checked while reading.
        check_size(0.8 * characters * len(lines[-50:]) / len("\n".join(lines[-50:]) + "\n"), len(layout.columns))
    file.seek(0)
    rows = _Rows(layout)
    blocks = list(rows.blocks(file, rewrite))
    channels = [
        Channel(name, np.concatenate([block[:, at] for block in blocks]), unit, layout.columns[at] + 1)
        for at, (name, unit) in enumerate(zip(layout.names, layout.units, strict=True))
    ]
    return Columns(channels, layout.stated_period_s, empty_rows=rows.empty)


class _Rows:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._line = layout, layout.first_line
        self._stray: str | None = None  # text after the table is a footer, unless more rows follow
        self._in_segment_header = False
        self._rows, self._cell_units = 0, dict[int, str]()
        self.empty: list[int] = []  # rows of empty cells, each by the row that follows it

    def blocks(self, file: TextIO, rewrite: Rewrite) -> Iterator[Array]:
        width = len(self._layout.columns)
        for _ in islice(iter(file.readline, ""), self._layout.first_line):
            pass
        while text := rewrite(file.read(_BLOCK_CHARACTERS) + file.readline(_BLOCK_CHARACTERS)):
            if (block := self._quickly(text)) is None:
                block = np.array(list(self._carefully(text))).reshape(-1, width)
            else:
                self._rows += len(block)
            check_size(self._rows, width)
            yield block
            self._line += text.count("\n")

    def _quickly(self, text: str) -> Array | None:
        layout, dialect = self._layout, self._layout.dialect
        if self._stray or self._in_segment_header or (layout.segmented and "*" in text):
            return None
        if dialect.decimal == ",":
            if dialect.delimiter == "," or "." in text:
                return None
            text = text.replace(",", ".")
        try:
            with warnings.catch_warnings(action="ignore"):  # about a block of blank lines
                return np.loadtxt(
                    text.split("\n"),
                    delimiter=dialect.delimiter,
                    usecols=layout.columns,
                    quotechar='"',
                    ndmin=2,
                    comments=None,
                )
        except ValueError:
            return None

    def _carefully(self, text: str) -> Iterator[list[float]]:
        layout, dialect = self._layout, self._layout.dialect
        lines = text.split("\n")
        for number, line in enumerate(lines, self._line + 1):
            cells = dialect.cells(line.strip("\x1a\0"))
            if not any(cells) or is_comment(cells[0]):
                if len(cells) > 1 and not any(cells) and not layout.segmented:
                    self.empty.append(self._rows)
                continue
            if layout.segmented and cells[0][:1].isalpha():
                self._in_segment_header = cells[0].lower() != "x_value"
                continue
            if self._in_segment_header and cells[0].startswith("*"):
                self._in_segment_header = False
                continue
            wanted = [cells[at] if at < len(cells) else "" for at in layout.columns]
            values = [dialect.number(cell) for cell in wanted]
            numbers = [value for value in values if value is not None]
            if len(numbers) < len(values) or not any(wanted):
                found = next((cell for cell, value in zip(wanted, values, strict=True) if value is None), line)
                self._stray = self._stray or f"line {number}: {found[:40]!r} is not a number"
                if not nearly_a_number(wanted[0]):
                    continue
            if self._stray:
                raise InputError(
                    f"{self._stray}. Correct or remove that line; numbers here have {dialect.decimal!r} as their "
                    "decimal mark, and no thousands separators."
                )
            cut_off = number == self._line + len(lines) and len(cells) <= layout.columns[-1]
            if not cut_off:
                if dialect.units:
                    self._check_units(number, wanted, numbers)
                self._rows += 1
                yield numbers

    def _check_units(self, line: int, cells: list[str], values: list[float]) -> None:
        """Raise for a cell whose unit is not its column's. A bare number among 5 ms and 2 s could be in either."""
        for at, (cell, value) in enumerate(zip(cells, values, strict=True)):
            if abs(value) > 0 and (unit := self._layout.dialect.unit(cell)) != self._cell_units.setdefault(at, unit):
                raise InputError(
                    f"line {line}: {cell[:40]!r} is not in its column's unit. Correct or remove that line."
                )
