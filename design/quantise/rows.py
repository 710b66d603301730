"""A law as rows of a microprogram, still in volts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coanda.contract.formats import SENSOR_SHIFT
from coanda.contract.microprogram import LINE_WORD, Port
from coanda.contract.parameters import Hardware

from ..controller.law import Law, Shaper
from ..lti.system import Array, System, spectral_radius
from .coordinates import choose_coordinates, worst_gains
from .gain_table import scheduled_or_fixed
from .program import LINE, PAD, WORD_RANGE, Conditional, Gain, Old, Program, Row, Source, Terms, Word, rounding_error

_OTHER_WORDS = 9  # that a law with a shaper has, besides its states and the shaper's
MOST_STATES = LINE_WORD + 1 - _OTHER_WORDS  # of the two together, without the integrator
_MOST_WIDENING_BITS = 3  # which leaves a quarter of a DAC LSB


def _in_coordinates(law: Law, into: Array, back: Array) -> Law:
    a, b, c, d = law.dynamics
    return replace(
        law,
        dynamics=System(into @ a @ back, into @ b, c @ back, d),
        excess_input=into @ law.excess_input,
        schedule=law.schedule and replace(law.schedule, outputs=law.schedule.outputs @ back),
    )


def _bounds(law: Law, error: float, offset: float) -> tuple[Array, float]:
    """Bounds on the states and the unsaturated control, at any steady reading."""
    states, unsaturated = _fixed_bounds(law, error, offset)
    for point in law.at_each_point[1:]:
        its_states, its_unsaturated = _fixed_bounds(point, error, offset)
        its_states[-1] = (its_states[-1] * abs(point.integral_gain) + offset) / abs(law.integral_gain)
        states, unsaturated = np.maximum(states, its_states), max(unsaturated, its_unsaturated)
    return states, unsaturated


def _fixed_bounds(law: Law, error: float, offset: float) -> tuple[Array, float]:
    """The bounds for a fixed law. They hold through saturation too, since that keeps the control bounded."""
    feedback = law.feedback
    inputs = np.column_stack([feedback.b + law.excess_column * feedback.d, law.excess_column])
    if law.conditional:  # the error that the integrator leaves out counts as a third input
        inputs = np.column_stack([inputs, np.eye(feedback.order)[-1]])
    gains = worst_gains(law.saturated, inputs, np.vstack([np.eye(feedback.order), feedback.c]))
    bounds = gains @ [error, offset, error][: inputs.shape[1]]
    return bounds[:-1], float(bounds[-1] + abs(feedback.d) * error + offset)


def _state_rows(names: list[str], a: Array, inputs: dict[Source, Array]) -> list[Row]:
    return [
        (name, [*zip(map(Old, names), a[i], strict=True), *((source, column[i]) for source, column in inputs.items())])
        for i, name in enumerate(names)
    ]


def _times_error(gain: float) -> Terms:
    return [(Port.REFERENCE, gain), (Port.MEASURED, -gain)] if gain else []


class _ReferencePath(NamedTuple):
    """How the reference enters the feedback's rows."""

    target: Source
    direct: float  # into this sample's unsaturated control
    steady: float  # the whole feed-forward, at rest
    ahead: Terms  # into the next sample's unsaturated control
    error_bound: float
    feedforward_bound: float
    summed: Terms = []  # noqa: RUF012 - into the integrator


