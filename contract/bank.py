"""A parameter bank as the gateware holds it: one flat image of 32-bit words."""

import struct
import zlib
from dataclasses import astuple, dataclass
from enum import IntEnum, IntFlag
from typing import Any

from .converters import ADCS
from .formats import CODES, PHASE_BITS, TABLE_BASE_BITS, TABLE_ENTRIES
from .microprogram import MAX_TERMS, Term
from .parameters import USUAL_SATURATED_S, Hardware, Parameters
from .ramp import ramp_settings
from .second_channel import CELL_BITS, METER, POINTS, REFERENCE, SLOTS, SecondChannel

MANTISSAS = 0
OPERATIONS = MANTISSAS + MAX_TERMS
TABLE = OPERATIONS + MAX_TERMS
DESCRIPTION = TABLE + TABLE_ENTRIES
DESCRIPTION_WORDS = 64
SETTINGS = DESCRIPTION + DESCRIPTION_WORDS
ADDRESS_BITS = 11
UPPER_HALF = 16  # where a word's second setting begins

# An operation's fields, from bit 0 up.
OPERATION_FIELDS = {"source": 7, "target": 5, "exponent": 2, "ends_row": 1, "last": 1}

MAX_UNIT_BYTES = 32
MAX_ADC_LOW_SPANS = 100  # so that it fits the 24 bits above the carrier's step
_ADC_LOW_BIT = PHASE_BITS - 32
_NAME_BYTES = 120
_HARDWARE = struct.Struct("<dI16s16sdd?3x")
_DESCRIPTION = struct.Struct(f"<{_HARDWARE.size}sddddd{MAX_UNIT_BYTES}s{_NAME_BYTES}s")
_SECOND = struct.Struct(f"<dd{MAX_UNIT_BYTES}s")


class Setting(IntEnum):
    """The address of each single number."""

    NOT_LOW = SETTINGS  # the limits are complemented, which spares the comparators their inverters
    NOT_HIGH = SETTINGS + 1
    CARRIER_STEP_LOW = SETTINGS + 2
    CARRIER_STEP_HIGH = SETTINGS + 3  # its upper bits hold the voltage of the ADC's lowest code
    USE_CARRIER = SETTINGS + 4
    USE_TABLE = SETTINGS + 5  # and from bit 1, the longest time at a limit: see `toggled_ticks`
    LINE_DELAY = SETTINGS + 6  # its upper half holds the ramp's peak
    RAMP_STEP = SETTINGS + 7  # its upper half holds the ramp's deficit
    REFERENCE = SETTINGS + 8
    TOLERANCE = SETTINGS + 9  # its upper half holds the bank's Extras
    HARDWARE = SETTINGS + 10  # a digest of the Hardware that the bank is for
    CHECKSUM = SETTINGS + 11  # the CRC-32 of all words before it, which is also the bank's id
    # The rest are in the extension. FIRST_CODE and SCALE serve a gain table, or an analogue reference.
    FIRST_CODE = SETTINGS + 12
    SCALE = SETTINGS + 13
    LAST_CODE = SETTINGS + 14
    FIRST_REFERENCE = SETTINGS + 15


BANK_WORDS = Setting.CHECKSUM + 1

# A bank that uses the second channel goes on past its checksum, which then covers this extension too.
SECOND_DESCRIPTION = Setting.FIRST_REFERENCE + 1
DESCRIBED_WORDS = SECOND_DESCRIPTION + _SECOND.size // 4  # a host reads up to here
DELAYS, DELAY_WORDS = DESCRIPTION + 2 * DESCRIPTION_WORDS, POINTS << CELL_BITS
GAINS = DELAYS + DELAY_WORDS
LAST_CHECKSUM = GAINS + POINTS * SLOTS  # of all words before it, for the loader


class Extras(IntFlag):
    """What a bank's extension holds. A bank without one leaves an older bank's in the memory, so the flags decide."""

    SECOND_CHANNEL = 1
    GAIN_TABLE = 2
    ANALOGUE_REFERENCE = 4
    LIVE_ZERO = 8

    @classmethod
    def of(cls, parameters: Parameters) -> "Extras":
        analogue = parameters.analogue
        parts = (parameters.second, parameters.gain_table, analogue, analogue and analogue.live_zero)
        return cls(sum(flag for flag, part in zip(cls, parts, strict=True) if part))

    @classmethod
    def among(cls, words: list[int]) -> "Extras":
        """The Extras of a bank, from its words from the description on."""
        return cls(words[Setting.TOLERANCE - DESCRIPTION] >> UPPER_HALF)

    @property
    def bit(self) -> int:
        """The flag's bit in the word that holds the tolerance."""
        return UPPER_HALF + self.bit_length() - 1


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
    second: SecondChannel | None = None
    extras: Extras = Extras(0)  # noqa: RUF009

    def sensor_volts(self, code: int) -> float:
        return self.adc_low_volts + code * self.hardware.adc_lsb_volts

    @property
    def second_scale(self) -> SecondChannel:
        """Volts at the ADC's pin, unless the parameters say what the second channel is."""
        return self.second or SecondChannel(METER, "V", 0.0, ADCS[self.hardware.adc].span_volts / CODES)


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


def toggled_ticks(ticks: Any, hardware: Hardware) -> Any:
    """Convert the ticks allowed at a limit to the bank's value, or back. The bank holds 0 for the usual time."""
    return ticks ^ hardware.ticks(USUAL_SATURATED_S)


