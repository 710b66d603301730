"""The one form that every controller takes on its way to the gateware.

    error   = target - measured
    demand  = c w + d error + integral_gain z + feed-forward + excitation
    excess  = demand - limited control
    w+      = a w + b error + excess_input excess
    z+      = z + error - anti_windup excess

With an integrator, w is zero at rest with no error. So a controller takes over from any other by setting z, and by
letting its target lag by the error that it finds; the lag then fades. Without one, integral_gain is 0 and there is no
z: an offset makes up the difference at a take-over, and fades likewise.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..lti.system import Array, Complex, System, spectral_radius
from ..lti.toolbox import kalman_gain

_AT_ONE = 1e-9
_ALONE = 1e-6  # no other pole is this near to an integrator that can be split off


@dataclass(frozen=True)
class Feedback:
    """From error to control: dynamics(z) + integral_gain / (z - 1)."""

    dynamics: System
    integral_gain: float

    @property
    def system(self) -> System:
        """The feedback as one state space, with any integrator as the last state."""
        return self.dynamics.with_integrator(self.integral_gain) if self.integral_gain else self.dynamics

    def response(self, angles: Array) -> Complex:
        return self.dynamics.response(angles) + self.integral_gain / np.expm1(1j * angles)

    @classmethod
    def of(cls, system: System) -> "Feedback":
        """A lone pole at z = 1 is split off, so that the gateware can keep it exact."""
        shifted = system.a - np.eye(system.order)
        speeds = np.sort(np.append(np.abs(np.linalg.eigvals(shifted)), [np.inf, np.inf]))
        if speeds[0] > _AT_ONE or speeds[1] < _ALONE:
            return cls(system, 0.0)
        triangle, basis, _ = linalg.schur(
            shifted, sort=lambda real, imaginary: abs(complex(real, imaginary)) > _ALONE / 2
        )
        b, c = basis.T @ system.b, system.c @ basis
        rest = -np.linalg.solve(
            triangle[:-1, :-1], triangle[:-1, -1]
        )  # the other states, for each unit of the integral
        dynamics = System(np.eye(len(rest)) + triangle[:-1, :-1], b[:-1] - rest * b[-1], c[:-1], system.d)
        return cls(dynamics, float(b[-1] * (c[-1] + c[:-1] @ rest)))


@dataclass(frozen=True)
class Shaper:
    """Filters the reference into a feed-forward, and into the output that it should produce."""

    feedforward: System
    target: Array  # reads the same states; its DC gain is 1
    delay_samples: int  # of the target


@dataclass(frozen=True)
class Law:
    dynamics: System
    excess_input: Array
    integral_gain: float
    anti_windup: float
    feedforward: float = 0.0  # without a shaper: volts of control for each volt of reference
    shaper: Shaper | None = None
    fade: float = 0.01  # the share of a take-over's lag, or offset, that goes each sample

    @classmethod
    def of(cls, feedback: Feedback, feedforward: float = 0.0, shaper: Shaper | None = None) -> "Law":
        """Its integrator has no anti-windup yet."""
        return cls(
            feedback.dynamics,
            _anti_windup_observer_gain(feedback.dynamics),
            feedback.integral_gain,
            0.0,
            feedforward,
            shaper,
        )

    def law(self) -> "Law":
        return self

    def with_anti_windup(self, gain: float) -> "Law":
        return replace(self, anti_windup=gain)

    @property
    def feedback(self) -> System:
        """The system from error to control while nothing saturates. Any integrator is the last state."""
        return Feedback(self.dynamics, self.integral_gain).system

    @property
    def settles_alone(self) -> bool:
        """Whether the states, apart from the integrator, die away while the loop is open."""
        return _settles(self.dynamics)

    @property
    def excess_column(self) -> Array:
        return np.append(self.excess_input, -self.anti_windup) if self.integral_gain else self.excess_input

    @property
    def saturated(self) -> Array:
        """The state matrix while the control rests on a limit."""
        return self.feedback.a + np.outer(self.excess_column, self.feedback.c)


def _settles(dynamics: System) -> bool:
    return spectral_radius(dynamics.a) < 1 - _ALONE / 10


def _anti_windup_observer_gain(dynamics: System) -> Array:
    """The gain from the excess to the states, which holds those that would run away while the control is limited."""
    a, b, c, d = dynamics
    if _settles(dynamics):
        return np.zeros(dynamics.order)
    # As a Kalman filter, with noise where the error enters that is as large as the controller's gain at speed.
    loudest = max(np.abs(dynamics.response(np.geomspace(0.03, np.pi, 30))).max(), abs(d))
    return -kalman_gain(a, c, np.outer(b, b), loudest**2)