def _shape_reference(program: Program, shaper: Shaper, law: Law, hardware: Hardware) -> _ReferencePath:
    """The reference model's rows. Its states hold their distance from rest, so a steady reference passes exactly."""
    span, sensor_lsb = hardware.adc_span_volts, hardware.adc_lsb_volts / (1 << SENSOR_SHIFT)
    a, b, c, direct = shaper.feedforward
    rest = np.linalg.solve(np.eye(len(a)) - a, b)
    change = -(a @ rest)[:, None]
    # The target reaches the control through the integrator, which may sum an error for a long while.
    through_feedback = abs(law.dynamics.d) + 100 * abs(law.integral_gain)
    most_gain = max(np.abs(law.schedule.feedforward_gains).max(), 1.0) if law.schedule else 1.0
    outputs = np.vstack([c * most_gain, shaper.target * through_feedback])
    given = Port.PADDED if law.schedule else Port.REFERENCE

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
    column = (into @ change)[:, 0]
    inputs: dict[Source, Array] = {given: column, Old("reference"): -column}
    if law.schedule:
        program.words[PAD] = Word(span, through_feedback, sensor_lsb)
        program.step.append((PAD, [(Port.REFERENCE, 1.0)]))
        program.hold.append((PAD, [(Port.REFERENCE, 1.0)]))
    # A word for the change saves a term in each row.
    if law.schedule or len(names) + law.dynamics.order + _OTHER_WORDS <= LINE_WORD:
        program.words["change"], inputs = Word(span, through_feedback, sensor_lsb), {"change": column}
        program.step.append(("change", [(given, 1.0), (Old("reference"), -1.0)]))
    for name, bound in (("reference", span), (LINE, span * target_gain), ("target", span * target_gain)):
        program.words[name] = Word(bound, through_feedback, sensor_lsb)
    program.step += [
        ("reference", [(given, 1.0)]),
        *_state_rows(names, into @ a @ back, inputs),
        (LINE, [(given, 1.0), *zip(names, shaper.target @ back, strict=True)]),
    ]
    program.hold += [(name, []) for name in names]
    program.hold += [(name, [(Port.REFERENCE, 1.0)]) for name in ("reference", LINE)]
    path = _ReferencePath(
        target=Old("target"),
        direct=direct,
        steady=direct + float(c @ rest),
        ahead=[*zip(names, c @ back, strict=True), (Port.REFERENCE, float(c @ rest)), (Port.LINE, law.dynamics.d)],
        error_bound=span * (1 + target_gain),  # the target lags, so it and the sensor can be at opposite ends
        feedforward_bound=span * (feedforward_gain + abs(direct)) * most_gain,
    )
    if not law.schedule:
        return path
    # The feed-forward goes in through the integrator, as its change in each sample.
    name, gains = "feed-forward change", law.schedule.feedforward_gains / law.integral_gain
    program.words[name] = Word(2 * path.feedforward_bound, most_gain)
    falls = zip(map(Old, names), c @ (a - np.eye(len(a))) @ back, strict=True)
    program.step.append((name, [*falls, ("change", float(c @ b))]))
    summed: Terms = [(name, scheduled_or_fixed(gains, 1 / law.integral_gain))]
    return path._replace(steady=0.0, ahead=[(Port.LINE, law.dynamics.d)], summed=summed)


class _Memory(NamedTuple):
    """The word that carries the control through a take-over: the integrator, or else an offset that fades."""

    name: str
    word: Word
    weight: float  # in the unsaturated control
    step: Terms
    hold: Terms
    states_at_rest: Array  # for each volt of error


def _integrator(law: Law, reference: _ReferencePath, bound: float) -> _Memory:
    gain = law.integral_gain
    of_error = scheduled_or_fixed(law.schedule.integral_gains / gain, 1.0) if law.schedule else 1.0
    error: Terms = [("error", of_error)]
    sign = 1.0
    if (
        law.conditional
    ):  # the word then rises with the unsaturated control, so that a term's sign says which limit it pushes on
        sign = float(np.sign(gain))
        error = [(Conditional("error"), sign)]
    return _Memory(
        name="integrator",
        word=Word(bound, abs(gain)),
        weight=sign * gain,
        step=[(Old("integrator"), 1.0), *error, ("excess", -sign * law.anti_windup), *reference.summed],
        hold=[(Port.CONTROL, sign / gain), (Port.REFERENCE, -sign * reference.steady / gain)],
        states_at_rest=np.zeros(law.dynamics.order),
    )


