"""The floating-point reference, written from the control equations in the design's own coordinates.

It shares no code with the quantiser, the schedule or the gateware, so an error there cannot hide here.
"""

import math
from collections import deque

import numpy as np

from coanda.contract.formats import Inputs, Outputs, Rail
from coanda.contract.second_channel import SWITCH_SAMPLES
from coanda.design.controller.design import Design
from coanda.design.controller.law import GainSchedule, Law, interpolated
from coanda.design.controller.lqg import Lqg

_TOLERANCE_V = 1e-10


class _LqgEquations:
    def __init__(self, lqg: Lqg) -> None:
        self._lqg = lqg
        self._estimate = np.zeros(len(lqg.b))
        self._integral = 0.0

    def unsaturated(self, reference: float, measured: float) -> float:
        self._error = measured - reference
        self._feedback = -float(self._lqg.regulator @ self._estimate)
        return self._feedback + self._lqg.feedforward * reference

    def update(self, excess: float) -> None:
        lqg = self._lqg
        applied = self._feedback - excess  # the observer is fed the limited control
        innovation = (self._error, self._integral) - lqg.c @ self._estimate - lqg.d * applied
        self._estimate = lqg.a @ self._estimate + lqg.b * applied + lqg.observer @ innovation
        self._integral += self._error + lqg.anti_windup * excess


class _LawEquations:
    def __init__(self, law: Law) -> None:
        self._law = law
        self._state, self._integral = np.zeros(law.dynamics.order), 0.0
        if law.shaper:
            self._model = np.zeros(law.shaper.feedforward.order)
            self._targets = deque([0.0] * law.shaper.delay_samples)

    def _target_and_feedforward(self, reference: float) -> tuple[float, float]:
        shaper = self._law.shaper
        if shaper is None:
            return reference, self._law.feedforward * reference
        model, state = shaper.feedforward, self._model
        self._model = model.a @ state + model.b * reference
        self._targets.append(float(shaper.target @ state))
        return self._targets.popleft(), float(model.c @ state + model.d * reference)

    def unsaturated(self, reference: float, measured: float) -> float:
        law = self._law
        target, feedforward = self._target_and_feedforward(reference)
        self._error = target - measured
        feedback = law.dynamics.c @ self._state + law.dynamics.d * self._error
        return float(feedforward + feedback + law.integral_gain * self._integral)

    def update(self, excess: float, rail: int) -> None:
        law = self._law
        pushes_on = rail == (Rail.LOW if law.integral_gain * self._error < 0 else Rail.HIGH)
        self._state = law.dynamics.a @ self._state + law.dynamics.b * self._error + law.excess_input * excess
        self._integral += self._error * (not (law.conditional and pushes_on)) - law.anti_windup * excess


class _ScheduledEquations:
    """The gains that a sample's reading picks serve the next unsaturated control."""

    def __init__(self, law: Law, schedule: GainSchedule) -> None:
        self._law, self._schedule = law, schedule
        self._moving = np.column_stack([schedule.outputs, schedule.integral_gains, schedule.feedforward_gains])
        self._fallback = np.append(law.dynamics.c, [law.integral_gain, 1.0])
        self.following: bool | None = None
        self._waited, self._place, self._takes_over = 0, 0.0, False
        self._rest_at(0.0, 0.0, 0.0)

    def _rest_at(self, control: float, reference: float, measured: float) -> None:
        """As though the loop had long held this control, with a target that lags by the present error."""
        self._state, self._lag = np.zeros(self._law.dynamics.order), reference - measured
        self._integral = self._prepared = control
        self._target, longest = reference, int(max(*self._schedule.delays, *self._schedule.pads, 0))
        if shaper := self._law.shaper:
            a, b, _, _ = shaper.feedforward
            self._model = np.linalg.solve(np.eye(len(a)) - a, b * reference)
            length = max(longest, shaper.delay_samples) + 1
            self._references, self._targets = (deque([reference] * length, length) for _ in range(2))

    def unsaturated(self, reference: float, measured: float) -> float | None:
        """None in a sample that holds the control, to take over from the other controller."""
        self._reference, self._measured = reference, measured
        self._error = (self._target if self._law.shaper else reference) - self._lag - measured
        return None if self._takes_over else self._prepared + self._law.dynamics.d * self._error

    def update(self, excess: float, control: float, reading: float) -> None:
        law, takes_over, place = self._law, self._takes_over, self._follow_the_meter(reading)
        if takes_over:
            return self._rest_at(control, self._reference, self._measured)
        gains = self._fallback if place is None else interpolated(self._moving, place)
        self._state = law.dynamics.a @ self._state + law.dynamics.b * self._error + law.excess_input * excess
        self._integral += gains[-2] * self._error - law.integral_gain * law.anti_windup * excess
        if shaper := law.shaper:
            delay, pad = (shaper.delay_samples, 0) if place is None else self._schedule.delay_and_pad(place)
            self._references.appendleft(self._reference)
            model, before = shaper.feedforward, self._model
            self._model = model.a @ before + model.b * self._references[pad]
            self._integral += gains[-1] * (model.c @ (self._model - before))
            self._targets.appendleft(float(shaper.target @ self._model))
            self._target = self._targets[delay]
        self._lag *= 1 - law.fade
        self._prepared = float(gains[:-2] @ self._state + self._integral)

    def _follow_the_meter(self, reading: float) -> float | None:
        place, was_following = self._schedule.place(reading), self.following
        self._place = self._place if place is None else place
        self._waited = 0 if (place is not None) == was_following else self._waited + 1
        if was_following is None or self._waited == SWITCH_SAMPLES:
            self.following, self._waited = place is not None, 0
        self._takes_over = was_following not in (None, self.following)
        return self._place if self.following else None


