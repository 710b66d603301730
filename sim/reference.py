"""The floating-point reference, written from the control equations in the design's own coordinates.

It shares no code with the quantiser, the schedule or the gateware, so an error there cannot hide here.
"""

import math
from collections import deque

import numpy as np

from coanda.contract.samples import Inputs, Outputs
from coanda.design.controller.design import Design
from coanda.design.controller.law import Law
from coanda.design.controller.lqg import Lqg

_TOLERANCE_V = 1e-10


class _LqgEquations:
    def __init__(self, lqg: Lqg) -> None:
        self._lqg = lqg
        self._estimate = np.zeros(len(lqg.b))
        self._integral = 0.0

    def demand(self, reference: float, measured: float) -> float:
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

    def demand(self, reference: float, measured: float) -> float:
        law = self._law
        target, feedforward = self._target_and_feedforward(reference)
        self._error = target - measured
        feedback = law.dynamics.c @ self._state + law.dynamics.d * self._error
        return float(feedforward + feedback + law.integral_gain * self._integral)

    def update(self, excess: float) -> None:
        law = self._law
        self._state = law.dynamics.a @ self._state + law.dynamics.b * self._error + law.excess_input * excess
        self._integral += self._error - law.anti_windup * excess


class Reference:
    """The running loop in closed-loop mode. It takes and gives the same units as the core."""

    def __init__(self, design: Design) -> None:
        controller = design.controller
        self._equations = _LqgEquations(controller) if isinstance(controller, Lqg) else _LawEquations(controller)
        self._hardware = design.rig.hardware
        self._curve = design.curve
        self._limits = design.curve.control_limits
        self._carrier_turns = design.rig.actuator.carrier_hz / self._hardware.drive_rate_hz
        self._drives = 0
        self._amplitude, self._slope = design.curve.low, 1.0

    def step(self, inputs: Inputs, applied_control: float | None = None) -> Outputs:
        """One sample's outputs. `applied_control`, in control counts, is what the plant was given, if not our own."""
        hardware, (low, high) = self._hardware, self._limits
        adc_lsb, dac_lsb = hardware.adc_lsb_volts, hardware.dac_lsb_volts
        demand = self._equations.demand(inputs.reference * adc_lsb, (inputs.adc_code - inputs.tare) * adc_lsb)
        demand += inputs.excitation * dac_lsb
        control = min(max(demand, low), high)
        applied = control if applied_control is None else applied_control * hardware.control_count_volts
        self._equations.update(demand - applied)

        amplitude = self._invert(control) / dac_lsb
        first, self._drives = self._drives, self._drives + hardware.drives_per_sample
        drives = tuple(
            amplitude * math.sin(2 * math.pi * self._carrier_turns * n) if self._carrier_turns else amplitude
            for n in range(first, self._drives)
        )
        return Outputs(control / hardware.control_count_volts, drives)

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
