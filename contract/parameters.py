"""A quantised controller: every integer that the gateware needs, and what they mean."""

import math
from dataclasses import dataclass

from .errors import InputError
from .formats import CODES, CONTROL_FRACTION, PHASE_BITS, STALL_BITS
from .microprogram import DRAIN_CLOCKS, Term
from .results import Described
from .second_channel import METER, AnalogueScale, GainTable, SecondChannel

BLOCK_BITS = range(4, 16)
USUAL_SATURATED_S = 5.0
_TICK_S = 0.02


@dataclass(frozen=True)
class Hardware:
    """What is fixed when the gateware is built. Loaded parameters must agree with it."""

    sample_rate_hz: float
    drives_per_sample: int
    adc: str
    dac: str
    adc_span_volts: float
    dac_span_volts: float
    centred: bool  # 0 V of drive is the DAC's mid-scale

    @property
    def drive_rate_hz(self) -> float:
        return self.sample_rate_hz * self.drives_per_sample

    @property
    def adc_lsb_volts(self) -> float:
        return self.adc_span_volts / CODES

    @property
    def dac_lsb_volts(self) -> float:
        return self.dac_span_volts / CODES

    @property
    def control_count_volts(self) -> float:
        return self.dac_lsb_volts / (1 << CONTROL_FRACTION)

    @property
    def tick_bits(self) -> int:
        """A tick is 2 to this power samples, which is about 20 ms. The board takes a mean of the sensor over each."""
        return min(max(round(math.log2(_TICK_S * self.sample_rate_hz)), BLOCK_BITS[0]), BLOCK_BITS[-1])

    @property
    def longest_saturated_s(self) -> float:
        return ((1 << STALL_BITS) - 1 << self.tick_bits) / self.sample_rate_hz

    def ticks(self, seconds: float) -> int:
        return math.ceil(seconds * self.sample_rate_hz / (1 << self.tick_bits) - 1e-6)

    def carrier_step(self, carrier_hz: float) -> int:
        return round(carrier_hz / self.drive_rate_hz * (1 << PHASE_BITS))


@dataclass(frozen=True)
class Settings:
    """The single numbers of a bank."""

    low: int  # the limits, in control counts
    high: int
    carrier_step: int  # phase advance for each drive; 0 for no carrier
    use_table: bool
    line_delay: int
    ramp_step: int  # start and stop move the limits by one more LSB than this, each sample
    reference: int  # what the button starts at, in ADC LSB
    tolerance: int  # the mean error that still counts as tracking, in ADC LSB
    ramp_samples: int = 1  # how long a start or a stop takes
    max_saturated_s: float = USUAL_SATURATED_S  # at a limit with no progress, after which the board stops


@dataclass(frozen=True)
class Parameters(Described):
    name: str
    unit: str
    units_per_volt: float
    hardware: Hardware
    # These three take effect only when built in.
    ceiling: int  # in DAC LSB
    tare: int
    block_bits: int  # status is judged over blocks of 2 to this power samples
    settings: Settings
    step: tuple[Term, ...]  # the control law
    hold: tuple[Term, ...]  # holds the control, and sets the states to take over from it
    table: tuple[tuple[int, int], ...]  # each segment's base and rise
    adc_low: int = 0  # the sensor's voltage at the ADC's lowest code, in ADC LSB. Only hosts use it.
    second: SecondChannel | None = None  # a build has the channel, and the logic for its role, only with this
    gain_table: GainTable | None = None
    analogue: AnalogueScale | None = None
    hazard: str | None = None  # why these parameters must not go to a board, if they must not

    def require_safe(self) -> None:
        if self.hazard:
            raise InputError(self.hazard)

    @property
    def has_meter(self) -> bool:
        return self.second is not None and self.second.role == METER

    @property
    def block_s(self) -> float:
        return (1 << self.block_bits) / self.hardware.sample_rate_hz

    @property
    def clocks_per_sample(self) -> int:
        return max(len(self.step), len(self.hold)) + DRAIN_CLOCKS

    @property
    def carrier_hz(self) -> float:
        return self.settings.carrier_step / (1 << PHASE_BITS) * self.hardware.drive_rate_hz
