"""Gains that follow a meter, as rows and as a bank's gain table; and the scale of an analogue reference."""

import math
from dataclasses import dataclass

import numpy as np

from coanda.contract.formats import CODES, RAIL_BAND
from coanda.contract.second_channel import (
    GAIN_FRACTION,
    PLACE_FRACTION,
    POINTS,
    REFERENCE,
    SLOTS,
    AnalogueScale,
    GainTable,
    Lookup,
)

from ..controller.design import Design
from ..controller.law import Law
from ..lti.system import Array
from ..rig.schema import Rig


@dataclass(frozen=True, eq=False)
class Scheduled:
    """A gain with a value at each point, and the fallback controller's."""

    points: Array
    fallback: float

    def __abs__(self) -> float:
        return float(max(np.abs(self.points).max(), abs(self.fallback)))

    @property
    def largest_rise(self) -> float:
        return float(np.abs(np.diff(self.points)).max())


@dataclass(frozen=True)
class LookedUp:
    """One of the three terms that interpolate such a gain."""

    gain: Scheduled
    lookup: Lookup

    def __abs__(self) -> float:
        return abs(self.gain)


def scheduled_or_fixed(points: Array, fallback: float) -> Scheduled | float:
    """A gain that no point moves needs no slot."""
    return Scheduled(points, fallback) if np.abs(points - fallback).max() > 1e-10 * abs(fallback) else fallback


def gain_table(law: Law, slots: list[list[int]], rig: Rig) -> GainTable | None:
    """`slots` holds each slot's mantissa at every point."""
    if not (schedule := law.schedule):
        return None
    assert rig.second_channel
    first, last = map(rig.second_channel.code, schedule.readings[[0, -1]])
    filled = [*slots, *[[0] * POINTS] * (SLOTS - len(slots))]
    delays = np.column_stack([schedule.delays, schedule.pads]).astype(int) * bool(law.shaper)
    return GainTable(
        first_code=round(first),
        scale=round((POINTS - 1 << PLACE_FRACTION) / (last - first)),
        mantissas=tuple(zip(*filled, strict=True)),
        delays=tuple((delay, pad) for delay, pad in delays.tolist()),
    )


def analogue_scale(design: Design, tolerance: int) -> AnalogueScale | None:
    """The scale of an analogue reference, rounded inward to keep its limits. `tolerance` is in ADC LSB."""
    rig = design.rig
    if not ((channel := rig.second_channel) and channel.role == REFERENCE):
        return None
    (low, high), lsb = _analogue_bounds(design), rig.hardware.adc_lsb_volts * rig.sensor.units_per_volt
    first, last = math.ceil(channel.code(low) - 1e-6), min(math.floor(channel.code(high) + 1e-6), CODES - 1)
    first_reference, gain = math.ceil(channel.reading(first) / lsb - 1e-6), channel.per_lsb / lsb
    gain = min(gain, (high / lsb - first_reference) / (last - first))
    pulled, rest = np.clip([rig.pulled_wire_reading, 0.0], low, high)
    live_zero = bool(abs(pulled - rest) > tolerance * lsb)
    return AnalogueScale(first, last, first_reference, math.floor(gain * (1 << GAIN_FRACTION)), live_zero)


def pulled_reference_hazard(design: Design, scale: AnalogueScale | None) -> str | None:
    """Why a pulled wire would pass for a reference, if so. The board notices one only if 0 V is at the ADC's rail."""
    channel, pulled = design.rig.second_channel, design.rig.pulled_wire_reading
    if not (channel and scale and scale.live_zero and channel.code(pulled) > RAIL_BAND / 2):
        return None
    return (
        f"reference.zero_volts: a pulled wire gives 0 V, which would ask for {pulled:.4g} {channel.unit}, and the "
        "board could not tell it from a signal. Set it to 0, and give the generator the offset instead."
    )


def _analogue_bounds(design: Design) -> tuple[float, float]:
    """With no limits of its own, the reference stays within what the actuator can hold, if the generator gets there."""
    rig, (low, high) = design.rig, design.rig.analogue_bounds
    gains = [case.plant.dc_gain * rig.sensor.units_per_volt for case in design.cases]
    if rig.reference.limits or not all(0 < abs(gain) < math.inf for gain in gains):
        return low, high
    reach = np.outer(gains, design.curve.control_limits)
    least, most = max(low, float(reach.min())), min(high, float(reach.max()))
    return (least, most) if most - least > (high - low) / 1000 else (low, high)
