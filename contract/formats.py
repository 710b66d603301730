"""The number formats of the datapath, and one sample of its inputs and outputs. docs/datapath.md draws them."""

from enum import IntEnum, IntFlag
from typing import NamedTuple

# Converter codes are left-aligned to 16 bits, whatever the part. "LSB" means one of these.
CODE_BITS = 16
CODES = 1 << CODE_BITS
LEVEL_BITS = CODE_BITS + 1  # a signed count of LSB: reference, deflection, excitation, drive

# A rail is a band at each end of the ADC's range. An op-amp ahead of the ADC stops short of the end, and has noise.
RAIL_BAND = CODES // 64
NEAR_RAIL = 2 * RAIL_BAND  # a tare or a target this near to an end means that the sensor belongs in that band
STALL_BITS = 18  # of the longest time at a limit, in ticks

# 31 bits split into 16 signed and 15 unsigned, so a product is four signed 16 x 16 multiplies.
WORD_BITS = 31
SENSOR_SHIFT = 12  # sensor levels enter a word this far up, which leaves room for their difference
CONTROL_FRACTION = 5  # the control keeps this many bits below the DAC's LSB
CONTROL_BITS = LEVEL_BITS + CONTROL_FRACTION

# A coefficient is a 31-bit mantissa with one of four binary points.
COEFFICIENT_FRACTIONS = (21, 29, 37, 45)
RESIDUE_BITS = 16  # sums keep this many bits below a word's LSB, and carry them to the next sample

PHASE_BITS = 40
SWEEP_BITS = 24  # experiments set only the top of the carrier's phase step

# The inverse table has one half for each limit, indexed by the distance from that limit.
# Segments double in width with each octave, because inverses are steepest at the limits.
TABLE_OCTAVES = 8
TABLE_SEGMENTS_PER_OCTAVE = 32
TABLE_HALF = TABLE_OCTAVES * TABLE_SEGMENTS_PER_OCTAVE
TABLE_ENTRIES = 2 * TABLE_HALF
TABLE_DISTANCE_BITS = CODE_BITS - 1 + CONTROL_FRACTION
TABLE_FINEST_BITS = TABLE_DISTANCE_BITS - (TABLE_OCTAVES - 1) - (TABLE_SEGMENTS_PER_OCTAVE.bit_length() - 1)
TABLE_FRACTION = 1
TABLE_BASE_BITS = LEVEL_BITS + TABLE_FRACTION
TABLE_RISE_BITS = 32 - TABLE_BASE_BITS


class Rail(IntEnum):
    """Where the limiter holds the control."""

    NONE = 0
    LOW = 1
    HIGH = 2


class CoreFlag(IntFlag):
    """The core's sticky flags: which stage saturated, and at which rail."""

    STATE_LOW = 1
    STATE_HIGH = 2
    CONTROL_LOW = 4
    CONTROL_HIGH = 8
    CEILING_LOW = 16
    CEILING_HIGH = 32
    OVERRUN = 64


def signed_range(bits: int) -> range:
    return range(-(1 << bits - 1), 1 << bits - 1)


def table_segment(index: int) -> tuple[int, int]:
    """A segment's distance from its limit, and its width, in control counts."""
    octave, place = divmod(index % TABLE_HALF, TABLE_SEGMENTS_PER_OCTAVE)
    width = 1 << TABLE_FINEST_BITS + max(octave - 1, 0)
    return (place + (TABLE_SEGMENTS_PER_OCTAVE if octave else 0)) * width, width


class Inputs(NamedTuple):
    """Named as the core's ports are."""

    adc_code: int
    tare: int
    reference: int = 0
    excitation: int = 0
    run: bool = True
    ramp: bool = False
    open_loop: bool = False
    bypass_table: bool = False
    sweep_step: int = 0
    clear_flags: bool = False
    swap: bool = False
    second_code: int = 0  # only a core with a meter has this port


class Outputs(NamedTuple):
    """Integers from the core and its model; the floating-point reference gives fractions."""

    control: float  # in control counts
    drives: tuple[float, ...]  # in DAC LSB, one for each drive of the sample
    rail: int = 0
    flags: int = 0
    following: bool = False  # the meter
