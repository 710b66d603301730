"""One sample's worth of the core's inputs and outputs, as every model and bench passes them."""

from typing import NamedTuple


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
