"""Choosing a law's anti-windup.

Back-calculation that is faster than the loop recovers best from a long time at a limit. But a derivative answers a
step with a brief kick, far past the limit. Fast back-calculation takes that kick out of the integrator, so the control
swings to the other limit as the kick dies away. Steps that saturate are therefore tried on the plant's model. If one
goes the wrong way, other forms are tried: slower back-calculation, conditional integration, and conditioning.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from coanda.contract.errors import InputError

from ..lti.system import Array, spectral_radius
from ..lti.time_response import BAND
from .design import Design
from .law import Law
from .lqg import Lqg

Controller = TypeVar("Controller", Lqg, Law)

_WRONG_WAY = 0.005  # of a step, beyond the linear loop's own inverse response
_MOST_SAMPLES = 20_000
_STEPS = ((0.0, 0.3), (0.0, 0.9), (0.85, 0.95), (0.9, 0.3), (0.15, 0.05))  # from and to, as shares of the reach
_OUT_OF_REACH = {1.32: 100.0, 2.5: 10.0}  # references, as shares of the reach, and the price of a slower recovery
# The share of the excess that is taken off the error that the states see.
_CONDITIONING = (0.0, -1.0, 0.5, 0.75, 0.9, 0.97, 1.0)
_RUNAWAY = 1e6


def with_back_calculation(controller: Controller, asked: float | None, crossover: float) -> Controller:
    """The controller with back-calculation: a few times faster than the loop moves, if that is well damped."""

    def decay(gain: float) -> float:
        return 1 - spectral_radius(controller.with_anti_windup(gain).law().saturated)

    if asked is not None:
        gain = max((asked, -asked), key=decay)
        if asked and decay(gain) < -1e-12:
            raise InputError(
                f"controller.anti_windup: {asked:g} makes the controller unstable while it saturates. "
                "Lower it, or remove it and the design will choose."
            )
    else:
        fastest = min(max(4 * crossover, 1e-6), 0.5) / controller.law().integral_gain
        gains = [sign * fastest / 2**halvings for halvings in range(24) for sign in (1, -1)]
        decays = [decay(gain) for gain in gains]
        gain = next(g for g, d in zip(gains, decays, strict=True) if d >= min(0.7 * max(decays), max(decays)))
    return controller.with_anti_windup(gain)


def with_no_wrong_way(design: Design) -> Design:
    """The design itself, if no saturating step goes the wrong way. Otherwise, with the best other anti-windup.

    The best goes the right way, recovers no more slowly from saturation, and has the least error and overshoot.
    """
    if design.rig.controller.anti_windup is not None or not 0 < abs(design.working_point) < math.inf:
        return design
    steps, crossover = _saturating_steps(design), 2 * np.pi * (design.margins.first_crossover_hz or 0.0)
    samples = 2 * design.plant.delay_samples + 30 * design.rig.sample_rate_hz / max(crossover, 1e-9)
    if not _wrong_way(_respond(design, [design.law], steps, samples), steps).any():
        return design

    samples = min(max(samples, design.settling_samples()), _MOST_SAMPLES)
    controllers = [design.controller, *_other_forms(design, samples)]
    laws = [controller.law() for controller in controllers]
    outputs = _respond(design, laws, steps, samples)
    errors = outputs / steps.references[-1] - 1
    areas, overshoots = np.abs(errors).sum(axis=0), errors.max(axis=0).clip(0, 1)
    cost = 1e4 * _wrong_way(outputs, steps) + (np.log(areas) + overshoots).mean(axis=1)
    if design.plant.stable:
        recoveries = _recovery_samples(design, laws, samples)
        cost += np.log(np.maximum(recoveries / recoveries[0], 1)) @ list(_OUT_OF_REACH.values())
    best = int(cost.argmin())
    return replace(design, controller=controllers[best], law=laws[best])


def inverse_response(design: Design, samples: int) -> float:
    """How far a step goes the wrong way with no limits, as a share of itself."""
    unlimited = _Steps(np.ones((1, 1)), np.array([-np.inf]), np.array([np.inf]))
    return float(max(-_respond(design, [design.law], unlimited, samples).min(), 0))


class _Steps(NamedTuple):
    """A column for each run, counted from the level at which it rests at first. They are in volts."""

    references: Array  # a row for each stage of the runs
    low: Array
    high: Array


def _reach(design: Design) -> Array:
    """The outputs that the two limits can hold, as far as the sensor shows them."""
    plant, scale = design.plant, design.rig.sensor.units_per_volt
    if spectral_radius(plant.system.a) > 1 + 1e-9:  # an unstable plant is lost long before it gets there
        return np.array([-4.0, 4.0]) * design.working_point / scale
    shown = np.array(design.rig.sensor_range) / scale
    return np.clip(np.array(design.curve.control_limits) * plant.dc_gain, *shown) if plant.stable else shown


def _saturating_steps(design: Design) -> _Steps:
    """Steps towards each limit and away from it. The first has no limits, and shows the loop's own inverse response."""
    reach, (low, high) = _reach(design), design.curve.control_limits
    middle = np.clip(0.0, *sorted(reach))
    first, last = middle + np.outer(np.transpose(_STEPS), reach[reach != middle] - middle).reshape(2, -1)
    resting = first / design.plant.dc_gain
    sizes, below, above = np.append(1.0, last - first), low - resting, high - resting
    return _Steps(sizes[None], np.append(-np.inf, below), np.append(np.inf, above))


