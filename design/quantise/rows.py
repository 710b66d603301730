"""A law as rows of a schedule, still in volts."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from coanda.contract.formats import SENSOR_SHIFT, WORD_BITS
from coanda.contract.parameters import Hardware
from coanda.contract.schedule import Port

from ..law import Law, Shaper
from ..linear import Array, System, spectral_radius
from .coordinates import choose_coordinates, worst_gains

WORD_RANGE = 2.0 ** (WORD_BITS - 1)
LINE = "delay line"


class Old(NamedTuple):
    """A word's value from the last sample. A bare name means its new value."""

    name: str


Source = Port | Old | str
Row = tuple[str, list[tuple[Source, float]]]


@dataclass
class Word:
    bound: float  # the most that any input can make it, in volts
    influence: float  # the most that an error of 1 each sample can move the control
    lsb: float | None = None  # given for words whose format the gateware fixes


@dataclass
class Program:
    words: dict[str, Word] = field(default_factory=dict)
    step: list[Row] = field(default_factory=list)
    hold: list[Row] = field(default_factory=list)


def _in_coordinates(law: Law, into: Array, back: Array) -> Law:
    a, b, c, d = law.dynamics
    return replace(law, dynamics=System(into @ a @ back, into @ b, c @ back, d), excess_input=into @ law.excess_input)


def _bounds(law: Law, error: float, offset: float) -> tuple[Array, float]:
    """Bounds on the states and the demand. They hold through saturation, which keeps the control bounded."""
    feedback = law.feedback
    inputs = np.column_stack([feedback.b + law.excess_column * feedback.d, law.excess_column])
    gains = worst_gains(law.saturated, inputs, np.vstack([np.eye(feedback.order), feedback.c]))
    bounds = gains @ [error, offset]
    return bounds[:-1], float(bounds[-1] + abs(feedback.d) * error + offset)


def _state_rows(names: list[str], a: Array, inputs: dict[str, Array]) -> list[Row]:
    return [
        (name, [*zip(map(Old, names), a[i], strict=True), *((source, column[i]) for source, column in inputs.items())])
        for i, name in enumerate(names)
    ]


class _Reference(NamedTuple):
    """How the reference enters the feedback's rows."""

    target: Source
    direct: float  # into this sample's demand
    steady: float  # the whole feed-forward, at rest
    ahead: list[tuple[Source, float]]  # into the next sample's demand
    target_bound: float
    feedforward_bound: float


def _shape_reference(program: Program, shaper: Shaper, law: Law, hardware: Hardware) -> _Reference:
    """The states hold the distance from rest, so that a steady reference passes exactly."""
    span, sensor_lsb = hardware.adc_span_volts, hardware.adc_lsb_volts / (1 << SENSOR_SHIFT)
    a, b, c, direct = shaper.feedforward
    rest = np.linalg.solve(np.eye(len(a)) - a, b)
    change = -(a @ rest)[:, None]
    # The target reaches the control through the integrator, which may sum an error for a long while.
    through_feedback = abs(law.dynamics.d) + 100 * abs(law.integral_gain)
    outputs = np.vstack([c, shaper.target * through_feedback])

    def bounds(into: Array, back: Array) -> Array:
        # As a function of the reference, a state is the plain filter's less its value at rest.
        return span * (worst_gains(a, (a @ b)[:, None], into)[:, 0] + np.abs(into @ a @ rest))

    into, back = choose_coordinates(
        a, change, outputs, lambda i, k: float(np.abs(outputs @ k).sum(axis=0) @ bounds(i, k)) / hardware.dac_span_volts
    )
    names = [f"shaper {i + 1}" for i in range(len(into))]
    influences = worst_gains(a, back, outputs).sum(axis=0)
    feedforward_gain, target_gain = worst_gains(a, b[:, None], np.vstack([c, shaper.target]))[:, 0]
    program.words |= {
        name: Word(*figures) for name, *figures in zip(names, bounds(into, back), influences, strict=True)
    }
    for name, bound in (
        ("change", span),
        ("reference", span),
        (LINE, span * target_gain),
        ("target", span * target_gain),
    ):
        program.words[name] = Word(bound, through_feedback, sensor_lsb)
    program.step += [
        ("change", [(Port.REFERENCE, 1.0), (Old("reference"), -1.0)]),
        ("reference", [(Port.REFERENCE, 1.0)]),
        *_state_rows(names, into @ a @ back, {"change": (into @ change)[:, 0]}),
        (LINE, [(Port.REFERENCE, 1.0), *zip(names, shaper.target @ back, strict=True)]),
    ]
    program.hold += [(name, []) for name in names]
    program.hold += [(name, [(Port.REFERENCE, 1.0)]) for name in ("reference", LINE, "target")]
    return _Reference(
        target=Old("target"),
        direct=direct,
        steady=direct + float(c @ rest),
        ahead=[*zip(names, c @ back, strict=True), (Port.REFERENCE, float(c @ rest)), (Port.LINE, law.dynamics.d)],
        target_bound=span * target_gain,
        feedforward_bound=span * (feedforward_gain + abs(direct)),
    )


