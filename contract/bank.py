"""A parameter bank as the gateware holds it: one flat image of 32-bit words."""

import struct
import zlib
from dataclasses import astuple, dataclass
from enum import IntEnum

from .formats import PHASE_BITS, TABLE_BASE_BITS, TABLE_ENTRIES
from .parameters import Hardware, Parameters
from .ramp import control_peak, ramp_settings
from .schedule import MAX_TERMS, Term

MANTISSAS = 0
OPERATIONS = MANTISSAS + MAX_TERMS
TABLE = OPERATIONS + MAX_TERMS
DESCRIPTION = TABLE + TABLE_ENTRIES
DESCRIPTION_WORDS = 64
SETTINGS = DESCRIPTION + DESCRIPTION_WORDS
ADDRESS_BITS = 11
UPPER_HALF = 16  # where a word's second setting begins. A bitstream that does not know it reads only the first.

# An operation's fields, from bit 0 up.
OPERATION_FIELDS = {"source": 7, "target": 5, "exponent": 2, "ends_row": 1, "last": 1}

MAX_UNIT_BYTES = 32
MAX_ADC_LOW_SPANS = 100  # so that it fits the 24 bits above the carrier's step
_ADC_LOW_BIT = PHASE_BITS - 32
_NAME_BYTES = 120
_HARDWARE = struct.Struct("<dI16s16sdd?3x")
_DESCRIPTION = struct.Struct(f"<{_HARDWARE.size}sddddd{MAX_UNIT_BYTES}s{_NAME_BYTES}s")


class Setting(IntEnum):
    """The address of each single number."""

    NOT_LOW = SETTINGS  # the limits are complemented, which spares the comparators their inverters
    NOT_HIGH = SETTINGS + 1
    CARRIER_STEP_LOW = SETTINGS + 2
    CARRIER_STEP_HIGH = SETTINGS + 3  # and the voltage of the ADC's lowest code
    USE_CARRIER = SETTINGS + 4
    USE_TABLE = SETTINGS + 5
    LINE_DELAY = SETTINGS + 6  # and the ramp's peak
    RAMP_STEP = SETTINGS + 7  # and its deficit
    REFERENCE = SETTINGS + 8
    TOLERANCE = SETTINGS + 9
    HARDWARE = SETTINGS + 10  # a digest of the Hardware that the bank is for
    CHECKSUM = SETTINGS + 11  # the CRC-32 of all words before it, which is also the bank's id


BANK_WORDS = Setting.CHECKSUM + 1


@dataclass(frozen=True)
class Description:
    """What a host needs to know of a bank to work in physical units."""

    hardware: Hardware
    units_per_volt: float
    carrier_hz: float
    low_volts: float
    high_volts: float
    ramp_s: float  # how long a start takes to open the limits
    unit: str
    name: str
    adc_low_volts: float = 0.0

    def sensor_volts(self, code: int) -> float:
        return self.adc_low_volts + code * self.hardware.adc_lsb_volts


def pack_words(words: list[int]) -> bytes:
    return struct.pack(f"<{len(words)}I", *(word & 0xFFFFFFFF for word in words))


def unpack_words(raw: bytes) -> list[int]:
    return list(struct.unpack(f"<{len(raw) // 4}I", raw))


def _pack(layout: struct.Struct, *values: object) -> bytes:
    return layout.pack(*(value.encode() if isinstance(value, str) else value for value in values))


def _text(raw: bytes) -> str:
    return raw.rstrip(b"\0").decode(errors="ignore")  # a long name may be cut inside a character


def hardware_digest(hardware: Hardware) -> int:
    return zlib.crc32(_pack(_HARDWARE, *astuple(hardware)))


def describe(parameters: Parameters) -> Description:
    hardware, settings = parameters.hardware, parameters.settings
    ramp = ramp_settings(parameters)
    return Description(
        hardware=hardware,
        units_per_volt=parameters.units_per_volt,
        carrier_hz=parameters.carrier_hz,
        low_volts=settings.low * hardware.control_count_volts,
        high_volts=settings.high * hardware.control_count_volts,
        ramp_s=((ramp.peak or control_peak(parameters)) / ramp.rate + 2) * 1.02 / hardware.sample_rate_hz,
        unit=parameters.unit,
        name=parameters.name,
        adc_low_volts=parameters.adc_low * hardware.adc_lsb_volts,
    )


def unpack_description(words: list[int]) -> Description:
    """`words` are a bank's, from its description on. Settings that they do not reach are taken as 0."""
    words = [*words, *[0] * 2 * DESCRIPTION_WORDS]
    packed, scale, carrier, low, high, ramp, unit, name = _DESCRIPTION.unpack_from(pack_words(words))
    rate, drives, adc, dac, adc_span, dac_span, centred = _HARDWARE.unpack(packed)
    hardware = Hardware(rate, drives, _text(adc), _text(dac), adc_span, dac_span, centred)
    (shared,) = struct.unpack("<i", pack_words([words[Setting.CARRIER_STEP_HIGH - DESCRIPTION]]))
    adc_low_volts = (shared >> _ADC_LOW_BIT) * hardware.adc_lsb_volts
    return Description(hardware, scale, carrier, low, high, ramp, _text(unit), _text(name), adc_low_volts)


def _operation(term: Term, last: bool) -> int:
    fields = term._asdict() | {"last": last}
    word = 0
    for name, bits in reversed(OPERATION_FIELDS.items()):
        word = word << bits | fields[name]
    return word


def bank_image(parameters: Parameters) -> list[int]:
    words = [0] * BANK_WORDS
    # The two schedules grow toward each other from the ends, so neither needs a start address.
    for terms, flip in ((parameters.step, 0), (parameters.hold, MAX_TERMS - 1)):
        for position, term in enumerate(terms):
            words[MANTISSAS + (position ^ flip)] = term.mantissa
            words[OPERATIONS + (position ^ flip)] = _operation(term, position == len(terms) - 1)
    words[TABLE:DESCRIPTION] = [
        rise << TABLE_BASE_BITS | base % (1 << TABLE_BASE_BITS) for base, rise in parameters.table
    ]
    hardware, *rest, _ = astuple(describe(parameters))
    words[DESCRIPTION:SETTINGS] = unpack_words(_pack(_DESCRIPTION, _pack(_HARDWARE, *hardware), *rest))
    settings, ramp = parameters.settings, ramp_settings(parameters)
    words[Setting.NOT_LOW] = ~settings.low
    words[Setting.NOT_HIGH] = ~settings.high
    words[Setting.CARRIER_STEP_LOW] = settings.carrier_step
    words[Setting.CARRIER_STEP_HIGH] = parameters.adc_low << _ADC_LOW_BIT | settings.carrier_step >> 32
    words[Setting.USE_CARRIER] = settings.carrier_step != 0
    words[Setting.USE_TABLE] = settings.use_table
    words[Setting.LINE_DELAY] = ramp.peak << UPPER_HALF | settings.line_delay
    words[Setting.RAMP_STEP] = ramp.deficit << UPPER_HALF | ramp.step
    words[Setting.REFERENCE] = settings.reference
    words[Setting.TOLERANCE] = settings.tolerance
    words[Setting.HARDWARE] = hardware_digest(parameters.hardware)
    words[Setting.CHECKSUM] = zlib.crc32(pack_words(words[: Setting.CHECKSUM]))
    return unpack_words(pack_words(words))


def format_id(checksum: int) -> str:
    return f"{checksum:08x}"


def parameters_id(parameters: Parameters) -> str:
    return format_id(bank_image(parameters)[Setting.CHECKSUM])
