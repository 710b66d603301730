"""The names, units and sample period that the lines above a table give."""

import re
from itertools import pairwise

from . import labels
from .cells import Dialect, is_comment

_QUANTITY = re.compile(r"([-+]?\d+\.?\d*(?:[eE][-+]?\d+)?)\s*(\S*)")
_ENTRY = re.compile(r"[#%\s]*([^:=,;\t]+?)\s*[:=]\s*(.+)")
_LIST_OF_NAMES = re.compile(r"views?|col(umn)?s|(column )?names|fields|format|data( columns)?|variables|channels")
_ONE_COLUMN = re.compile(r"col(?:umn)?\.?\s*(\d+)")


def names_and_units(
    above: list[str], dialect: Dialect, columns: tuple[int, ...], width: int
) -> tuple[list[str], list[str]]:
    """The names and the units, from the last line or two; or else from wherever the comments give them."""
    names, units = _in_comments(above, len(columns))
    if (
        above
        and is_comment(above[-1])
        and (re.search(r"[-=*]{3}", above[-1]) or (any(names + units) and _ENTRY.fullmatch(above[-1])))
    ):
        return names, units
    in_rows, in_units_row = _in_rows(above, dialect, columns, width)
    if not any(in_rows):
        return names, units
    unstated = not any(in_units_row) and not any(labels.split_unit(name)[1] for name in in_rows)
    return in_rows, units if unstated else in_units_row


def _in_comments(above: list[str], count: int) -> tuple[list[str], list[str]]:
    """A list may leave out the first column, which is the axis."""
    names, units, axis_unit = [""] * count, [""] * count, ""
    entries = [(found[1], found[2]) for line in above if (found := _ENTRY.fullmatch(line.strip()))]
    numbered = {int(found[1]): value.strip() for key, value in entries if (found := _ONE_COLUMN.fullmatch(key.lower()))}
    for key, value in entries:
        items = re.split(r"\s*[,;\t|]\s*", value.strip(" ,;\t"))
        items = items if len(items) > 1 else re.findall(r"[^\s(\[]+(?: ?[(\[].*?[)\]])?", value)
        if len(items) in (count, count - 1) and re.fullmatch(r"(\w+ )?units?", key.lower()):
            units[-len(items) :] = [item.strip("()[]") for item in items]
        elif (
            len(items) in (count, count - 1)
            and _LIST_OF_NAMES.fullmatch(key.lower())
            and all(re.search("[A-Za-z]", item) for item in items)
        ):
            if len(items) > 1 and not (len(set(items)) == 1 or all(map(labels.is_unit, items))):
                names[-len(items) :] = items
        elif "freq" in key.lower() and not labels.stated_period(key, 1.0):
            stated = (labels.split_unit(key)[1], value.split()[-1])
            axis_unit = axis_unit or next(filter(labels.hertz_in, stated), "")
    for place, name in numbered.items():
        if (at := place - (0 not in numbered)) < count:
            names[at] = name
    roles = {labels.role_of(name, unit) for name, unit in zip(names, units, strict=True)}
    if not names[0] and not units[0] and roles & {"phase", "imaginary"}:
        names[0], units[0] = "frequency", axis_unit
    return names, units


def _in_rows(above: list[str], dialect: Dialect, columns: tuple[int, ...], width: int) -> tuple[list[str], list[str]]:
    def at_columns(line: str) -> list[str] | None:
        line = line.lstrip("#% ")
        options = [dialect.cells(line)]
        if dialect.delimiter is None:  # names may hold spaces
            spaced = [re.split(r"\s{2,}|\t|\s*,\s*", line.strip()), re.findall(r"[^\s(\[]+(?: ?[(\[].*?[)\]])?", line)]
            options = [cells for cells in options + spaced if len(cells) == width]
            if width == 1 and not options:
                options = [[line.strip()]]
        if not options or len(options[0]) <= columns[-1] or not options[0][columns[-1]]:
            return None
        return [options[0][at] for at in columns]

    blank = [""] * len(columns)
    last, before = (at_columns(above[-back]) if len(above) >= back else None for back in (1, 2))
    if above and before and not last:  # a units row may leave cells empty
        last = [*dialect.cells(above[-1]), *[""] * (columns[-1] + 1)]
        last = [last[at] for at in columns]
    if last and before and (labels.is_unit(last[0]) or all(labels.is_unit(cell) or cell[:1] in "([" for cell in last)):
        return before, [cell.strip("()[] ") for cell in last]
    return last if last and any(last) else list(blank), blank


def notes_in(rows: list[list[str]]) -> dict[str, str]:
    """Keys with their values: side by side, joined by a colon, or one above the other."""
    notes: dict[str, str] = {}
    for cells, below in pairwise(rows):
        if len(cells) > 1 and cells[1]:
            notes.setdefault(cells[0].casefold(), cells[1])
        if joined := re.fullmatch(r"(.+?)\s*[:=]\s*(.+)", " ".join(cells).strip()):
            notes.setdefault(joined[1].casefold(), joined[2])
        for key, value in list(zip(cells, below, strict=False))[2:]:
            notes.setdefault(key.casefold(), value)
    return notes


def period_in(notes: dict[str, str], dialect: Dialect) -> float | None:
    for key, text in notes.items():
        quantity = _QUANTITY.fullmatch(text.replace(dialect.decimal, "."))
        if quantity and (period := labels.stated_period(key, float(quantity[1]), quantity[2])):
            return period
    return None