def program_of(law: Law, hardware: Hardware) -> Program:
    span, control_lsb = hardware.adc_span_volts, hardware.control_count_volts
    program = Program()
    if law.shaper is None:
        gain = law.feedforward
        reference = _Reference(Port.REFERENCE, gain + law.dynamics.d, gain, [], span, span * abs(gain))
    else:
        reference = _shape_reference(program, law.shaper, law, hardware)
    error_bound = reference.target_bound
    offset = reference.feedforward_bound + 2 * hardware.dac_span_volts  # with the excitation and the control

    def spans(into: Array, back: Array) -> float:
        moved = _in_coordinates(law, into, back)
        return float(np.abs(moved.dynamics.c) @ _bounds(moved, error_bound, offset)[0][:-1]) / hardware.dac_span_volts

    a, b, c, d = law.dynamics
    inputs = np.column_stack([b, law.excess_input])
    # Without anti-windup there is no worst case, and any coordinates serve.
    bounded = spectral_radius(law.saturated) < 1
    law = _in_coordinates(law, *choose_coordinates(a, inputs, c[None], spans if bounded else lambda *_: 0.0))
    a, b, c, d = law.dynamics
    bounds, demand_bound = _bounds(law, error_bound, offset)
    own = spectral_radius(a) < 1
    influences = worst_gains(
        a if own else law.saturated, np.eye(len(a) + (not own)), (c if own else law.feedback.c)[None]
    )[0]

    # Once the demand saturates, larger states would serve nothing.
    most = 4 * WORD_RANGE * control_lsb
    names = [f"state {i + 1}" for i in range(len(a))]
    for name, bound, influence in zip(names, bounds, influences, strict=False):
        program.words[name] = Word(bound if demand_bound < most else min(bound, most * 100 / influence), influence)
    integral_bound = max(min(bounds[-1], most / abs(law.integral_gain)), offset / abs(law.integral_gain))
    program.words |= {
        "integrator": Word(integral_bound, abs(law.integral_gain)),
        "error": Word(error_bound, 0.0, hardware.adc_lsb_volts / (1 << SENSOR_SHIFT)),
        **{name: Word(demand_bound, 1.0, control_lsb) for name in ("demand", "excess", "prepared")},
    }

    delayed_target: list[Row] = [("target", [(Port.LINE, 1.0)])] if law.shaper else []
    # All of the next demand that does not wait for the next sample is prepared, so the output row is short.
    program.step = [
        (
            "demand",
            [(Old("prepared"), 1.0), (Port.REFERENCE, reference.direct), (Port.MEASURED, -d), (Port.EXCITATION, 1.0)],
        ),
        ("error", [(reference.target, 1.0), (Port.MEASURED, -1.0)]),
        *program.step,
        ("excess", [("demand", 1.0), (Port.CONTROL, -1.0)]),
        ("integrator", [(Old("integrator"), 1.0), ("error", 1.0), ("excess", -law.anti_windup)]),
        *_state_rows(names, a, {"error": b, "excess": law.excess_input}),
        *delayed_target,
        ("prepared", [("integrator", law.integral_gain), *zip(names, c, strict=True), *reference.ahead]),
    ]
    program.hold = [
        ("demand", [(Port.HELD, 1.0)]),
        *program.hold,
        *((name, []) for name in names),
        (
            "integrator",
            [(Port.CONTROL, 1 / law.integral_gain), (Port.REFERENCE, -reference.steady / law.integral_gain)],
        ),
        ("prepared", [(Port.CONTROL, 1.0), (Port.REFERENCE, d - reference.direct)]),
    ]
    return program
