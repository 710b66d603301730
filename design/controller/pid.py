"""kp + ki / s + kd s / (1 + s / (2 pi filter_hz)), and notches, by Tustin's rule: s = 2 (z - 1) / (z + 1)."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..lti.system import System, balanced, constant, from_polynomials
from ..rig.controller_table import NotchTable
from .law import Feedback


@dataclass(frozen=True)
class Pid:
    """From error volts to control volts, with time in seconds."""

    kp: float
    ki: float
    kd: float
    filter_hz: float | None
    notches: list[NotchTable]

    def settings(self) -> dict[str, Any]:
        """The gains and notches, as keys of [controller]."""
        return vars(self) | {"notches": [notch.model_dump(exclude_none=True) for notch in self.notches]}

    def feedback(self, rate_hz: float) -> Feedback:
        ki, kd = self.ki / rate_hz, self.kd * rate_hz
        dynamics = constant(self.kp + ki / 2)
        if kd and self.filter_hz:
            half = np.pi * self.filter_hz / rate_hz
            pole, gain = (1 - half) / (1 + half), 2 * kd * half / (1 + half)  # gain (z - 1) / (z - pole)
            dynamics = System(np.array([[pole]]), np.array([1 - pole]), np.array([-gain]), dynamics.d + gain)
        plain = Feedback(dynamics, ki)
        return Feedback.of(notch_filter(self.notches, rate_hz).then(plain.system)) if self.notches else plain

    @classmethod
    def of(cls, feedback: Feedback, notches: list[NotchTable], rate_hz: float) -> "Pid":
        """The gains of a feedback that has at most one state besides its integrator."""
        if not feedback.dynamics.order:
            ki = feedback.integral_gain
            return cls(float(feedback.dynamics.d - ki / 2), ki * rate_hz, 0.0, None, notches)
        ((pole,),), (b,), (c,), d = feedback.dynamics
        half, gain, ki = (1 - pole) / (1 + pole), -c * b / (1 - pole), feedback.integral_gain
        kp, kd = d - gain - ki / 2, gain * (1 + half) / (2 * half)
        return cls(float(kp), ki * rate_hz, float(kd / rate_hz), float(half * rate_hz / np.pi), notches)


def notch_filter(notches: list[NotchTable], rate_hz: float) -> System:
    return reduce(System.then, (_notch(notch, rate_hz) for notch in notches), constant(1.0))


def _notch(notch: NotchTable, rate_hz: float) -> System:
    """(s^2 + depth width s + w^2) / (s^2 + width s + w^2), warped so that it is deepest at its own frequency."""
    speed = np.tan(np.pi * notch.frequency_hz / rate_hz)
    width = speed * notch.width_hz / notch.frequency_hz
    depth = 10 ** (-notch.depth_db / 20) if notch.depth_db else 0.0
    top, bottom = ([1 + each + speed**2, 2 * speed**2 - 2, 1 - each + speed**2] for each in (depth * width, width))
    return balanced(from_polynomials(top, bottom))
