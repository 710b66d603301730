"""The parts that a result is described in. The terminal, a report, the panel and a notebook each draw them.

A description is a generator of these blocks, and a plain string is a paragraph. Plots and details are generators too,
so a reader that does not show them never computes them.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias


class Title(NamedTuple):
    kind: str  # of report
    name: str
    parameters_id: str | None  # of the design that is shown, or of the board that gave the data


class Figures(NamedTuple):
    """The headline figures, as text by their labels."""

    values: Mapping[str, str]


class Table(NamedTuple):
    header: Sequence[str]  # it may be empty
    rows: Sequence[Sequence[str]]


class Verdict(NamedTuple):
    text: str
    holds: bool | None  # None if that is not known


class Code(NamedTuple):
    """Text to copy, whose lines are kept."""

    text: str


class Plots(NamedTuple):
    plots: Iterable[Any]  # each a Plot, from reports/plots.py


class Details(NamedTuple):
    """A section that only a report has. It is folded until the reader opens it."""

    heading: str
    blocks: "Iterable[Block]"


Block: TypeAlias = str | Title | Figures | Table | Verdict | Code | Plots | Details
Blocks = Iterator[Block]


def figure(value: float | None, unit: str = "", spec: str = ".4g", missing: str = "none") -> str:
    if value is None or not math.isfinite(value):
        return missing
    return f"{value:{spec}}{'' if unit == '°' else ' '}{unit}".rstrip()


def to_three_figures(value: float, rounded: Callable[[float], int]) -> float:
    """A value to advise, `rounded` by `math.floor` or `math.ceil` to the side that is safe."""
    unit = 10.0 ** (math.floor(math.log10(abs(value))) - 2) if value else 1.0
    return float(f"{rounded(value / unit) * unit:.3g}")
