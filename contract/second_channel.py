"""The ADC's second channel, and its two jobs: a meter that picks the gains, or an analogue reference."""

from dataclasses import dataclass
from enum import IntFlag

from .formats import CODES, COEFFICIENT_FRACTIONS

METER, REFERENCE = "meter", "reference"

POINTS = 16  # of a gain table, evenly spaced over the meter's codes
SLOTS = 16  # the coefficients that each point holds
SLOT_BITS = (SLOTS - 1).bit_length()
# A place counts the points. It has this many bits for the way between two, so that they serve as a mantissa.
PLACE_FRACTION = COEFFICIENT_FRACTIONS[0]
CELL_BITS = 3  # a delay cannot be interpolated, so each stretch between two points has 2 to this power of them
CELLS = POINTS - 1 << CELL_BITS
MAX_PAD = 127
SWITCH_SAMPLES = 1024  # in a row that a meter must be off its table, or back on it, so that noise switches nothing

GAIN_BITS, GAIN_FRACTION = 24, 16  # of an analogue reference


@dataclass(frozen=True)
class SecondChannel:
    role: str  # METER or REFERENCE
    unit: str
    lowest: float  # what code 0 stands for, in `unit`
    per_lsb: float

    def reading(self, code: float) -> float:
        return self.lowest + code * self.per_lsb

    def code(self, reading: float) -> float:
        return (reading - self.lowest) / self.per_lsb

    @property
    def highest(self) -> float:
        return self.reading(CODES)


class Lookup(IntFlag):
    """What stands in for a term's mantissa while the core follows its meter. The bits below these are the slot."""

    TABLE = 1 << SLOT_BITS  # the slot's mantissa at the point below the place,
    ABOVE = TABLE << 1  # or at the one above,
    NEGATED = TABLE << 2  # or the complement of that
    FRACTION = TABLE << 3  # how far the place is from the point below


LOOKUP_BITS = Lookup.FRACTION.bit_length()


@dataclass(frozen=True)
class GainTable:
    """A meter's code gives a place: (code - first_code) * scale. Off the table, the terms keep their own mantissas."""

    first_code: int
    scale: int
    mantissas: tuple[tuple[int, ...], ...]  # each point's slots
    delays: tuple[tuple[int, int], ...]  # each cell's delay line and pad line, in samples


@dataclass(frozen=True)
class AnalogueScale:
    """The reference is first_reference + (code - first_code) * gain, with the code held between the two ends."""

    first_code: int
    last_code: int
    first_reference: int
    gain: int
    live_zero: bool = False  # 0 V is no signal but a pulled wire, so the lower rail gives a reference of 0
