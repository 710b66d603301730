"""The plant of a rig file: checked, in balanced coordinates, at any flow."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from coanda.contract.errors import InputError

from .linear import Complex, System, balanced, from_polynomials, spectral_radius
from .rig import MAX_DELAY_SAMPLES, MAX_ORDER, PlantTable, Rig

_ON_THE_CIRCLE = 1e-9


@dataclass(frozen=True)
class Plant:
    """Control volts to sensor volts."""

    system: System
    delay_samples: int

    @property
    def dc_gain(self) -> float:
        """Infinite for a plant that integrates."""
        if np.abs(self.system.poles - 1).min() < _ON_THE_CIRCLE:
            return math.inf
        return float(self.system.response(0.0).real)

    @property
    def stable(self) -> bool:
        return spectral_radius(self.system.a) < 1 - _ON_THE_CIRCLE

    @property
    def loop_delay_samples(self) -> int:
        """The sensor is read before the drive that follows from it, so feedthrough waits a sample."""
        return max(self.delay_samples, int(self.system.d != 0))

    def response(self, angles: ArrayLike) -> Complex:
        return self.system.response(angles) * np.exp(-1j * np.asarray(angles) * self.delay_samples)

    def without_feedthrough(self) -> tuple[System, int]:
        """Feedthrough becomes one more state, which takes a sample of the delay. That may leave -1."""
        a, b, c, d = self.system
        if not d:
            return self.system, self.delay_samples
        joined = np.block([[a, b[:, None]], [np.zeros(len(b) + 1)]])
        return System(joined, np.eye(len(joined))[-1], np.append(c, d)), self.delay_samples - 1

    def varied(self, gain: float, delay_samples: float) -> "Plant":
        return Plant(self.system.scaled(gain), round(delay_samples))


def plant_of(rig: Rig) -> Plant:
    """The plant at the design flow. Raises InputError if no controller could serve it."""
    table = rig.plant
    key = "plant.denominator" if table.a is None else "plant.a"
    with np.errstate(all="ignore"):
        try:
            given, delay_samples = _as_given(table)
            radius = spectral_radius(given.a)
        except (OverflowError, ValueError):
            raise InputError(f"{key}: its numbers overflow. Check their exponents.") from None
    if radius >= 1 - _ON_THE_CIRCLE and not table.unstable:
        raise InputError(
            f"{key}: the plant is unstable, with a pole at radius {radius:.3f}. If the rig is stable, rounding "
            "is the likely cause: write the coefficients with all their digits. If it truly is unstable, or "
            "integrates, add `unstable = true` to [plant]."
        )
    plant = Plant(balanced(given), delay_samples)
    _check_controllable(given, plant, "plant.numerator" if table.a is None else "plant.b, plant.c")
    return plant


def _as_given(table: PlantTable) -> tuple[System, int]:
    if table.a is not None:
        return System(np.array(table.a), np.array(table.b), np.array(table.c), table.d[0]), table.delay_samples
    numerator, denominator = (
        list(np.trim_zeros(np.array(side), "b")) or [0.0] for side in (table.numerator, table.denominator)
    )
    if denominator[0] == 0:
        raise InputError("plant.denominator: starts with 0. Write it in rising powers of 1/z, starting with 1.")
    # Leading zeros that would raise the order are delay.
    delay_samples = table.delay_samples
    while len(numerator) > max(len(denominator), 2) and numerator[0] == numerator[1] == 0:
        numerator, delay_samples = numerator[1:], delay_samples + 1
    for key, side in (("numerator", numerator), ("denominator", denominator)):
        if len(side) - 1 > MAX_ORDER:
            raise InputError(
                f"plant.{key}: has order {len(side) - 1}, past the limit of {MAX_ORDER}. Reduce the model."
            )
    if delay_samples > MAX_DELAY_SAMPLES:
        raise InputError(f"plant.numerator: its zeros make a delay past {MAX_DELAY_SAMPLES} samples. Sample slower.")
    return from_polynomials(numerator, denominator), delay_samples


def _check_controllable(given: System, plant: Plant, key: str) -> None:
    def refuse(cause: str, cure: str) -> InputError:
        return InputError(f"{key}: the plant cannot be controlled: {cause}. {cure}.")

    peak = np.abs(plant.system.response(np.geomspace(1e-6, np.pi, 200))).max()
    if peak == 0:
        raise refuse("the control does not reach the output", "Check for coefficients that are all zero")
    if abs(plant.dc_gain) < 1e-7 * peak:
        raise refuse(
            "it has a zero at z = 1, so its DC gain is zero and no steady control holds a reference",
            "Measure with a DC-coupled sensor, or correct the model",
        )
    lost = _unsettling(given) - _unsettling(plant.system)
    if lost > 0:
        raise refuse(
            "an unstable mode is hidden from the input or the output",
            "Remove the pole and zero that cancel, or move the actuator or the sensor",
        )


def _unsettling(system: System) -> int:
    return int((np.abs(system.poles) >= 1 - 1e-7).sum())


def at_flow(plant: Plant, rig: Rig, flow_lpm: float | None) -> Plant:
    """Delay goes as 1/flow, and gain follows the rig's table."""
    if flow_lpm is None:
        return plant
    flow = rig.flow
    if flow is None:
        raise InputError("--flow: the rig file has no [flow] table. Add one, or leave the option out.")
    if not flow.lpm[0] <= flow_lpm <= flow.lpm[-1]:
        raise InputError(f"--flow: {flow_lpm:g} is outside flow.lpm. Choose from {flow.lpm[0]:g} to {flow.lpm[-1]:g}.")
    gain = PchipInterpolator(flow.lpm, flow.relative_gain)
    return plant.varied(float(gain(flow_lpm) / gain(flow.design_lpm)), plant.delay_samples * flow.design_lpm / flow_lpm)


def spread(plant: Plant, rig: Rig) -> list[tuple[float, int]]:
    """The gains and delays that the loop must bear: for each delay, its least and greatest gain."""
    flow = rig.flow
    if flow is None:
        gain, reach = rig.controller.gain_spread, round(rig.controller.delay_spread * plant.delay_samples)
        delays = np.unique(np.linspace(-reach, reach, 21).round().astype(int)) + plant.delay_samples
        return sorted({(1 + side * gain, int(delay)) for side in (-1, 0, 1) for delay in delays})
    low, high = flow.range_lpm
    transit = plant.delay_samples * flow.design_lpm
    edges = transit / (np.arange(int(transit / low) + 1) + 0.5)  # where the rounded delay changes
    flows = np.concatenate([np.linspace(low, high, 200), flow.lpm, edges * (1 - 1e-9), edges * (1 + 1e-9)])
    flows = flows[(low <= flows) & (flows <= high)]
    gain = PchipInterpolator(flow.lpm, flow.relative_gain)
    gains, delays = gain(flows) / gain(flow.design_lpm), np.rint(transit / flows).astype(int)
    return sorted(
        {(float(pick(gains[delays == delay])), int(delay)) for delay in set(delays) for pick in (np.min, np.max)}
    )