def _wrong_way(outputs: Array, steps: _Steps) -> Array:
    """For each law, how much further than the linear loop its steps go the wrong way, as shares of themselves."""
    furthest = np.clip(-(outputs / steps.references[-1]).min(axis=0), 0, 10)
    return np.maximum(furthest - furthest[:, :1] - _WRONG_WAY, 0).sum(axis=1)


def _recovery_samples(design: Design, laws: Sequence[Law], samples: float) -> Array:
    """For each law, the times to the design's reference, after saturating at references that are out of reach."""
    rig, scale = design.rig, design.rig.sensor.units_per_volt
    far = np.clip(np.array(list(_OUT_OF_REACH)) * design.largest_output, *rig.sensor_range) / scale
    back = np.full_like(far, (design.reference or design.working_point) / scale)
    low, high = (np.full_like(far, limit) for limit in design.curve.control_limits)
    outside = np.abs(_respond(design, laws, _Steps(np.array([far, far, back]), low, high), samples) / back - 1) > BAND
    return np.asarray(len(outside) + 1 - outside[::-1].argmax(axis=0), dtype=float)


def _other_forms(design: Design, samples: float) -> Iterator[Lqg | Law]:
    """The other anti-windups to try. Each stops winding up within the trial, so a longer one would show no more."""
    controller, (_, b, _, d), own_gain = design.controller, design.law.dynamics, design.law.anti_windup
    # Back-calculation with a gain of 1 / d takes no more from the integrator than the error adds.
    octaves = np.clip(math.log2(abs(4 * own_gain * d) or 1), 4, 14) if d else 8
    gains = own_gain * 2 ** -np.arange(-0.5, octaves, 0.5) if own_gain else np.zeros(1)
    forms: list[Lqg | Law] = [controller.with_anti_windup(float(gain)) for gain in gains]
    if isinstance(controller, Law):
        conditional = (False, True) if controller.integral_gain and not controller.schedule else (False,)
        forms = [
            replace(form.law(), excess_input=controller.excess_input - share / (d or 1) * b, conditional=holds)
            for form, share, holds in product(forms, _CONDITIONING if d else (0.0,), conditional)
        ]
    slowest = max(math.exp(-1 / samples), spectral_radius(design.law.saturated))
    for form in forms:
        radius = max(spectral_radius(law.saturated) for law in form.law().at_each_point)
        if radius < 1 and (radius <= slowest or form.law().conditional):
            yield form


def _respond(design: Design, laws: Sequence[Law], steps: _Steps, samples: float) -> Array:
    """The outputs in the last stage, indexed by sample, law and run. The laws may differ only in anti-windup."""
    plant, feedback, shaper = design.plant.system, design.law.feedback, design.law.shaper
    shape, length = (len(laws), len(steps.low)), int(min(samples, _MOST_SAMPLES))
    columns, frozen = np.array([[law.excess_column] for law in laws]), np.array([[law.conditional] for law in laws])
    x, w, outputs = np.zeros((*shape, plant.order)), np.zeros((*shape, feedback.order)), np.zeros((length, *shape))
    controls = np.zeros((design.plant.loop_delay_samples + 1, *shape))  # a ring buffer for the plant's delay
    if shaper:
        model, targets = np.zeros((shape[1], shaper.feedforward.order)), np.zeros((shaper.delay_samples + 1, shape[1]))
    for sample in range(length * len(steps.references)):
        target = reference = steps.references[sample // length]
        ahead = design.law.feedforward * reference
        if shaper:
            a, b, c, d = shaper.feedforward
            targets[sample % len(targets)], ahead = model @ shaper.target, model @ c + d * reference
            target, model = targets[(sample + 1) % len(targets)], model @ a.T + reference[:, None] * b
        outputs[sample % length] = output = x @ plant.c + plant.d * controls[(sample + 1) % len(controls)]
        error = target - output
        unsaturated = w @ feedback.c + feedback.d * error + ahead
        controls[sample % len(controls)] = control = np.minimum(np.maximum(unsaturated, steps.low), steps.high)
        w = w @ feedback.a.T + error[..., None] * feedback.b + (unsaturated - control)[..., None] * columns
        if frozen.any():
            w[..., -1] -= frozen * ((unsaturated - control) * design.law.integral_gain * error > 0) * error
        x = x @ plant.a.T + controls[(sample + 1) % len(controls)][..., None] * plant.b
        if not design.plant.stable:
            x = x.clip(-_RUNAWAY, _RUNAWAY)
    return outputs
