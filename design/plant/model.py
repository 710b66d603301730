"""The plant of a rig file: checked, in balanced coordinates, at any gain and delay."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from coanda.contract.errors import InputError

from ..lti.system import Array, Complex, System, balanced, from_polynomials, reduced, rounding_share
from ..rig.plant_table import CaseTable
from ..rig.schema import Rig
from ..rig.tables import MAX_DELAY_SAMPLES, MAX_PLANT_ORDER, KeyFault
from .continuous import continuous_system, sampled

_ON_THE_CIRCLE = 1e-9
_ANGLES = np.geomspace(1e-6, np.pi, 200)
MEANINGLESS_ROUNDING = 0.5
ROUNDING_CURE = "Give the plant in s, in a `continuous` table, or as a, b, c and d; or sample more slowly."


@dataclass(frozen=True, eq=False)
class Plant:
    """Control volts to sensor volts."""

    system: System
    delay_samples: int
    poles: Complex  # as given: a change of coordinates would smear a repeated pole at z = 1
    continuous: System | None = None  # if it was given in s
    fraction: float = 0.0  # of a sample: more delay, which `system` holds

    @cached_property
    def dc_gain(self) -> float:
        """The gain at 0 Hz: infinite for a plant that integrates, and exactly 0 for one that blocks a steady signal."""
        if np.abs(self.poles - 1).min() < _ON_THE_CIRCLE:
            return math.inf
        gain = float(self.system.response(0.0).real)
        return 0.0 if abs(gain) < 1e-7 * np.abs(self.system.response(_ANGLES)).max() else gain

    @property
    def noise_scale(self) -> float:
        """The size of K_DC, or 1 for a plant that has none."""
        return abs(self.dc_gain) if 0 < abs(self.dc_gain) < math.inf else 1.0

    @property
    def stable(self) -> bool:
        return bool(np.abs(self.poles).max() < 1 - _ON_THE_CIRCLE)

    @property
    def exact_delay_samples(self) -> float:
        return self.delay_samples + self.fraction

    @property
    def loop_delay_samples(self) -> int:
        """The sensor is read before the drive that follows from it, so feedthrough waits a sample."""
        return max(self.delay_samples, int(self.system.d != 0))

    def response(self, angles: ArrayLike) -> Complex:
        return self.system.response(angles) * np.exp(-1j * np.asarray(angles) * self.loop_delay_samples)

    def responses(self, angles: Array, delays_samples: list[float]) -> Complex:
        """The frequency responses, with a row for each of several delays."""
        undelayed, rows = {self.fraction: self.system.response(angles)}, {}
        lag, lag_samples, lag_of = (
            np.ones(len(angles), complex),
            0,
            cache(lambda samples: np.exp(-1j * angles * samples)),
        )
        for delay in sorted(set(delays_samples)):
            whole, fraction = _whole_and_fraction(delay) if self.continuous else (round(delay), 0.0)
            if self.continuous and fraction not in undelayed:
                undelayed[fraction] = sampled(self.continuous, fraction).response(angles)
            feeds_through = (self.continuous or self.system).d != 0 and not fraction
            # The delays are evenly spaced, so one exponential takes each to the next.
            whole = max(whole, int(feeds_through))
            lag, lag_samples = lag * lag_of(whole - lag_samples), whole
            rows[delay] = undelayed[fraction] * lag
        return np.array([rows[delay] for delay in delays_samples])

    def without_feedthrough(self) -> tuple[System, int]:
        """The system with its feedthrough as one more state, and the delay that is left, which may be -1."""
        a, b, c, d = self.system
        if not d:
            return self.system, self.delay_samples
        joined = np.block([[a, b[:, None]], [np.zeros(len(b) + 1)]])
        return System(joined, np.eye(len(joined))[-1], np.append(c, d)), self.delay_samples - 1

    def reduced(self, most_states: int) -> "Plant":
        """A model for a method to work with. A design is always judged on the whole plant."""
        if len(self.poles) <= most_states:
            return self
        system = reduced(self.system, most_states)
        # The poles that were kept whole stay as they were given, since a repeated one at z = 1 is easily smeared.
        lasting = self.poles[np.abs(self.poles) >= 1 - _ON_THE_CIRCLE]
        others = sorted(system.poles, key=abs)[: system.order - len(lasting)]
        return Plant(system, self.delay_samples, np.append(lasting, others))

    def varied(self, gain: float, delay_samples: float) -> "Plant":
        """The plant with this gain and delay. A plant in z takes the nearest whole delay."""
        if self.continuous:
            return _from_continuous(self.continuous.scaled(gain), delay_samples)
        return replace(self, system=self.system.scaled(gain), delay_samples=round(delay_samples))


def _whole_and_fraction(delay_samples: float) -> tuple[int, float]:
    whole = math.floor(delay_samples + 1e-6)
    return whole, max(round(delay_samples - whole, 6), 0.0)


def _from_continuous(system: System, delay_samples: float) -> Plant:
    whole, fraction = _whole_and_fraction(delay_samples)
    return Plant(_conditioned(sampled(system, fraction)), whole, np.exp(system.poles), system, fraction)


def _conditioned(given: System) -> System:
    """The system balanced, unless that changes its response, as it can with several poles near z = 1."""
    system = balanced(given)
    before, after = given.response(_ANGLES), system.response(_ANGLES)
    return (
        system if (np.abs(after - before) <= 1e-3 * np.abs(before) + 1e-7 * np.median(np.abs(before))).all() else given
    )


def plant_of(rig: Rig, case: str | None = None) -> Plant:
    """[plant] or one of its cases, at the design flow. Raises InputError if no controller could serve it."""
    table = rig.plant.case(case)
    try:
        with np.errstate(all="ignore"):
            return _checked(table, rig.sample_rate_hz, table_name(case))
    except KeyFault as fault:
        keys = (f"{table_name(case)}.{key}" for key in fault.key.split(", "))
        raise InputError(f"{', '.join(keys)}: {fault}.") from None


def table_name(case: str | None) -> str:
    return "plant" if case is None else f"plant.cases.{case}"


def gain_key(table: CaseTable) -> str:
    return "continuous" if table.continuous else "numerator" if table.a is None else "b, c"


def _checked(table: CaseTable, rate_hz: float, name: str) -> Plant:
    key = "continuous" if table.continuous else "denominator" if table.a is None else "a"
    try:
        plant = _in_s(table, rate_hz) if table.continuous else _in_z(table)
    except KeyFault:
        raise
    except (OverflowError, ValueError):
        raise KeyFault(key, "its numbers overflow. Check their exponents") from None
    if not plant.stable and not table.unstable:
        worst = plant.poles[np.abs(plant.poles).argmax()]
        cause = (
            f"at s = {np.round(np.log(worst) * rate_hz, 6):.4g}. If the rig is stable, check the signs"
            if table.continuous
            else f"at radius {abs(worst):.3f}. If the rig is stable, rounding is the likely cause: write the "
            "coefficients with all their digits"
        )
        raise KeyFault(
            key,
            f"the plant is unstable, with a pole {cause}. If it truly is unstable, or integrates, add "
            f"`unstable = true` to [{name}]",
        )
    refusal = "the plant cannot be controlled: "
    if not plant.system.response(_ANGLES).any():
        raise KeyFault(
            gain_key(table), f"{refusal}the control does not reach the output. Check for coefficients that are all zero"
        )
    if _hides_an_unstable_mode(plant):
        raise KeyFault(
            gain_key(table),
            f"{refusal}an unstable mode is hidden from the input or the output. Remove the pole and zero that cancel, "
            "or move the actuator or the sensor",
        )
    return plant


def _in_s(table: CaseTable, rate_hz: float) -> Plant:
    assert table.continuous
    delay = table.delay_samples + table.continuous.delay_s * rate_hz
    if delay > MAX_DELAY_SAMPLES + 1e-6:
        raise KeyFault(
            "continuous.delay_s", f"makes {delay:.6g} samples, past the limit of {MAX_DELAY_SAMPLES}. Sample slower"
        )
    try:
        return _from_continuous(continuous_system(table.continuous, rate_hz), delay)
    except KeyFault as fault:
        raise KeyFault(f"continuous.{fault.key}", str(fault)) from None


def _in_z(table: CaseTable) -> Plant:
    if table.a is not None:
        given = System(np.array(table.a), np.array(table.b), np.array(table.c), table.d[0])
        return Plant(_conditioned(given), table.delay_samples, given.poles)
    numerator, denominator = (
        list(np.trim_zeros(np.array(side), "b")) or [0.0] for side in (table.numerator, table.denominator)
    )
    if denominator[0] == 0:
        raise KeyFault("denominator", "starts with 0. Write it in rising powers of 1/z, starting with 1")
    # Leading zeros that would raise the order are delay.
    delay_samples = table.delay_samples
    while len(numerator) > max(len(denominator), 2) and numerator[0] == numerator[1] == 0:
        numerator, delay_samples = numerator[1:], delay_samples + 1
    for key, side in (("numerator", numerator), ("denominator", denominator)):
        if len(side) - 1 > MAX_PLANT_ORDER:
            raise KeyFault(key, f"has order {len(side) - 1}, past the limit of {MAX_PLANT_ORDER}. Reduce the model")
    if delay_samples > MAX_DELAY_SAMPLES:
        raise KeyFault("numerator", f"its zeros make a delay past {MAX_DELAY_SAMPLES} samples. Sample slower")
    # A plant that integrates is zero at 0 Hz by intent, so its rounding is judged later, in the loop.
    if not table.unstable and rounding_share(denominator, np.append(0.0, _ANGLES)).max() > MEANINGLESS_ROUNDING:
        raise KeyFault(
            "denominator",
            "has a pole so near z = 1 that double precision cannot hold it, and rounding decides the gain at 0 Hz. "
            f"{ROUNDING_CURE} If the plant integrates, add `unstable = true`",
        )
    given = from_polynomials(numerator, denominator)
    return Plant(_conditioned(given), delay_samples, given.poles)


def _hides_an_unstable_mode(plant: Plant) -> bool:
    """Whether balancing, which leaves out the modes that do nothing, has dropped an unstable one."""
    unstable = plant.poles[np.abs(plant.poles) >= 1 - _ON_THE_CIRCLE]
    kept = plant.system.poles
    return any((np.abs(kept - pole) < 1e-4).sum() < (np.abs(unstable - pole) < 1e-7).sum() for pole in unstable)
