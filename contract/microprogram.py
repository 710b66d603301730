"""The instruction set of the multiply-accumulate unit.

A microprogram is a list of terms, one a clock. Terms add up to a row, and a row is written to a word.
Every word has an old value, from the last sample, and a new one, once this sample has written it.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from .formats import COEFFICIENT_FRACTIONS

MAX_TERMS = 256  # a bank holds this many, for both of its microprograms together
WORDS = 32
LINE_WORD = WORDS - 1  # a row written here enters the delay line
PAD_WORD = WORDS - 2  # and in a bank with a gain table, one written here enters the pad line
MAX_LINE_DELAY = 255
NEW = WORDS  # added to a word's number to read its new value
CONDITIONAL = 3 * WORDS  # or likewise, in a term that is left out if it would push on the limit that holds the control

OUTPUT_TERMS = 4  # the first row has exactly this many and goes to the limiter, so latency is fixed
WRITE_DISTANCE = 6  # a new value can be read this many terms after the end of its row
CONTROL_READY = 10  # the first term that can read this sample's limited control, or a gain table
DRAIN_CLOCKS = 6  # from the last term until the next sample may start


class Port(IntEnum):
    """The sources that are not words."""

    MEASURED = 64
    REFERENCE = 65
    EXCITATION = 66
    CONTROL = 67
    HELD = 68  # the last sample's control; in open loop, the excitation
    LINE = 69  # what left the delay line
    PADDED = 70  # and the pad line


class Term(NamedTuple):
    source: int
    target: int
    mantissa: int
    exponent: int  # an index into COEFFICIENT_FRACTIONS
    ends_row: bool
    lookup: int = 0  # see second_channel.Lookup

    @property
    def coefficient(self) -> float:
        return self.mantissa / (1 << COEFFICIENT_FRACTIONS[self.exponent])


_LINES: dict[int, int] = {Port.LINE: LINE_WORD, Port.PADDED: PAD_WORD}


def earliest_position(source: int, row_ends: dict[int, int]) -> int | None:
    """The first place in a microprogram that may read `source`, given where the rows so far ended."""
    if source == Port.CONTROL:
        return CONTROL_READY
    if source >= CONDITIONAL:
        written = earliest_position(source - CONDITIONAL + NEW, row_ends)
        return written and max(written, CONTROL_READY)
    if source in _LINES or NEW <= source < NEW + WORDS:
        end = row_ends.get(_LINES.get(source, source - NEW))
        return None if end is None else end + WRITE_DISTANCE
    return 0


def microprogram_fault(terms: Sequence[Term]) -> str | None:
    """Why the pipeline would not compute what these terms say, or None if it would."""
    if [term.ends_row for term in terms[:OUTPUT_TERMS]] != [False] * (OUTPUT_TERMS - 1) + [True]:
        return f"the first row must have {OUTPUT_TERMS} terms"
    if not terms[-1].ends_row:
        return "the last row does not end"
    row_ends: dict[int, int] = {}
    for position, term in enumerate(terms):
        ready = earliest_position(term.source, row_ends)
        if ready is None or position < max(ready, CONTROL_READY * bool(term.lookup)):
            return f"term {position} reads a value before it is ready"
        if term.source == Port.HELD and position >= OUTPUT_TERMS:
            return f"term {position} reads the held control outside the first row"
        if term.target in row_ends or not (term.ends_row or terms[position + 1].target == term.target):
            return f"term {position} does not belong to one row"
        if term.ends_row:
            row_ends[term.target] = position
    return None
