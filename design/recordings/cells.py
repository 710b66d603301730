"""How a line of text splits into cells, and which cells are numbers.

LTspice, NumPy, MATLAB, Excel and C++ write a complex number in one cell. Such a table is read once for each part, with
its cells rewritten as plain numbers, so it may have any layout.
"""

import cmath
import csv
import math
import re
from collections.abc import Callable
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
Rewrite = Callable[[str], str]
_PLAIN = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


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


def _pattern(lines: list[str]) -> re.Pattern[str]:
    decimal_commas = all(re.search(r"[;\t]", line) and "." not in line for line in lines)
    size = f"(?:{_PLAIN}|[Nn]a[Nn]|[Ii]nf)".replace(r"\.", "," if decimal_commas else r"\.")
    number, spaced = rf"[-+]?{size}", rf"(?:\+-|[-+]| [-+] ){size}"
    forms = [
        rf"\((?P<decibels>[-+]?{_PLAIN}) ?dB, ?(?P<degrees>[-+]?{_PLAIN}) ?[^\d\s()]{{1,3}}\)",
        rf"(?<![\w.+-])(?P<open>\()?(?:(?P<real>{number})(?P<imaginary>{spaced})|(?P<alone>{number}))(?:\*1)?[ij](?(open)\))(?![\w(])",
    ]
    if not decimal_commas:
        # LTspice leaves out the brackets, and has tabs between its columns.
        bare = all(re.fullmatch(rf"{number}(\t{number},{number})+\s*", line) and "." in line for line in lines)
        pair = rf"(?P<first>{number}), ?(?P<second>{number})"
        forms.append(pair if bare else rf"\( ?{pair} ?\)")
    return re.compile("|".join(forms))


def _value(found: re.Match[str]) -> complex:
    parts = {key: text for key, text in found.groupdict().items() if text and key != "open"}
    numbers = {key: float(text.replace("+-", "-").replace(" ", "").replace(",", ".")) for key, text in parts.items()}
    if "decibels" in numbers:
        return cmath.rect(10 ** min(numbers["decibels"] / 20, 300), math.radians(numbers["degrees"]))
    return 1j * numbers["alone"] if "alone" in numbers else complex(*numbers.values())


def rewrites(last_lines: list[str]) -> tuple[Rewrite, Rewrite, Rewrite] | None:
    """Rewrites of complex cells: to the real part, the imaginary part, and infinity as a mark. None if none are."""
    lines = [line for line in last_lines if re.match(r"[\s\"(]*[-+]?[\d.]", line)]
    pattern = _pattern(lines)
    if sum(bool(pattern.search(line)) for line in lines) <= len(lines) // 2:
        return None
    decimal = "." if any("." in line for line in lines) or "first" in pattern.groupindex else ","

    def rewrite(part: Callable[[complex], float]) -> Rewrite:
        def cell(found: re.Match[str]) -> str:
            return repr(part(_value(found))).replace(".", decimal).replace("inf", "1e999")

        return lambda text: pattern.sub(cell, text)

    return rewrite(lambda value: value.real), rewrite(lambda value: value.imag), rewrite(lambda _: math.inf)
