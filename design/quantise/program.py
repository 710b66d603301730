"""A controller as words and rows that sum into them, still in volts, and the rounding of a row's coefficients."""

from dataclasses import dataclass, field
from typing import NamedTuple

from coanda.contract.errors import InputError
from coanda.contract.formats import COEFFICIENT_FRACTIONS, WORD_BITS, signed_range
from coanda.contract.microprogram import Port
from coanda.contract.second_channel import Lookup

from .gain_table import LookedUp, Scheduled

WORD_RANGE = 2.0 ** (WORD_BITS - 1)
LINE, PAD = "delay line", "pad line"


class Old(NamedTuple):
    """A word's value from the last sample. A bare name means its new value."""

    name: str


class Conditional(NamedTuple):
    """A word's new value. Its term is left out if it is positive at the upper limit, or negative at the lower."""

    word: str


Source = Port | Old | Conditional | str
Gain = float | Scheduled | LookedUp | Lookup
Terms = list[tuple[Source, Gain]]
Row = tuple[str, Terms]


@dataclass
class Word:
    bound: float  # the most that any input can make it, in volts
    influence: float  # the most that an error of 1 each sample can move the control
    lsb: float | None = None  # given for words whose format the gateware fixes


@dataclass
class Program:
    words: dict[str, Word] = field(default_factory=dict)
    step: list[Row] = field(default_factory=list)
    hold: list[Row] = field(default_factory=list)
    rises: dict[str, str] = field(default_factory=dict)  # the words that `interpolate` adds, and the word of each

    def interpolate(self) -> None:
        """Split each row with scheduled gains into its rise from one point to the next, and the row that adds that."""
        self.step = [part for row in self.step for part in self._interpolated(*row)]

    def _interpolated(self, name: str, terms: Terms) -> list[Row]:
        moving = [(source, gain) for source, gain in terms if isinstance(gain, Scheduled)]
        if not moving:
            return [(name, terms)]
        rise = f"rise of {name}"
        bound = sum(gain.largest_rise * self.words[str(source)].bound for source, gain in moving)
        self.words[rise], self.rises[rise] = Word(bound, self.words[name].influence), name
        sides = (Lookup.TABLE | Lookup.ABOVE, Lookup.TABLE | Lookup.NEGATED)
        at_the_point: Terms = [
            (source, LookedUp(gain, Lookup.TABLE) if isinstance(gain, Scheduled) else gain) for source, gain in terms
        ]
        return [
            (rise, [(source, LookedUp(gain, side)) for source, gain in moving for side in sides]),
            (name, [*at_the_point, (rise, Lookup.FRACTION)]),
        ]


def rounded(coefficient: float) -> tuple[int, int]:
    """The mantissa and exponent of the finest format that holds the coefficient."""
    for exponent in reversed(range(len(COEFFICIENT_FRACTIONS))):
        mantissa = round(coefficient * (1 << COEFFICIENT_FRACTIONS[exponent]))
        if mantissa in signed_range(WORD_BITS):
            return mantissa, exponent
    raise InputError(
        "controller: its gain is too high for the datapath's numbers. Slow it down, or amplify the sensor so "
        "that the plant's gain is nearer to 1."
    )


def rounded_alike(coefficients: list[float]) -> tuple[list[int], int]:
    """Their mantissas, in the finest format that holds them all."""
    _, exponent = rounded(max(map(abs, coefficients)))
    return [round(each * (1 << COEFFICIENT_FRACTIONS[exponent])) for each in coefficients], exponent


def rounding_error(coefficient: float) -> float:
    mantissa, exponent = rounded(coefficient)
    return coefficient - mantissa / (1 << COEFFICIENT_FRACTIONS[exponent])
