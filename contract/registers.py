"""The register map, declared once. The gateware, the host and the table in docs/link.md come from it."""

from enum import Enum, IntEnum, IntFlag
from typing import Literal, NamedTuple

from .formats import CODE_BITS, CONTROL_BITS, LEVEL_BITS, SWEEP_BITS, CoreFlag

PROTOCOL = 3
MAGIC = 0xC0A0

ADDRESS_BITS = 12  # of a frame's 16. The rest number the loop, and a board ignores a frame for one that it lacks.
DESCRIPTION_WINDOW = 0x080  # reads the active bank, from its description to its end
SEGMENT_WINDOW = 0x400  # a word joins the waveform's queue if it is written to the next address from here, in a ring
SEGMENT_WINDOW_WORDS = 0x400
BANK_WINDOW = 0x800  # writes the idle bank, in order

RAMP_FRACTION = 14  # a slope's bits below the level's LSB
SWEEP_FRACTION = 6  # and below the step's
SEGMENTS = 4096  # that the waveform's queue holds
SEGMENT_LENGTH_BITS = 8  # a segment's low bits are its samples, less one. The rest is its signed slope,
SEGMENT_FRACTION = 7  # which has this many bits below the reference's LSB.
PERIOD_ENTRIES = 2 * SEGMENTS  # a full queue can become a period's table, with two entries in each word
ENTRY_BITS = 16  # an entry is the complement of a signed reference, which spares inverters,
ENTRY_SHIFT = LEVEL_BITS - ENTRY_BITS  # without this many low bits. The last entry is the level to rest at.
PERIOD_PHASE_BITS = 32
LINK_RATE_HZ = 50_000  # samples that the link carries with room to spare
WATCHDOG_MS = 500  # a capture ends after this long without a frame, and an experiment without KEEP_EXCITING
# The count wraps soon after power-on, so that code which mishandles a wrap fails at once and not after a day.
FIRST_SAMPLE = (1 << 32) - 60_000
STOPS_BITS = 8
KEY_SHIFT = 16  # a command's key is the count of stops that the host last read


class Feature(IntFlag):
    STOP_LATCH = 1
    HOLD = 2
    WAVEFORM = 4
    BLOCK_MEANS = 8
    OWN_RAMP = 16  # the ramp follows the loaded limits, and the amplitude glides to a newly loaded table
    DAC_SLEEP = 32
    REPEAT = 64
    TRIGGER = 128
    # A build has these only if its rig file uses them.
    SECOND_CHANNEL = 256
    SCHEDULE = 512
    ANALOGUE_REFERENCE = 1024


EVERY_BUILD = Feature(Feature.SECOND_CHANNEL - 1)


class State(IntFlag):
    RUNNING = 1
    TRACKING = 2
    RAIL_LOW = 4
    RAIL_HIGH = 8
    EXCITING = 16
    CAPTURING = 32
    SILENT = 64
    SWAP_PENDING = 128
    LOAD_REJECTED = 256
    RESTARTED = 512
    ARMED = 1024
    HOLDING = 2048
    PLAYING = 4096
    DAC_ASLEEP = 8192
    REPEATING = 16384  # a period is being repeated, or its trigger awaited
    TRIGGERED = 32768  # the latest one was set to start at edges
    LEARNT = 65536  # the period that plays has a learnt correction, and the board holds its plain demand too


class Command(IntFlag):
    START = 1
    STOP = 2
    CLEAR_FLAGS = 4
    COMMIT = 8
    CAPTURE_ON = 16
    CAPTURE_OFF = 32
    EXCITE = 64
    OPEN_LOOP = 128
    BYPASS_TABLE = 256
    SWEEP = 512
    ACKNOWLEDGE_RESTART = 1024
    KEEP_EXCITING = 2048
    ARM = 4096
    DISARM = 8192
    HOLD = 16384
    MEANS = 32768


class PeriodCommand(IntFlag):
    SWAP = 1
    RESTART = 2
    RELEASE = 4
    END = 8
    FREEZE = 16
    PLAIN = 32


class Edge(IntEnum):
    NONE = 0
    RISING = 1
    FALLING = 2


class TriggerState(IntFlag):
    WAITING = 1
    FAST = 2
    BOUNCE = 4


class Fault(IntFlag):
    SENSOR_LOW = 1
    SENSOR_HIGH = 2
    SENSOR_RAILED = 4
    SENSOR_STUCK = 8
    SENSOR_UNPLUGGED = 16
    OSCILLATION = 32
    HOST_LOST = 64
    STALLED = 128


class SecondFault(IntFlag):
    """None of them stops the drive."""

    SECOND_LOW = 1
    SECOND_HIGH = 2
    SECOND_UNPLUGGED = 4
    METER_LOST = 8
    REFERENCE_BOUNDED = 16


STOPPING_FAULTS = Fault.SENSOR_RAILED | Fault.SENSOR_STUCK | Fault.SENSOR_UNPLUGGED | Fault.OSCILLATION | Fault.STALLED


def flag_names(flags: IntFlag | type[IntFlag]) -> list[str]:
    return [str(flag.name).lower() for flag in flags]


def _bits(flags: type[IntFlag]) -> str:
    return "From bit 0: " + ", ".join(f"`{name}`" for name in flag_names(flags)) + "."


