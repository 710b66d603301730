"""What goes on around the twin: a flow that moves, and the signal on the ADC's second channel."""

import math
from dataclasses import dataclass, field

import numpy as np

from coanda.contract.converters import ADCS
from coanda.contract.errors import InputError
from coanda.contract.formats import CODES
from coanda.contract.second_channel import REFERENCE
from coanda.design.lti.system import Array
from coanda.design.plant.flow import flow_table, gains_and_delays
from coanda.design.plant.model import Plant
from coanda.design.rig.schema import Rig

_KNOTS_A_LEG = 1000


@dataclass(frozen=True)
class Surroundings:
    """Times count from the twin's first sample."""

    flows_lpm: tuple[float, ...] = ()  # two or more: the flow goes through them in even stages, and stays at the last
    over_s: float = 0.0
    meter_pulled_s: float = math.inf  # when the meter's wire comes out
    generator_volts: tuple[float, float] | None = None  # a sine's trough and crest, for an analogue reference
    generator_hz: float = 0.0


@dataclass(frozen=True)
class FlowDrift:
    """The plant's gain and its added delay, at evenly spaced knots. They stay at the last."""

    knot_samples: float = 1.0
    gains: Array = field(default_factory=lambda: np.ones(1))
    delays_samples: Array = field(default_factory=lambda: np.zeros(1))


@dataclass(frozen=True)
class SecondSignal:
    """In ADC LSB, before rounding. `levels` are at the drift's knots, and a sine is added to them."""

    levels: Array = field(default_factory=lambda: np.zeros(1))
    amplitude: float = 0.0
    turns: float = 0.0  # in each sample
    following: float = 1.0  # the share of its lag that the meter makes up in each sample
    noise: float = 0.0
    pulled_sample: float = math.inf
    pulled_level: float = 0.0  # what 0 V reads as


def at_knots(values: Array, place: float) -> float:
    """The value between two knots."""
    knot = int(place)
    if knot >= len(values) - 1:
        return values.item(-1)
    return values.item(knot) + (place - knot) * (values.item(knot + 1) - values.item(knot))


def _flows_at_knots(surroundings: Surroundings) -> Array:
    legs = len(surroundings.flows_lpm) - 1
    return np.interp(np.linspace(0, legs, legs * _KNOTS_A_LEG + 1), np.arange(legs + 1), surroundings.flows_lpm)


def drift_of(rig: Rig, plant: Plant, surroundings: Surroundings) -> FlowDrift:
    """`plant` is as the rig file gives it. The drift is counted from the highest of the flows, whose delay is least."""
    flows = _flows_at_knots(surroundings)
    gains, delays = gains_and_delays(plant, flow_table(rig), flows)
    knot_samples = surroundings.over_s * rig.sample_rate_hz / (len(flows) - 1)
    return FlowDrift(knot_samples, gains / gains[flows.argmax()], delays - delays.min())


def metered_value(rig: Rig, flow_lpm: float | None, case: str | None) -> float:
    """The true value of what the rig's meter measures."""
    if rig.flow and rig.flow.meter:
        return rig.flow.design_lpm if flow_lpm is None else flow_lpm
    return rig.plant.case(case).at or 0.0


def second_signal(
    rig: Rig, flow_lpm: float | None, case: str | None, ideal: bool, surroundings: Surroundings
) -> SecondSignal | None:
    channel, meter, rate_hz = rig.second_channel, rig.any_meter, rig.sample_rate_hz
    if surroundings.meter_pulled_s < math.inf and not meter:
        raise InputError("--pull-meter: the rig file has no meter. Add [flow.meter] or [meter], or leave this out.")
    if surroundings.generator_volts and not (channel and channel.role == REFERENCE):
        raise InputError('--generator: needs source = "analogue" under [reference] in the rig file.')
    if not channel:
        return None
    low, high = (meter or rig.reference).range_volts or (0.0, ADCS[rig.converters.adc].span_volts)
    lsb_volts = (high - low) / CODES
    if not meter:
        trough, crest = ((volts - low) / lsb_volts for volts in surroundings.generator_volts or (0.0, 0.0))
        return SecondSignal(np.array([(trough + crest) / 2]), (crest - trough) / 2, surroundings.generator_hz / rate_hz)
    moves = rig.meters_the_flow and surroundings.flows_lpm
    values = _flows_at_knots(surroundings) if moves else np.array([metered_value(rig, flow_lpm, case)])
    return SecondSignal(
        levels=(values * (1 + rig.twin.meter_error) - channel.lowest) / channel.per_lsb,
        following=-math.expm1(-1 / (meter.lag_s * rate_hz)) if meter.lag_s else 1.0,
        noise=0.0 if ideal else rig.twin.meter_noise_rms / channel.per_lsb,
        pulled_sample=surroundings.meter_pulled_s * rate_hz,
        pulled_level=-low / lsb_volts,
    )
