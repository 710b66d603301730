"""What the readers find, and what callers are given."""

import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from coanda.contract.errors import InputError
from coanda.contract.results import Described

from ..lti.system import Array
from . import labels

MAX_BYTES = 4 << 30
MAX_ROWS = 50_000_000
MAX_VALUES = 200_000_000
LEAST_ROWS = 8  # of a table besides the main one


@dataclass(frozen=True)
class Channel:
    name: str  # empty until `interpret` has named it
    values: Array
    stated_unit: str = ""
    column: int = 0  # in the file, from 1
    part: str = ""  # "real" or "imaginary", if the file holds complex values
    file_unit: str = ""  # for a frequency, what it was in before it was turned into Hz

    @property
    def unit(self) -> str:
        return self.stated_unit or labels.split_unit(self.name)[1]


@dataclass(frozen=True)
class Columns:
    """What a reader finds, before any meaning is given to it."""

    channels: list[Channel]
    stated_period_s: float | None = None
    title: str = ""  # of its sheet or group, in a file that has several tables
    notes: list[str] = field(default_factory=list)
    empty_rows: list[int] = field(default_factory=list)  # each by the row that follows it


@dataclass(frozen=True)
class Recording(Described):
    """Time is not a channel. Frequency is: the first, in Hz."""

    kind: Literal["time", "frequency"]
    channels: list[Channel]
    sample_period_s: float | None = None
    time_fault: str | None = None  # why the time axis gives no period
    notes: list[str] = field(default_factory=list)
    title: str = ""
    breaks: list[int] = field(default_factory=list)  # for each row that is missing, the row that follows it
    frequency_axes: list[Channel] = field(default_factory=list)  # in Hz, if the file has several that differ
    time_s: Array | None = None  # each row's, if the reader was asked to keep them

    @property
    def rows(self) -> int:
        return len(self.channels[0].values)

    def channel(self, wanted: str) -> Channel:
        """The channel of this name, in any letter case and with or without its unit; or in this column, from 1."""
        return self.pick(wanted)[wanted]

    def pick(self, *wanted: str) -> dict[str, Channel]:
        """The channels, by name or number. Numbers that cannot all be columns count the channels instead."""
        named = {name: found for name in wanted if (found := self._named(name))}
        by_column = {str(channel.column): channel for channel in self.channels}
        by_place = {str(place): channel for place, channel in enumerate(self.channels, 1)}
        for numbered in (by_column, by_place):
            if all(name in named or name in numbered for name in wanted):
                return numbered | named
        unknown = next(name for name in wanted if name not in named and name not in by_column)
        choices = ", ".join(f"{channel.column} ({channel.name})" for channel in self.channels)
        raise InputError(f"has no single channel {unknown!r}. Choose from: {choices}.")

    def _named(self, wanted: str) -> Channel | None:
        for same in (
            lambda name: name == wanted,
            lambda name: name.casefold().split() == wanted.casefold().split(),
            lambda name: labels.fold(labels.split_unit(name)[0]) == labels.fold(wanted),
        ):
            matches = [channel for channel in self.channels if same(channel.name)]
            if len(matches) == 1:
                return matches[0]
        return None


def check_size(rows: float, columns: float) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_VALUES:
        raise InputError(
            f"has about {rows:,.0f} rows of {columns:.0f} columns, past the limit of {MAX_ROWS:,} rows and "
            f"{MAX_VALUES:,} values. Save a shorter part of it."
        )


def check_shapes(shapes: Iterable[tuple[int, ...]]) -> None:
    sizes = [(max(shape, default=1), math.prod(shape)) for shape in shapes]
    rows = max((longest for longest, _ in sizes), default=1) or 1
    check_size(rows, sum(size for _, size in sizes) / rows)


def channels_of(name: str, values: np.ndarray, unit: str = "", column: int = 0) -> list[Channel]:
    """One channel, or two for complex values. NumPy also saves real frequencies as complex, beside a response."""
    if values.dtype.kind != "c" or not np.nan_to_num(values.imag).any():
        return [Channel(name, np.asarray(values.real, dtype=float), unit, column)]
    parts = {"real": values.real, "imaginary": values.imag}
    return [
        Channel(f"{name} {part}".strip(), np.array(side, float), unit, column, part) for part, side in parts.items()
    ]


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Libraries raise nearly anything on a damaged file, and warn of what does not concern the user."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"is damaged, or is not a {kind} file ({str(error)[:100]}). Save it again.") from None
