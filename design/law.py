"""The one form that every controller takes on its way to the gateware.

    error   = target - measured
    demand  = c w + d error + integral_gain z + feed-forward + excitation
    excess  = demand - limited control
    w+      = a w + b error + excess_input excess
    z+      = z + error - anti_windup excess

At rest w is zero, so a controller can take over from any other by setting z alone.
"""

from dataclasses import dataclass

import numpy as np

from .linear import Array, System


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

    @property
    def feedback(self) -> System:
        """From error to control while nothing saturates. The integrator is the last state."""
        return self.dynamics.with_integrator(self.integral_gain)

    @property
    def excess_column(self) -> Array:
        return np.append(self.excess_input, -self.anti_windup)

    @property
    def saturated(self) -> Array:
        """The state matrix while the control rests on a limit."""
        return self.feedback.a + np.outer(self.excess_column, self.feedback.c)
