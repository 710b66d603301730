"""What fits in a board's clock."""

import math

from coanda.contract.converters import ADCS, DACS
from coanda.contract.errors import InputError
from coanda.contract.microprogram import DRAIN_CLOCKS, MAX_TERMS
from coanda.contract.parameters import Hardware, Parameters
from coanda.contract.registers import LINK_RATE_HZ

from .converters import frame_clocks


def max_terms(hardware: Hardware, clock_hz: float) -> int:
    return min(int(clock_hz / hardware.sample_rate_hz) - DRAIN_CLOCKS, MAX_TERMS)


def mean_bits(hardware: Hardware) -> int:
    """The link carries the means of 2 to this power samples with no gaps."""
    return (math.ceil(hardware.sample_rate_hz / LINK_RATE_HZ) - 1).bit_length()


def highest_drive_rate_hz(hardware: Hardware, clock_hz: float) -> float:
    dac = DACS[hardware.dac]
    return min(clock_hz / frame_clocks(dac, clock_hz), dac.max_rate_hz)


def highest_sample_rate_hz(parameters: Parameters, clock_hz: float) -> float:
    return min(clock_hz / parameters.clocks_per_sample, _converters_rate_hz(parameters.hardware, clock_hz))


def _converters_rate_hz(hardware: Hardware, clock_hz: float) -> float:
    adc = ADCS[hardware.adc]
    return min(clock_hz / frame_clocks(adc, clock_hz), adc.max_rate_hz, highest_drive_rate_hz(hardware, clock_hz))


def check_fits(parameters: Parameters, clock_hz: float, board: str, smaller: str = "") -> None:
    """Raise unless the parameters fit the board's clock. `smaller` is advice on shrinking the controller."""
    hardware = parameters.hardware
    highest = highest_sample_rate_hz(parameters, clock_hz)
    if hardware.sample_rate_hz > highest:
        converters_keep_up = hardware.sample_rate_hz <= _converters_rate_hz(hardware, clock_hz)
        raise InputError(
            f"sample_rate_hz: the controller does not fit the sample period. At {hardware.sample_rate_hz:.10g} Hz, "
            f"the {board} has {int(clock_hz / hardware.sample_rate_hz)} clock cycles for each sample. The controller "
            f"needs {parameters.clocks_per_sample}{'' if converters_keep_up else ', and the converters cannot keep up'}"
            f". Sample at {math.floor(highest)} Hz or less. {smaller * converters_keep_up}".rstrip()
        )
    highest = highest_drive_rate_hz(hardware, clock_hz)
    if hardware.drive_rate_hz > highest:
        raise InputError(
            f"actuator.drive_rate_hz: the {board} can drive the {hardware.dac} at up to {math.floor(highest)} Hz, not "
            f"{hardware.drive_rate_hz:.10g}. Use at most "
            f"{highest // hardware.sample_rate_hz * hardware.sample_rate_hz:.10g}, "
            "the highest multiple of the sample rate, or a faster board."
        )
