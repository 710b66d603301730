"""JudgedFit the table in a text file from its structure: delimiter, decimal mark, columns and header."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from itertools import product

from coanda.contract.errors import InputError

from .cells import CLOCK, Dialect, is_comment, nearly_a_number
from .header import names_and_units, notes_in, period_in

_SAMPLE_LINES = 400


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    first_line: int
    columns: tuple[int, ...]
    names: list[str]
    units: list[str]
    stated_period_s: float | None
    segmented: bool  # a LabVIEW file, whose header may come again between blocks of rows


def find_layout(lines: list[str]) -> Layout:
    """The layout of the file that starts with `lines`."""
    segmented = any(line.lower().startswith("***end_of_header") for line in lines[:100])
    after = next((at + 1 for at, line in enumerate(lines) if segmented and line.lower().startswith("x_value")), 0)
    body = [line for line in lines[after:] if any(map(str.isdigit, line)) and not is_comment(line)]
    dialect, columns = _choose_dialect(body[-_SAMPLE_LINES:], lines)
    rows = [dialect.cells(line) for line in lines[: after + 5000]]
    first = _first_row(rows, dialect, columns, after)
    first = _with_spoilt_rows(rows, columns, first, after)
    above = [line for line in lines[:first] if line.strip(" \t,;\"'") and not re.fullmatch(r"[-=_*#\s,;|]+", line)]
    names, units = names_and_units(above, dialect, columns, len(rows[first]))
    notes = notes_in(rows[: first + 30])
    if not any(names) and "source" in notes and len(columns) == 2:
        names = ["", notes["source"]]
    if CLOCK.search("".join(rows[first][columns[0] :][:1])):
        names[0], units[0] = "time", "s"
    in_cells = [
        next(filter(None, (dialect.unit(cells[at]) for cells in rows[first : first + 50] if at < len(cells))), "")
        for at in columns
    ]
    units = [of_cells or unit for of_cells, unit in zip(in_cells, units, strict=True)]
    return Layout(dialect, first, columns, names, units, period_in(notes, dialect), segmented)


def _choose_dialect(sample: list[str], lines: list[str]) -> tuple[Dialect, tuple[int, ...]]:
    """The reading under which most of the text is numbers."""
    best: tuple[float, Dialect, tuple[int, ...]] | None = None
    has_units = sum(bool(re.search(r"\d ?[^\W\deE]|\d ?[%°]", line)) for line in sample) > len(sample) // 2
    for delimiter in ("\t", ";", ",", "|", None):
        if delimiter and sum(delimiter in line for line in sample) <= len(sample) // 2:
            continue
        for units, decimal in product((False, True) if has_units else (False,), ".,"):
            dialect = Dialect(delimiter, decimal, units)
            rows = [dialect.cells(line) for line in sample]
            patterns = [dialect.numeric(cells) for cells in rows]
            # On a tie the later rows win, since notes come before data.
            common = Counter(pattern for pattern in reversed(patterns) if pattern).most_common(1)
            if not common:
                continue
            columns = common[0][0]
            fitting = [cells for cells, pattern in zip(rows, patterns, strict=True) if set(columns) <= set(pattern)]
            share = sum(len(cells[at]) for cells in fitting for at in columns) / sum(
                len("".join("".join(cells).split())) for cells in fitting
            )
            score = share * len(fitting)
            if best is None or score > best[0] * 1.001:
                best = (score, dialect, columns)
    if best is None:
        raise InputError("holds no table of numbers. Check that it is the right file, and has no thousands separators.")
    _, dialect, columns = best
    if dialect.delimiter == "," and _is_one_column_with_decimal_commas(sample, lines):
        return Dialect(None, ","), (0,)
    return dialect, _with_sparse_columns(sample, dialect, columns)


def _is_one_column_with_decimal_commas(sample: list[str], lines: list[str]) -> bool:
    """Whether '1,5' is one number and not two. A title without a comma, or a leading zero, says that it is."""
    numbers = [line for line in sample if re.fullmatch(r"-?\d+(,\d+([eE][-+]?\d+)?)?", line.strip())]
    titles = [line for line in lines if re.search(r"[a-df-zA-DF-Z]", line)]
    hinted = any(re.search(r",0\d", line) for line in numbers) or (
        bool(titles) and "," not in titles[-1] and len(titles[-1].split()) == 1
    )
    return len(numbers) >= len(sample) - 1 and hinted


def _with_sparse_columns(sample: list[str], dialect: Dialect, columns: tuple[int, ...]) -> tuple[int, ...]:
    """The columns to read. One with many empty cells still counts, and one that is nearly numbers is reported later."""
    rows = [cells for cells in map(dialect.cells, sample) if set(columns) <= set(dialect.numeric(cells))]
    extra = set()
    for at in range(max(map(len, rows))):
        cells = [row[at] for row in rows if at < len(row) and row[at]]
        # Notes may stand to the left of the table, and some of those are numbers too.
        least = 0.1 if at > columns[0] else 0.9
        if len(cells) > least * len(rows) and all(map(nearly_a_number, cells)):
            extra.add(at)
    return tuple(sorted(extra.union(columns)))


def _first_row(rows: list[list[str]], dialect: Dialect, columns: tuple[int, ...], after: int) -> int:
    def is_data(cells: list[str]) -> bool:
        values = [dialect.number(cells[at]) if at < len(cells) else math.nan for at in columns]
        filled = sum(at < len(cells) and bool(cells[at]) for at in columns)
        dashes = not "".join(cells).strip("-")  # as a row of units may be
        return not dashes and None not in values and 2 * filled > len(columns) and not is_comment(cells[0])

    filled = [at for at in range(after, len(rows)) if any(rows[at])]
    data = [is_data(rows[at]) for at in filled]
    for place, at in enumerate(filled):
        # A number or two among the notes is not yet the table: a header comes after them.
        ahead = [rows[later] for later in filled[place + 1 : place + 3]]
        interrupted = any(not set(dialect.numeric(cells)) & set(columns) for cells in ahead) and sum(data[place:]) > 5
        if data[place] and not interrupted:
            return at
    raise InputError(
        f"has cells that are not plain numbers, as in {' '.join(rows[filled[-1]])[:60]!r}. "
        "Remove thousands separators, and move unusual units to the header."
    )


def _with_spoilt_rows(rows: list[list[str]], columns: tuple[int, ...], first: int, after: int) -> int:
    """Where the data start. Rows between a header and the first good row are bad data, and not more header."""
    for at in range(first - 1, after - 1, -1):
        cells = [rows[at][column] for column in columns if column < len(rows[at])]
        if not any(cells):
            continue
        if len(cells) < len(columns) or is_comment(rows[at][0]):
            break
        if not any(map(nearly_a_number, cells)):
            spoilt = [later for later in range(at + 1, first) if any(rows[later])]
            # In a table of two columns, such rows are more likely keys with their values.
            keyed = len(columns) < 3 and any(rows[later][columns[0]][:1].isalpha() for later in spoilt)
            return spoilt[0] if spoilt and not keyed else first
    return first
