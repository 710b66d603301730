"""Reading a table from text, a block at a time."""

import io
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TextIO

import charset_normalizer
import numpy as np

from coanda.contract.errors import InputError
from coanda.contract.files import unicode_encoding

from ..linear import Array
from .layout import Layout, find_layout, is_comment, nearly_a_number
from .recording import Channel, Columns, check_size

_HEAD_CHARACTERS = 1 << 18
_BLOCK_CHARACTERS = 1 << 21


def _encoding(head: bytes) -> str:
    """Lone accented letters are too little to tell code pages apart, and are nearly always Western."""
    if encoding := unicode_encoding(head):
        return encoding
    words = b" ".join(re.findall(rb"[^\r\n]*[\x80-\xff]{3}[^\r\n]*", head)[:50])
    guess = charset_normalizer.from_bytes(words).best() if words else None
    return guess.encoding if guess else "cp1252"


def read_text_table(path: Path) -> Columns:
    with path.open("rb") as raw:
        encoding = _encoding(raw.read(_HEAD_CHARACTERS))
    with path.open(encoding=encoding, errors="replace") as file:
        head = file.read(_HEAD_CHARACTERS)
        if head.count("\0") > 8:
            raise InputError("is neither text nor a .mat, .npz or .tdms file. Export it as CSV.")
        whole = len(head) < _HEAD_CHARACTERS
        lines = head.split("\n") if whole else head.split("\n")[:-1]
        layout = find_layout(lines)
        if not whole:
            # Allow for rows that grow longer; the exact count is checked while reading.
            row_bytes = len("\n".join(lines[-50:]).encode(encoding, "replace")) / len(lines[-50:])
            check_size(0.8 * path.stat().st_size / row_bytes, len(layout.columns))
        file.seek(0)
        blocks, rows = [], 0
        for block in _Rows(layout).blocks(file):
            blocks.append(block)
            rows += len(block)
            check_size(rows, len(layout.columns))
    channels = [
        Channel(name, np.concatenate([block[:, at] for block in blocks]), unit, layout.columns[at] + 1)
        for at, (name, unit) in enumerate(zip(layout.names, layout.units, strict=True))
    ]
    return Columns(channels, layout.stated_period_s)


class _Rows:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._line = layout, layout.first_line
        self._stray: str | None = None  # text after the table is a footer, unless more rows follow
        self._in_segment_header = False

    def blocks(self, file: TextIO) -> Iterator[Array]:
        for _ in islice(iter(file.readline, ""), self._layout.first_line):
            pass
        while text := file.read(_BLOCK_CHARACTERS) + file.readline(_BLOCK_CHARACTERS):
            block = self._quickly(text)
            yield (
                np.array(list(self._carefully(text))).reshape(-1, len(self._layout.columns)) if block is None else block
            )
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
                    io.StringIO(text),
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
                    "decimal "
                    "mark, and no thousands separators or units."
                )
            cut_off = number == self._line + len(lines) and len(cells) <= layout.columns[-1]
            if not cut_off:
                yield numbers
