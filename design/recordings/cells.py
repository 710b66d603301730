"""How a line of text splits into cells, and which cells are numbers."""

import csv
import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime

from . import labels

CLOCK = re.compile(r"(\d+):(\d\d):(\d\d(?:\.\d+)?)")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_NEGATIVE = re.compile(r"\(([\d.][^()]*)\)|([\d.].*)-")  # as accounts have them
_STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d.*")
_MISSING = ("", "na", "n/a", "null", "none", "-", "--", "---")
# A spreadsheet's errors in several languages, and Windows' ways to print NaN.
_ERROR = re.compile(r"#(N/A|N/D|N/B|NV|[¡¿]?[^\W\d]+(/0)?[!?])|Err:\d+|-?1\.#(INF|IND|QNAN)\d*|-?nan\(ind\)")


@dataclass(frozen=True)
class Dialect:
    delimiter: str | None  # None is any white space
    decimal: str
    units: bool = False  # whether cells carry their own, as in 12 mV

    def cells(self, line: str) -> list[str]:
        if self.delimiter is None:
            cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
            return _with_units_joined(cells) if self.units else cells
        quoted = '"' in line and len(line) < csv.field_size_limit()
        cells = (
            next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
            if quoted
            else line.split(self.delimiter)
        )
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float | None:
        """The cell's number in `unit`: NaN if it is empty or holds an error, and None if it holds text."""
        if cell.lower() in _MISSING:
            return math.nan
        text = cell.replace("−", "-").replace(self.decimal, ".")
        if _NUMBER.fullmatch(text):
            return None if self.decimal == "," and "." in cell else float(text.lower().replace("d", "e"))
        if _ERROR.fullmatch(cell):
            return math.nan
        if negative := _NEGATIVE.fullmatch(cell):
            size = self.number(negative[1] or negative[2])
            return None if size is None or size < 0 else -size
        if self.units and (found := labels.quantity(cell)):
            value = self.number(found[0])
            return value and float(f"{value * found[1]:.15g}")
        if clock := CLOCK.fullmatch(text):
            return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
        try:
            stamp = datetime.fromisoformat(text) if _STAMP.fullmatch(text) else None
        except ValueError:
            return None
        return stamp.replace(tzinfo=stamp.tzinfo or UTC).timestamp() if stamp else None

    def unit(self, cell: str) -> str:
        found = labels.quantity(cell.strip("()")) if self.units else None
        return found[2] if found else ""

    def numeric(self, cells: list[str]) -> tuple[int, ...]:
        return tuple(at for at, cell in enumerate(cells) if cell and self.number(cell) is not None)


def _with_units_joined(cells: list[str]) -> list[str]:
    joined: list[str] = []
    for cell in cells:
        if joined and not cell[:1].isdigit() and joined[-1][-1:].isdigit() and labels.quantity(joined[-1] + cell):
            cell = f"{joined.pop()} {cell}"
        joined.append(cell)
    return joined


def nearly_a_number(cell: str) -> bool:
    """A number, or one with thousands separators, brackets, a trailing minus or a unit."""
    return bool(re.fullmatch(r"\(?[-+−]?[\d.,'\s]*\d([eE][-+]?\d+)?(\)|-|\s?[^\W\d]{1,3}|\s?%)?", cell))


def is_comment(line: str) -> bool:
    """A spreadsheet's errors also begin with #, and are cells."""
    return line.startswith(("#", "%")) and not re.match(rf"({_ERROR.pattern})($|[\s,;|])", line)