def _fading_offset(law: Law, reference: _ReferencePath, offset: float) -> _Memory:
    """The memory of a loop with no integrator. It rests with an error, so the states start where that holds them."""
    a, b, c, d = law.dynamics
    # Modes that are slower than the fade have no rest worth starting from, and stay near zero.
    leak = np.vstack([np.eye(len(a)) - a, law.fade / 100 * np.eye(len(a))])
    rest = np.linalg.lstsq(leak, np.append(b, np.zeros(len(a))))[0].astype(float)
    steady_gain = float(c @ rest + d)
    return _Memory(
        name="offset",
        word=Word(offset + abs(steady_gain) * reference.error_bound, 1.0),
        weight=1.0,
        step=[(Old("offset"), 1 - law.fade)],
        hold=[(Port.CONTROL, 1.0), (Port.REFERENCE, -reference.steady - steady_gain), (Port.MEASURED, steady_gain)],
        states_at_rest=rest,
    )


class _Lag(NamedTuple):
    """What the target lags by after a take-over, so that the error starts from zero and nothing kicks the control."""

    step: list[Row]
    hold: list[Row]
    in_error: Terms
    in_target: Terms
    in_prepared: Terms


def _lag(program: Program, law: Law, hardware: Hardware) -> _Lag:
    if not law.integral_gain:  # such a loop rests with an error, and its offset allows for that
        return _Lag([], [("target", [(Port.REFERENCE, 1.0)])] if law.shaper else [], [], [], [])
    program.words["lag"] = Word(2 * hardware.adc_span_volts, 0.0, hardware.adc_lsb_volts / (1 << SENSOR_SHIFT))
    step: list[Row] = [("lag", [(Old("lag"), 1 - law.fade)])]
    hold: list[Row] = [("lag", _times_error(1.0))]
    in_prepared: Terms = [("lag", -law.dynamics.d)]
    if law.shaper:
        return _Lag(step, [*hold, ("target", [(Port.MEASURED, 1.0)])], [], [("lag", -1.0)], in_prepared)
    return _Lag(step, hold, [(Old("lag"), -1.0)], [], in_prepared)


def _suited_to_fixed_point(law: Law, error_bound: float, offset: float, hardware: Hardware) -> Law:
    def spans(into: Array, back: Array) -> float:
        moved = _in_coordinates(law, into, back)
        bounds = _bounds(moved, error_bound, offset)[0][: len(into)]
        return float((np.abs(_outputs(moved)) @ bounds).max()) / hardware.dac_span_volts

    a, b, _, _ = law.dynamics
    if not len(a):
        return law
    inputs = np.column_stack([b, law.excess_input])
    # Without anti-windup there is no worst case, and any coordinates serve.
    bounded = spectral_radius(law.saturated) < 1
    return _in_coordinates(law, *choose_coordinates(a, inputs, _outputs(law), spans if bounded else lambda *_: 0.0))


def _outputs(law: Law) -> Array:
    """A row for the law's own c, and one for that of each point of any schedule."""
    return np.array([each.dynamics.c for each in law.at_each_point])


def _output_gains(law: Law) -> list[Gain]:
    own, *points = _outputs(law)
    return list(map(scheduled_or_fixed, np.transpose(points), own)) if points else list(own)


def _influences(law: Law) -> Array:
    def influences(point: Law) -> Array:
        a, c = (point.dynamics.a, point.dynamics.c) if law.settles_alone else (point.saturated, point.feedback.c)
        return worst_gains(a, np.eye(len(a)), c[None])[0]

    return np.max([influences(point) for point in law.at_each_point], axis=0)


def _split_for_the_output_row(gains: dict[Port, float], hardware: Hardware) -> tuple[Terms, Terms]:
    """The output row's terms, and what rounding takes from a high gain, which is added a sample later."""
    scale = hardware.adc_lsb_volts / (1 << SENSOR_SHIFT) / hardware.control_count_volts
    errors = {port: rounding_error(gain * scale) / scale for port, gain in gains.items()}
    noticeable = 0.1 * hardware.dac_lsb_volts / hardware.adc_span_volts
    late: Terms = [(port, error) for port, error in errors.items() if abs(error) > noticeable]
    return [(port, gain - errors[port]) for port, gain in gains.items()], late


