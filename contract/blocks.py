"""The parts that a result is described in. The terminal, a report, the panel and a notebook each draw them.

A description is a generator of these blocks, and a plain string is a paragraph. Plots and details are generators too,
so a reader that does not show them never computes them.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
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