class Field(NamedTuple):
    address: int
    access: Literal["read", "write", "both"]
    bits: int
    signed: bool
    meaning: str


class Register(Enum):
    """In pages of 16, which is what one read returns. A later subject takes a page to read and a page to write."""

    IDENTITY = Field(0, "read", 32, False, f"{MAGIC:#x} in the top half, and the protocol version in the bottom.")
    CEILING = Field(1, "read", CODE_BITS, False, "The amplitude ceiling, in DAC LSB.")
    MAX_TERMS = Field(2, "read", 9, False, "The longest microprogram that fits a sample.")
    BLOCK_BITS = Field(3, "read", 4, False, "A status block is 2 to this power samples.")
    STATE = Field(4, "read", len(State), False, _bits(State))
    SATURATIONS = Field(5, "read", len(CoreFlag), False, "Sticky. " + _bits(CoreFlag))
    FAULTS = Field(6, "read", len(Fault), False, "Sticky. " + _bits(Fault))
    MEAN_CODE = Field(7, "read", CODE_BITS, False, "The ADC's mean code over the last tick.")
    CONTROL = Field(8, "read", CONTROL_BITS, True, "The limited control, in 1/32 DAC LSB.")
    SAMPLE_COUNT = Field(9, "read", 32, False, "The number of the next sample. It wraps.")
    EVENT_SAMPLE = Field(10, "read", 32, False, "The first sample of the latest reference, waveform or excitation.")
    REFERENCE = Field(11, "both", LEVEL_BITS, True, "In ADC LSB from the tare.")
    TARE = Field(12, "both", CODE_BITS, False, "The ADC's code at the unforced level.")
    FEATURES = Field(13, "read", len(Feature), False, "What this board can do. " + _bits(Feature))
    STOPS = Field(14, "read", STOPS_BITS, False, "Counts every stop. It wraps.")
    QUEUED = Field(15, "read", SEGMENTS.bit_length(), False, "The waveform's segments that are not yet finished.")
    LEVEL = Field(16, "write", LEVEL_BITS, True, "The excitation's level, in DAC LSB.")
    SLOPE = Field(
        17,
        "write",
        24,
        True,
        f"Added each sample: to the level, in 2^-{RAMP_FRACTION}; or in a sweep to the step, in 2^-{SWEEP_FRACTION}.",
    )
    AMPLITUDE = Field(18, "write", CODE_BITS, False, "Of a sine added to the level, in DAC LSB.")
    STEP = Field(
        19,
        "write",
        SWEEP_BITS,
        False,
        f"The sine's frequency, or in a sweep the carrier's, in 2^-{SWEEP_BITS} of its rate.",
    )
    LENGTH = Field(20, "write", 24, False, "The excitation's length in samples.")
    COMMAND = Field(21, "write", KEY_SHIFT + STOPS_BITS, False, f"{_bits(Command)} From bit {KEY_SHIFT}: the key.")
    PLAY = Field(22, "write", LEVEL_BITS, True, "Sets the reference, and plays the queued segments from there.")
    SLEEP = Field(
        23, "write", 1, False, "1 ramps a stopped board's DAC down to code 0. A 0, a start or an arm ramps it back."
    )
    LOOPBACK = Field(24, "write", 1, False, "1 says that a wire is the rig, so no rail is a fault. A disarm ends it.")
    LOOPS = Field(32, "read", 5, False, "How many loops the board has.")
    TRIGGER = Field(33, "read", len(TriggerState), False, _bits(TriggerState) + " The last two are sticky.")
    PERIOD_STEP = Field(
        48, "write", PERIOD_PHASE_BITS - 1, False, f"The period's frequency, in 2^-{PERIOD_PHASE_BITS} of the rate."
    )
    SLEW = Field(
        49,
        "write",
        CODE_BITS + SEGMENT_FRACTION,
        False,
        f"The most that a period moves the reference in a sample, in 2^-{SEGMENT_FRACTION} LSB.",
    )
    DELAY = Field(50, "write", 20, False, "The samples from a trigger's edge to the period's start.")
    EDGE = Field(51, "write", 2, False, "Periods start at the trigger's rising edge for 1, and its falling one for 2.")
    PERIOD_COMMAND = Field(52, "write", len(PeriodCommand), False, _bits(PeriodCommand))
    SECOND_CODE = Field(64, "read", CODE_BITS, False, "The second channel's latest code.")
    SECOND_FAULTS = Field(65, "read", len(SecondFault), False, "Sticky. " + _bits(SecondFault))
    FOLLOWING = Field(66, "read", 1, False, "1 while the gains follow the meter.")

    @property
    def address(self) -> int:
        return self.value.address

    def decode(self, word: int) -> int:
        word %= 1 << self.value.bits
        return word - (word >> self.value.bits - 1 << self.value.bits if self.value.signed else 0)

    def holds(self, value: int) -> bool:
        return self.decode(value) == value


def markdown_table() -> str:
    rows = [
        f"| {field.address} | `{register.name.lower()}` | {field.access} | "
        f"{field.bits}{', signed' if field.signed else ''} | {field.meaning} |"
        for register, field in ((register, register.value) for register in Register)
    ]
    return "\n".join(["| Address | Name | Access | Bits | Meaning |", "| --- | --- | --- | --- | --- |", *rows])