def program_of(law: Law, hardware: Hardware) -> Program:
    span, control_lsb = hardware.adc_span_volts, hardware.control_count_volts
    program = Program()
    if law.shaper is None:
        gain = law.feedforward
        reference = _ReferencePath(Port.REFERENCE, gain + law.dynamics.d, gain, [], span, span * abs(gain))
    else:
        reference = _shape_reference(program, law.shaper, law, hardware)
    error_bound = reference.error_bound
    offset = reference.feedforward_bound + 2 * hardware.dac_span_volts  # with the excitation and the control
    law = _suited_to_fixed_point(law, error_bound, offset, hardware)
    a, b, _, d = law.dynamics
    bounds, unsaturated_bound = _bounds(law, error_bound, offset)

    # A high gain can take the unsaturated control out of range. The words that lead to it are then made coarser.
    needed = np.ceil(np.log2(min(unsaturated_bound, 1e300) / (WORD_RANGE * control_lsb)))
    wide_lsb = control_lsb * 2.0 ** np.clip(needed if np.isfinite(unsaturated_bound) else 0, 0, _MOST_WIDENING_BITS)
    most = 4 * WORD_RANGE * wide_lsb  # once the unsaturated control saturates, larger states would serve nothing
    if gain := abs(law.integral_gain):
        memory = _integrator(law, reference, max(min(bounds[-1], most / gain), offset / gain))
    else:
        memory = _fading_offset(law, reference, offset)
    names = [f"state {i + 1}" for i in range(len(a))]
    for name, bound, influence in zip(names, bounds, _influences(law), strict=False):
        program.words[name] = Word(bound if unsaturated_bound < most else min(bound, most * 100 / influence), influence)
    program.words |= {
        memory.name: memory.word,
        "error": Word(error_bound, 0.0, hardware.adc_lsb_volts / (1 << SENSOR_SHIFT)),
        # The limiter does not mind if this word saturates, so long as the excess is not computed from it.
        "unsaturated": Word(
            unsaturated_bound if wide_lsb == control_lsb else hardware.dac_span_volts, 1.0, control_lsb
        ),
        # The integrator sums the excess, so within the limits that must match the unsaturated control to the last bit.
        "excess": Word(unsaturated_bound, 1.0 if wide_lsb == control_lsb else 1e6, wide_lsb),
        "prepared": Word(unsaturated_bound, 1.0, wide_lsb),
    }

    # All of the next control that is known already is summed now, so that the output row is short.
    at_once, late = _split_for_the_output_row({Port.REFERENCE: reference.direct, Port.MEASURED: -d}, hardware)
    unsaturated: Terms = [(Old("prepared"), 1.0), *at_once, (Port.EXCITATION, 1.0)]
    lag = _lag(program, law, hardware)
    delayed_target: list[Row] = [("target", [(Port.LINE, 1.0), *lag.in_target])] if law.shaper else []
    ahead = [*reference.ahead, *lag.in_prepared, *late]
    program.step = [
        ("unsaturated", unsaturated),
        ("error", [(reference.target, 1.0), (Port.MEASURED, -1.0), *lag.in_error]),
        *lag.step,
        *program.step,
        ("excess", [*([("unsaturated", 1.0)] if wide_lsb == control_lsb else unsaturated), (Port.CONTROL, -1.0)]),
        (memory.name, memory.step),
        *_state_rows(names, a, {"error": b, "excess": law.excess_input}),
        *delayed_target,
        ("prepared", [(memory.name, memory.weight), *zip(names, _output_gains(law), strict=True), *ahead]),
    ]
    program.hold = [
        ("unsaturated", [(Port.HELD, 1.0)]),
        *lag.hold,
        *program.hold,
        *((name, _times_error(rest)) for name, rest in zip(names, memory.states_at_rest, strict=True)),
        (memory.name, memory.hold),
        ("prepared", [(Port.CONTROL, 1.0), (Port.REFERENCE, -reference.direct), (Port.MEASURED, d), *late]),
    ]
    program.interpolate()
    return program
