"""The plants that a meter's reading can stand for: those at nearby flows, or between the nearest cases.

Nothing was measured between two cases, so each number of the plant is assumed to move in a straight line there.
"""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from coanda.contract.errors import InputError
from coanda.contract.formats import CODES, RAIL_BAND
from coanda.contract.second_channel import PLACE_FRACTION, POINTS

from ..controller.law import METER_ERROR
from ..lti.system import Array
from ..plant.cases import Case, cases_with
from ..plant.flow import flow_table, gains_and_delays, spread_over_flows
from ..plant.model import Plant, table_name
from ..rig.plant_table import CaseTable
from ..rig.reader import rig_from
from ..rig.schema import Rig
from ..rig.tables import KeyFault

_LEAST_ERROR = 0.01  # of the range, for readings near zero
_FEWEST_CODES = 512
_NOT_THE_MODEL = {"cases", "at", "response", "response_points", "unstable"}


class MeteredPlants(ABC):
    """A rig's plants, by the true value of what its meter reads."""

    def __init__(self, rig: Rig, cases: list[Case], low: float, high: float, nominal: float) -> None:
        self.rig, self.cases, self.low, self.high, self.nominal = rig, cases, low, high, nominal
        assert rig.second_channel
        self.channel = rig.second_channel

    @abstractmethod
    def within(self, low: float, high: float, nominal: float) -> list[Case]:
        """Cases that cover these true values. The first has the plant at `nominal`, or the nearest to it."""

    @abstractmethod
    def plant(self, value: float) -> Plant:
        """The plant at this value.

        It is extended a little past the range, so that the end gains interpolate rightly.
        """

    def between(self) -> list[Case]:
        """What the fallback controller must hold besides the rig's own cases."""
        return []

    def assumptions(self) -> list[str]:
        """What the user should know of the plants that nobody gave."""
        return []

    def error(self, reading: float) -> float:
        """How far off a meter may be there."""
        return max(METER_ERROR * abs(reading), _LEAST_ERROR * (self.high - self.low))

    def true_values(self, reading: float, slack: float = 0.0) -> tuple[float, float]:
        """The least and the most that this reading, or one within `slack` of it, can stand for."""
        floor = self.error(0.0)
        ends = [
            self.clipped(value)
            for each in (reading - slack, reading + slack)
            for value in (each / (1 + METER_ERROR), each / (1 - METER_ERROR), each - floor, each + floor)
        ]
        return min(ends), max(ends)

    def at(self, reading: float, slack: float = 0.0) -> list[Case]:
        return self.within(*self.true_values(reading, slack), reading)

    def clipped(self, value: float) -> float:
        return float(min(max(value, self.low), self.high))

    @cached_property
    def readings(self) -> Array:
        """The schedule's points. They reach past the range by the meter's error, on a grid that the gateware holds."""
        first = max(math.floor(self.channel.code(self.low - self.error(self.low))), RAIL_BAND)
        last = min(math.ceil(self.channel.code(self.high + self.error(self.high))), CODES - RAIL_BAND)
        if last - first < _FEWEST_CODES:
            raise InputError(
                f"{'flow.meter' if self.rig.meters_the_flow else 'meter'}: {self.low:g} to {self.high:g} "
                f"{self.channel.unit} spans under {100 * _FEWEST_CODES / CODES:.1f} % of the ADC's range, which is "
                "too little to schedule on. Amplify the meter, or widen the range."
            )
        scale = math.ceil((POINTS - 1 << PLACE_FRACTION) / (last - first))
        return np.array([self.channel.reading(first + (point << PLACE_FRACTION) / scale) for point in range(POINTS)])

    def may_be_pulled(self, readings: Array) -> Array:
        """Which readings lie within a point's spacing of what a pulled wire reads.

        The board cannot tell such a reading from a true one, so the schedule has the fallback controller there.
        """
        pulled, spacing = self.rig.pulled_wire_reading, self.readings[1] - self.readings[0]
        doubt = RAIL_BAND / 2 * self.channel.per_lsb
        on_the_schedule = self.readings[0] - doubt < pulled < self.readings[-1] + doubt
        return np.asarray(on_the_schedule & (np.abs(readings - pulled) < spacing + doubt))


class _OverFlow(MeteredPlants):
    def within(self, low: float, high: float, nominal: float) -> list[Case]:
        return [
            replace(
                case,
                nominal=self._variation(case, nominal),
                spread=sorted(spread_over_flows(case.given, flow_table(self.rig), low, high), key=lambda v: v[::-1]),
            )
            for case in self.cases
        ]

    def plant(self, value: float) -> Plant:
        return self.cases[0].given.varied(*self._variation(self.cases[0], value))

    def _variation(self, case: Case, flow_lpm: float) -> tuple[float, float]:
        table = flow_table(self.rig)
        gain, delay = gains_and_delays(case.given, table, np.clip(flow_lpm, table.lpm[0], table.lpm[-1]))
        return float(gain), float(delay)


