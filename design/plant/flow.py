"""How the plant changes with flow: its delay goes as 1/flow, and its gain follows the rig's table."""

import numpy as np
from scipy.interpolate import PchipInterpolator

from coanda.contract.errors import InputError

from ..lti.system import Array
from ..rig.schema import FlowTable, Rig
from .model import Plant

NEARBY = 0.05  # a design for one flow holds over this share of it, either way


def flow_table(rig: Rig) -> FlowTable:
    if rig.flow is None:
        raise InputError("--flow: the rig file has no [flow] table. Add one, or leave the option out.")
    return rig.flow


def gains_and_delays(plant: Plant, flow: FlowTable, flows_lpm: Array) -> tuple[Array, Array]:
    """The gain and the delay at each flow, of a plant given at the design flow. Delays are whole samples."""
    gain = PchipInterpolator(flow.lpm, flow.relative_gain)
    delays = plant.fraction + np.rint(plant.exact_delay_samples * flow.design_lpm / flows_lpm - plant.fraction)
    return gain(flows_lpm) / gain(flow.design_lpm), np.maximum(delays, plant.fraction)


def at_flow(plant: Plant, rig: Rig, flow_lpm: float | None) -> Plant:
    if flow_lpm is None:
        return plant
    flow = flow_table(rig)
    if not flow.lpm[0] <= flow_lpm <= flow.lpm[-1]:
        raise InputError(f"--flow: {flow_lpm:g} is outside flow.lpm. Choose from {flow.lpm[0]:g} to {flow.lpm[-1]:g}.")
    return plant.varied(*map(float, gains_and_delays(plant, flow, np.array(flow_lpm))))


def flows_to_bear(rig: Rig, flow_lpm: float | None) -> tuple[float, float]:
    low, high = flow_table(rig).range_lpm
    if flow_lpm is None:
        return low, high
    if not low <= flow_lpm <= high:
        raise InputError(f"--flow: {flow_lpm:g} is outside flow.range_lpm. Choose from {low:g} to {high:g}.")
    return max(low, (1 - NEARBY) * flow_lpm), min(high, (1 + NEARBY) * flow_lpm)


def spread_over_flows(plant: Plant, flow: FlowTable, low_lpm: float, high_lpm: float) -> list[tuple[float, float]]:
    """For each delay, its least and its greatest gain."""
    transit = plant.exact_delay_samples * flow.design_lpm
    edges = transit / (np.arange(int(transit / low_lpm) + 1) + 0.5 + plant.fraction)  # where the whole delay changes
    flows = np.concatenate([np.linspace(low_lpm, high_lpm, 200), flow.lpm, edges * (1 - 1e-9), edges * (1 + 1e-9)])
    gains, delays = gains_and_delays(plant, flow, flows[(low_lpm <= flows) & (flows <= high_lpm)])
    return list({(float(pick(gains[delays == d])), float(d)) for d in set(delays) for pick in (np.min, np.max)})
