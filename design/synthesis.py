"""From a rig to a checked controller, by any of the four methods."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from coanda.contract.errors import CheckError, InputError
from coanda.contract.progress import Progress, no_progress

from .controller import analysis
from .controller.anti_windup import Controller, with_back_calculation, with_no_wrong_way
from .controller.cautions import warnings_of
from .controller.design import Design, judged
from .controller.law import Feedback, Law, Shaper
from .controller.lqg import design_lqg
from .controller.pid import Pid
from .controller.specification import Specification
from .lti.system import System
from .plant.cases import Case, cases_of
from .plant.curve import curve_of
from .plant.model import MEANINGLESS_ROUNDING, ROUNDING_CURE, Plant, gain_key, table_name
from .quantise.quantiser import fits_the_datapath
from .quantise.rows import MOST_STATES
from .rig.controller_table import ControllerTable
from .rig.reader import changed
from .rig.schema import Rig
from .rig.tables import MAX_ORDER
from .rig.writer import plant_keys
from .robust.feasibility import obstacles, robust_advice, to_specification
from .robust.problem import Candidate
from .robust.search import Found
from .robust.shaping import design_shaper
from .schedule.equal_response import equalised
from .schedule.plants import MeteredPlants, metered_plants
from .schedule.points import PointSearch, schedule_of, with_shaper

_SHED_STATES = 4  # from one search to the next, while the datapath cannot hold the controller


def design_controller(
    rig: Rig, *, flow: float | None = None, plant: Any = None, progress: Progress = no_progress
) -> Design:
    """The design that the rig file asks for. Raises InputError if the loop would be unstable.

    With `flow`, in lpm, it is for that flow alone. `plant` is a python-control system to use in place of the rig's.
    """
    if not isinstance(rig, Rig):
        raise InputError(f"rig: must be the result of read_rig, and is of type {type(rig).__name__}.")
    if plant is not None:
        rig = changed(rig, plant=plant_keys(plant, rig))
    curve_of(rig.actuator)  # a fault in the curve is reported before the search
    cases, table = cases_of(rig, flow), rig.controller
    try:
        design = _search_that_fits(rig, cases, flow, progress) if table.searches else given_design(rig, cases, flow)
    except UnsuitedMethod as error:
        advice = "" if table.searches else robust_advice(cases) or " ".join(obstacles(cases))
        raise InputError(f"{error} {advice}".strip()) from None
    return replace(design, warnings=warnings_of(design))


class UnsuitedMethod(InputError):
    """This method cannot hold the plant, and another might."""


def _search_that_fits(rig: Rig, cases: list[Case], flow_lpm: float | None, progress: Progress) -> Design:
    """The best design that the datapath can hold. If it can hold none, the quantiser will say why of the best."""
    table, specification = rig.controller, Specification.of(rig.controller)
    only_pid, metered = table.method == "pid", _plants_to_schedule(rig, cases, flow_lpm) if table.is_scheduled else None
    held = cases + (metered.between() if metered else [])

    def searched(asked: Specification) -> Design:
        found = to_specification(held, asked, only_pid, table.notches if only_pid else None, progress)
        return searched_design(rig, cases, flow_lpm, found, metered, progress)

    best = design = searched(specification)
    with suppress(CheckError):
        while not fits_the_datapath(design):
            if (fewer := design.law.feedback.order - _SHED_STATES) < 1 or only_pid:
                return best
            design = searched(replace(specification, most_states=fewer))
        return design
    return best


def _plants_to_schedule(rig: Rig, cases: list[Case], flow_lpm: float | None) -> MeteredPlants:
    key = f"controller.{rig.controller.schedule_key}"
    if flow_lpm is not None:
        raise InputError(f"--flow: with {key}, the controller follows the flow by itself. Leave one of them out.")
    if any(case.given.dc_gain == 0 for case in cases):
        raise InputError(
            f"{key}: needs an integrator to keep the control steady while the gains move, and a plant with no gain at "
            "0 Hz cannot have one. Remove the key."
        )
    return metered_plants(rig, cases)


def searched_design(
    rig: Rig,
    cases: list[Case],
    flow_lpm: float | None,
    found: Found,
    metered: MeteredPlants | None = None,
    progress: Progress = no_progress,
) -> Design:
    assert found.loop
    if rig.controller.method == "pid":
        assert found.pid
        law = _plain_law(found.pid.feedback(rig.sample_rate_hz), rig, cases)
        return with_no_wrong_way(_finished(rig, cases, flow_lpm, law, found.pid))
    plain = _finished(rig, cases, flow_lpm, Law.of(found.loop.feedback), found.pid)
    if metered:
        plain = _with_a_schedule(plain, found.loop, metered, progress)
    progress("Designing the feed-forward", None)
    for shaper in _shapers(rig, plain.plant, plain.law.dynamics.order):
        law = with_shaper(plain.law, shaper) if metered and shaper else replace(plain.law, shaper=shaper)
        if fits_the_datapath(shaped := replace(plain, controller=law, law=law)):
            return with_no_wrong_way(shaped)
    return with_no_wrong_way(plain)


def _with_a_schedule(fallback: Design, loop: Candidate, metered: MeteredPlants, progress: Progress) -> Design:
    search, equal = PointSearch(metered, loop, fallback.law, progress), fallback.rig.controller.equal_response_lpm
    with np.errstate(all="ignore"):
        points = equalised(search, *equal) if equal else search.run()
    law = replace(fallback.law, schedule=schedule_of(metered, points, loop.speed))
    return judged(fallback.rig, fallback.cases, None, law, law, fallback.pid)


def _shapers(rig: Rig, plant: Plant, feedback_states: int) -> Iterator[Shaper | None]:
    """Feed-forwards from the largest model that there may be room for, down. Each has one state more than its model."""
    most = min(MAX_ORDER, MOST_STATES - feedback_states - 1, rig.controller.max_states or MAX_ORDER)
    for states in range(min(most, max(len(plant.poles), 1)), 0, -2):
        yield design_shaper(plant.reduced(states), rig.actuator.carrier_hz / rig.sample_rate_hz)


def given_design(rig: Rig, cases: list[Case], flow_lpm: float | None) -> Design:
    """The design by a method that needs no search."""
    table = rig.controller
    if table.method == "lqg":
        _check_integrator_suits(rig, cases, "LQG, which always has an integrator")
        return with_no_wrong_way(_finished(rig, cases, flow_lpm, design_lqg(cases[0].plant, table), None))
    pid = None
    if table.method == "pid":
        pid = Pid(table.kp or 0.0, table.ki or 0.0, table.kd or 0.0, table.filter_hz, table.notches or [])
    feedback = pid.feedback(rig.sample_rate_hz) if pid else _custom(table)
    if feedback.integral_gain:
        _check_integrator_suits(rig, cases, "an integrator")
    return with_no_wrong_way(_finished(rig, cases, flow_lpm, _plain_law(feedback, rig, cases), pid))


def _custom(table: ControllerTable) -> Feedback:
    order = len(table.b or [])
    system = System(
        np.reshape(table.a or [], (order, order)), np.array(table.b), np.array(table.c), (table.d or [0])[0]
    )
    if not system.response(np.geomspace(1e-3, 3, 9)).any():
        raise InputError("controller.c, controller.d: the controller's gain is zero. Check its matrices.")
    return Feedback.of(system)


def _plain_law(feedback: Feedback, rig: Rig, cases: list[Case]) -> Law:
    dc_gain = cases[0].plant.dc_gain
    try:
        return Law.of(feedback, (rig.controller.feedforward or 0.0) / dc_gain if dc_gain else 0.0)
    except ValueError:
        raise InputError(
            "controller.a: has an unstable mode that the control does not show, so nothing can hold it. Remove it."
        ) from None


def _check_integrator_suits(rig: Rig, cases: list[Case], controller: str) -> None:
    for case in cases:
        if case.given.dc_gain == 0:
            raise UnsuitedMethod(
                f"{table_name(case.name)}.{gain_key(rig.plant.case(case.name))}: the plant cannot be controlled by "
                f"{controller}: its DC gain is zero, so no steady control holds a reference."
            )


def _finished(rig: Rig, cases: list[Case], flow_lpm: float | None, controller: Controller, pid: Pid | None) -> Design:
    """The design, once the controller is known to hold every case, and has its take-over and its anti-windup."""
    plant, feedback, rate_hz = cases[0].plant, controller.law().feedback, rig.sample_rate_hz
    for case in cases:
        if (radius := analysis.closed_loop_radius(case.plant, feedback)) >= 1:
            raise UnsuitedMethod(_instability(rig.controller, case, radius))
    design = judged(rig, cases, flow_lpm, controller, controller.law(), pid)
    for each in design.figures:
        if each.rounding > MEANINGLESS_ROUNDING:
            raise InputError(
                f"{table_name(each.case.name)}.denominator: double precision cannot hold these coefficients, so "
                f"rounding would decide the loop's margins. {ROUNDING_CURE}"
            )
    # A loop that rejects tones also crosses over beside each tone, which says nothing of its speed.
    for_a_job = rig.controller.searches and not design.specification.is_for_speed_alone
    crossover_hz = design.margins.first_crossover_hz if for_a_job else design.margins.crossover_hz
    crossover = 2 * np.pi * (crossover_hz or 0.0) / rate_hz
    integrates = bool(controller.law().integral_gain)
    controller = replace(controller, fade=_fade(plant.delay_samples, crossover, integrates))
    if integrates:
        controller = with_back_calculation(controller, rig.controller.anti_windup, crossover)
    if isinstance(controller, Law) and for_a_job:
        controller = controller.with_slow_modes_guarded(crossover)
    if isinstance(controller, Law) and not controller.settles_alone:
        controller = controller.with_resonators_damped(analysis.closed_loop_poles(plant, feedback))
    return replace(design, controller=controller, law=controller.law())


def _instability(table: ControllerTable, case: Case, radius: float) -> str:
    pole = f"with a pole at radius {radius:.5f}"
    if table.method != "lqg":
        return (
            f"controller: the loop is unstable on [{table_name(case.name)}], {pole}. Check the controller's sign and "
            "its gains: it acts on the reference less the output, in sensor volts."
        )
    cure = " Slow the controller: raise controller.effort_weight, or lower controller.integral_weight."
    if case.name is None:
        delay = case.plant.exact_delay_samples or case.plant.loop_delay_samples
        cause = f"plant.delay_samples: the loop is unstable once the delay of {delay:g} samples is counted, {pole}."
    else:
        cause = f"{table_name(case.name)}: the loop is unstable on this case, {pole}, since LQG sees [plant] alone."
    return cause + cure if case.plant.stable else cause


def _fade(delay_samples: int, crossover: float, integrates: bool) -> float:
    """The share of a bumpless transfer's lag, or of its offset, that decays in each sample.

    A lag decays as fast as the loop can follow it. An offset disturbs the loop, so it decays ten times slower.
    """
    speed = crossover or 1 / (100 + delay_samples)
    return float(np.clip(speed, 1e-6, 0.1) if integrates else np.clip(speed / 10, 1e-6, 0.01))