def describe(parameters: Parameters) -> Description:
    hardware, settings, ramp = parameters.hardware, parameters.settings, ramp_settings(parameters)
    return Description(
        hardware=hardware,
        units_per_volt=parameters.units_per_volt,
        carrier_hz=parameters.carrier_hz,
        low_volts=settings.low * hardware.control_count_volts,
        high_volts=settings.high * hardware.control_count_volts,
        ramp_s=(ramp.samples + 2) * 1.02 / hardware.sample_rate_hz,
        unit=parameters.unit,
        name=parameters.name,
        adc_low_volts=parameters.adc_low * hardware.adc_lsb_volts,
        second=parameters.second,
        extras=Extras.of(parameters),
    )


def unpack_description(words: list[int]) -> Description:
    """`words` are a bank's, from its description on. Settings that they do not reach are taken as 0."""
    words = [*words, *[0] * 2 * DESCRIPTION_WORDS]
    packed, scale, carrier, low, high, ramp, unit, name = _DESCRIPTION.unpack_from(pack_words(words))
    rate, drives, adc, dac, adc_span, dac_span, centred = _HARDWARE.unpack(packed)
    hardware = Hardware(rate, drives, _text(adc), _text(dac), adc_span, dac_span, centred)
    (shared,) = struct.unpack("<i", pack_words([words[Setting.CARRIER_STEP_HIGH - DESCRIPTION]]))
    adc_low_volts = (shared >> _ADC_LOW_BIT) * hardware.adc_lsb_volts
    extras, second = Extras.among(words), None
    if extras:
        lowest, per_lsb, second_unit = _SECOND.unpack_from(pack_words(words[SECOND_DESCRIPTION - DESCRIPTION :]))
        role = REFERENCE if Extras.ANALOGUE_REFERENCE in extras else METER
        second = SecondChannel(role, _text(second_unit), lowest, per_lsb)
    return Description(
        hardware, scale, carrier, low, high, ramp, _text(unit), _text(name), adc_low_volts, second, extras
    )


def _operation(term: Term, last: bool) -> int:
    fields = term._asdict() | {"last": last}
    word = 0
    for name, bits in reversed(OPERATION_FIELDS.items()):
        word = word << bits | fields[name]
    return term.lookup << UPPER_HALF | word


def _extension(parameters: Parameters) -> list[int]:
    if not (second := parameters.second):
        return []
    words = [0] * LAST_CHECKSUM
    words[SECOND_DESCRIPTION:DESCRIBED_WORDS] = unpack_words(_pack(_SECOND, second.lowest, second.per_lsb, second.unit))
    if table := parameters.gain_table:
        words[Setting.FIRST_CODE], words[Setting.SCALE] = table.first_code, table.scale
        words[DELAYS : DELAYS + len(table.delays)] = [pad << 8 | delay for delay, pad in table.delays]
        words[GAINS:] = [mantissa for point in table.mantissas for mantissa in point]
    if analogue := parameters.analogue:
        words[Setting.FIRST_CODE], words[Setting.LAST_CODE] = analogue.first_code, analogue.last_code
        words[Setting.FIRST_REFERENCE], words[Setting.SCALE] = analogue.first_reference, analogue.gain
    return words[BANK_WORDS:]


def bank_image(parameters: Parameters) -> list[int]:
    words = [0] * BANK_WORDS
    # The two microprograms grow toward each other from the ends, so neither needs a start address.
    for terms, flip in ((parameters.step, 0), (parameters.hold, MAX_TERMS - 1)):
        for position, term in enumerate(terms):
            words[MANTISSAS + (position ^ flip)] = term.mantissa
            words[OPERATIONS + (position ^ flip)] = _operation(term, position == len(terms) - 1)
    words[TABLE:DESCRIPTION] = [
        rise << TABLE_BASE_BITS | base % (1 << TABLE_BASE_BITS) for base, rise in parameters.table
    ]
    hardware, *rest, _, _, _ = astuple(describe(parameters))
    words[DESCRIPTION:SETTINGS] = unpack_words(_pack(_DESCRIPTION, _pack(_HARDWARE, *hardware), *rest))
    settings, ramp = parameters.settings, ramp_settings(parameters)
    words[Setting.NOT_LOW] = ~settings.low
    words[Setting.NOT_HIGH] = ~settings.high
    words[Setting.CARRIER_STEP_LOW] = settings.carrier_step
    words[Setting.CARRIER_STEP_HIGH] = parameters.adc_low << _ADC_LOW_BIT | settings.carrier_step >> 32
    words[Setting.USE_CARRIER] = settings.carrier_step != 0
    ticks = parameters.hardware.ticks(settings.max_saturated_s)
    words[Setting.USE_TABLE] = toggled_ticks(ticks, parameters.hardware) << 1 | settings.use_table
    words[Setting.LINE_DELAY] = ramp.peak << UPPER_HALF | settings.line_delay
    words[Setting.RAMP_STEP] = ramp.deficit << UPPER_HALF | ramp.step
    words[Setting.REFERENCE] = settings.reference
    words[Setting.TOLERANCE] = Extras.of(parameters) << UPPER_HALF | settings.tolerance
    words[Setting.HARDWARE] = hardware_digest(parameters.hardware)
    extension = _extension(parameters)
    words[Setting.CHECKSUM] = zlib.crc32(pack_words(words[: Setting.CHECKSUM] + extension))
    if extension:
        words += [*extension, zlib.crc32(pack_words(words + extension))]
    return unpack_words(pack_words(words))


def format_id(checksum: int) -> str:
    return f"{checksum:08x}"


def parameters_id(parameters: Parameters) -> str:
    return format_id(bank_image(parameters)[Setting.CHECKSUM])