class Reference:
    """The running loop in closed-loop mode. It takes and gives the same units as the core."""

    def __init__(self, design: Design) -> None:
        controller = design.controller
        self._equations: _LqgEquations | _LawEquations | _ScheduledEquations
        if isinstance(controller, Lqg):
            self._equations = _LqgEquations(controller)
        elif controller.schedule:
            self._equations = _ScheduledEquations(controller, controller.schedule)
        else:
            self._equations = _LawEquations(controller)
        self._meter, self._applied = design.rig.second_channel, 0.0
        self._hardware = design.rig.hardware
        self._curve = design.curve
        self._limits = design.curve.control_limits
        self._carrier_turns = design.rig.actuator.carrier_hz / self._hardware.drive_rate_hz
        self._drives = 0
        self._amplitude, self._slope = design.curve.low, 1.0

    def step(self, inputs: Inputs, applied_control: float | None = None, rail: int | None = None) -> Outputs:
        """One sample's outputs. `applied_control`, in control counts, is what the plant was given, if not our own.

        Within an LSB of a limit, rounding decides whether the control counts as limited. Another engine's `rail` then
        decides it, or one sample of conditional integration would part the two engines for good.
        """
        hardware, (low, high) = self._hardware, self._limits
        adc_lsb, dac_lsb = hardware.adc_lsb_volts, hardware.dac_lsb_volts
        equations, following = self._equations, False
        wanted = equations.unsaturated(inputs.reference * adc_lsb, (inputs.adc_code - inputs.tare) * adc_lsb)
        unsaturated = self._applied if wanted is None else wanted + inputs.excitation * dac_lsb
        control = min(max(unsaturated, low), high)
        self._applied = control if applied_control is None else applied_control * hardware.control_count_volts
        if isinstance(equations, _ScheduledEquations):
            assert self._meter
            equations.update(unsaturated - self._applied, self._applied, self._meter.reading(inputs.second_code))
            following = bool(equations.following)
        elif isinstance(equations, _LawEquations):
            if rail is None or min(abs(unsaturated - low), abs(unsaturated - high)) > dac_lsb:
                rail = Rail.HIGH if unsaturated > high else Rail.LOW if unsaturated < low else Rail.NONE
            equations.update(unsaturated - self._applied, rail)
        else:
            equations.update(unsaturated - self._applied)

        amplitude = self._invert(control) / dac_lsb
        first, self._drives = self._drives, self._drives + hardware.drives_per_sample
        drives = tuple(
            amplitude * math.sin(2 * math.pi * self._carrier_turns * n) if self._carrier_turns else amplitude
            for n in range(first, self._drives)
        )
        return Outputs(control / hardware.control_count_volts, drives, following=following)

    def _invert(self, control: float) -> float:
        curve = self._curve
        if curve.linear:
            return control
        if not curve(curve.low) < control < curve(curve.high):
            return curve.low if control <= curve(curve.low) else curve.high
        # The secant rule from the last answer, kept inside a bracket. SciPy's solvers take ten times as long to call.
        below, above, amplitude = curve.low, curve.high, self._amplitude
        miss = curve(amplitude) - control
        while miss and above - below > _TOLERANCE_V and abs(step := miss / self._slope) > _TOLERANCE_V / 100:
            below, above = (amplitude, above) if miss < 0 else (below, amplitude)
            following = amplitude - step if below < amplitude - step < above else (below + above) / 2
            next_miss = curve(following) - control
            if following != amplitude and (slope := (next_miss - miss) / (following - amplitude)) > 0:
                self._slope = slope
            amplitude, miss = following, next_miss
        self._amplitude = amplitude
        return amplitude
