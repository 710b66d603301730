"""Touchstone files of versions 1 and 2, which network analysers write."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from coanda.contract.errors import InputError

from .recording import Channel, Columns, channels_of, check_size

_OPTIONS = re.compile(r"#(\s*([kmg]?hz|db|ma|ri|r(\s+[\d.e+-]+)+|[syzhg])(?=\s|$))*\s*", re.IGNORECASE)
_UNITS = {"hz": "Hz", "khz": "kHz", "mhz": "MHz", "ghz": "GHz"}


def is_touchstone(head: str, path: Path) -> bool:
    """Whether it has Touchstone's option line. One that a comment could be, such as `# Hz dB`, needs the name too."""
    lines = (line.split("!")[0].strip() for line in head.split("\n"))
    options = next((line for line in lines if line and not line.startswith("[")), "")
    surely = re.search(r"\sr\s|\s[syz]\s+(db|ma|ri)", options.lower()) or re.fullmatch(
        r"\.([syz]\d+p|ts)", path.suffix.lower()
    )
    return bool(_OPTIONS.fullmatch(options) and surely)


def read_touchstone(lines: Iterable[str], size_bytes: int) -> Columns:
    check_size(size_bytes / 200, 9)
    options, keywords, rows = _parsed(lines)
    full = keywords.get("matrix format", "full")
    count = len(rows[0]) // 2 if rows else 0
    ports = math.isqrt(count) if full == "full" else math.isqrt(2 * count)
    places = [
        (i, j)
        for i in range(1, ports + 1)
        for j in range(1, ports + 1)
        if {"lower": j <= i, "upper": j >= i}.get(full, True)
    ]
    if ports == 2 and full == "full" and keywords.get("two-port data order", "21_12") == "21_12":
        places = [(j, i) for i, j in places]
    # Two-ports may end with noise parameters, five to a row.
    rows = [row for row in rows if len(row) != 5 or ports != 2]
    if not count or len(places) != count or any(len(row) != 2 * count + 1 for row in rows):
        raise InputError(
            "is a Touchstone file whose rows are not all whole. It may have been cut short: save it again."
        )
    table = np.array(rows)
    first, second = table[:, 1::2], table[:, 2::2]
    size = 10 ** (first / 20) if "db" in options else first
    values = first + 1j * second if "ri" in options else size * np.exp(1j * np.radians(second))
    letter = next((word.upper() for word in options if word in "syzhg"), "S")
    if not keywords.get("version", "1").startswith("2"):
        values = values * _denormalising(letter, places, options)
    channels = [Channel("frequency", table[:, 0], next((_UNITS[word] for word in options if word in _UNITS), "GHz"), 1)]
    for at, (i, j) in enumerate(places):
        channels += channels_of(f"{letter}{i}{j}", values[:, at], "", 2 + 2 * at)
    return Columns(channels)


def _denormalising(letter: str, places: list[tuple[int, int]], options: list[str]) -> list[float]:
    """A factor for each parameter. Version 1 gives Z and Y in units of the reference resistance."""
    stated = re.search(r"\br ([\d.e+ -]+)", " ".join(options))
    try:
        ohms = [float(word) for word in stated[1].split()] if stated else [50.0]
    except ValueError:
        ohms = [0.0]
    if letter != "S" and min(ohms) <= 0:
        raise InputError("has a reference resistance that is not a positive number. Correct the line that starts #.")

    def of_port(port: int) -> float:
        # Z gives voltages from currents, and Y the reverse. H is like Z at port 1 and like Y at port 2; G, the reverse.
        power = {"S": 0, "Z": 1, "Y": -1, "H": 3 - 2 * port, "G": 2 * port - 3}[letter]
        return float(ohms[min(port, len(ohms)) - 1] ** (power / 2))

    return [of_port(i) * of_port(j) for i, j in places]


def _parsed(lines: Iterable[str]) -> tuple[list[str], dict[str, str], list[list[float]]]:
    """The options, the keywords, and each frequency's numbers. Those may go on over several lines, in pairs."""
    options: list[str] | None = None
    keywords: dict[str, str] = {}
    rows: list[list[float]] = []
    section = "network data"
    for number, line in enumerate(lines, 1):
        text = line.split("!")[0].strip().lower()
        if keyword := re.fullmatch(r"\[(.*?)\]\s*(.*)", text):
            section, keywords[keyword[1]] = keyword[1], keyword[2]
        elif text.startswith("#"):
            options = text[1:].split() if options is None else options
        elif text and section == "network data":
            try:
                values = [float(cell) for cell in text.split()]
            except ValueError:
                raise InputError(
                    f"line {number}: {text[:40]!r} is not a row of numbers. Correct or remove it."
                ) from None
            rows += [[]] if len(values) % 2 or not rows else []
            rows[-1] += values
    return options or [], keywords, rows