class _OverCases(MeteredPlants):
    @cached_property
    def _ordered(self) -> list[tuple[float, Case]]:
        pairs = [(self.rig.plant.case(case.name).at or 0.0, case) for case in self.cases]
        return sorted(pairs, key=lambda pair: pair[0])

    def within(self, low: float, high: float, nominal: float) -> list[Case]:
        inside = [case for at, case in self._ordered if low <= at <= high]
        ends = (case for value in (self.clipped(nominal), low, high) for case in self._there(value))
        return list(dict.fromkeys([*ends, *inside]))

    def plant(self, value: float) -> Plant:
        return self._there(value)[0].plant

    def between(self) -> list[Case]:
        halfway = [self._there((low + high) / 2) for (low, _), (high, _) in pairwise(self._ordered)]
        return [cases[0] for cases in halfway if len(cases) == 1]

    def assumptions(self) -> list[str]:
        unlike = [
            f"[{table_name(first.name)}] and [{table_name(second.name)}]"
            for (low, first), (high, second) in pairwise(self._ordered)
            if len(self._there((low + high) / 2)) > 1
        ]
        warning = (
            f"The plant between {', and between '.join(unlike)}, is not known, so the gains there must suit both. That "
            "is slower. Give the cases in one form and order, other than state space, to have it interpolated."
        )
        return [warning] * bool(unlike)

    def _there(self, value: float) -> list[Case]:
        """The case at this value. Where that is not known, both of its neighbours, the nearer first."""
        (low, first), (high, second) = next(
            pair for pair in pairwise(self._ordered) if self.clipped(value) <= pair[1][0]
        )
        if value in (low, high):
            return [first if value == low else second]
        share = (value - low) / (high - low)
        blended = case_between(self.rig, first, second, share)
        nearest = [first, second] if share < 0.5 else [second, first]
        return [blended] if blended else nearest if 0 < share < 1 else nearest[:1]


def metered_plants(rig: Rig, cases: list[Case]) -> MeteredPlants:
    """Raises InputError if the rig does not say how its plant changes with the reading."""
    try:
        return _over_flow(rig, cases) if rig.meters_the_flow else _over_cases(rig, cases)
    except KeyFault as fault:
        raise InputError(f"{fault.key}: {fault}.") from None


def _over_flow(rig: Rig, cases: list[Case]) -> MeteredPlants:
    flow = flow_table(rig)
    for case in cases:
        if rig.plant.case(case.name).at is not None:
            raise KeyFault(
                f"{table_name(case.name)}.at",
                "does not apply, because [flow] says how the plant changes with the reading. Remove one of them",
            )
    if flow.range_lpm[0] == flow.range_lpm[1]:
        raise KeyFault("flow.range_lpm", "is a single flow, so there is nothing to schedule. Widen it")
    if equal := rig.controller.equal_response_lpm:
        if not flow.range_lpm[0] <= equal[0] <= equal[1] <= flow.range_lpm[1]:
            raise KeyFault("controller.equal_response_lpm", "reaches outside flow.range_lpm. Narrow it")
        if not cases[0].given.stable:
            raise KeyFault("controller.equal_response_lpm", "needs a stable plant, whose recovery can be timed")
    return _OverFlow(rig, cases, flow.range_lpm[0], flow.range_lpm[1], flow.design_lpm)


def _over_cases(rig: Rig, cases: list[Case]) -> MeteredPlants:
    if rig.controller.equal_response_lpm:
        raise KeyFault("controller.equal_response_lpm", "needs a [flow] table, with its [flow.meter]. Add them")
    if len(cases) == 1:
        raise KeyFault(
            "controller.schedule",
            "needs to know how the plant changes with the meter's reading. Give [flow] with [flow.meter], or give "
            "[plant] and each of [plant.cases] its reading as `at`",
        )
    values: dict[float, str] = {}
    for case in cases:
        key, at = f"{table_name(case.name)}.at", rig.plant.case(case.name).at
        if at is None:
            raise KeyFault(key, "is missing. A schedule needs what the meter reads with each plant")
        if at in values:
            raise KeyFault(key, f"is the same as {values[at]}. Give each reading one plant")
        values[at] = key
    rig.check_meter_covers(min(values), max(values), "the cases")
    return _OverCases(rig, cases, min(values), max(values), next(iter(values)))


class _Unlike(Exception):
    pass


def case_between(rig: Rig, first: Case, second: Case, share: float) -> Case | None:
    """The case `share` of the way to the second, or None if the two are not written in the same form and order."""
    tables = [rig.plant.case(case.name) for case in (first, second)]
    with suppress(_Unlike, InputError):
        plant = _blend(_model_keys(tables[0]), _model_keys(tables[1]), share)
        plant["unstable"] = any(table.unstable for table in tables)
        blended = rig_from(rig.model_dump(exclude_unset=True) | {"plant": plant})
        return cases_with(blended, None, [None], first.disturbance)[0]
    return None


def _model_keys(table: CaseTable) -> dict[str, Any]:
    if (table.continuous or table).a is not None:  # two state spaces need not share their coordinates
        raise _Unlike
    keys = table.model_dump(exclude=_NOT_THE_MODEL, exclude_unset=True)
    keys["delay_samples"] = table.delay_samples
    if table.continuous:
        keys["continuous"]["delay_s"] = table.continuous.delay_s
    return keys


def _blend(first: Any, second: Any, share: float) -> Any:
    match first, second:
        case dict(), dict() if first.keys() == second.keys():
            return {key: _blend(first[key], second[key], share) for key in first}
        case list(), list() if len(first) == len(second):
            return [_blend(*pair, share) for pair in zip(first, second, strict=True)]
        case int(), int():
            return round(first + share * (second - first))
        case ((int() | float()), (int() | float())):
            return first + share * (second - first)
    raise _Unlike
