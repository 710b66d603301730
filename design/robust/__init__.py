"""A delay-aware controller from two limits: on sensitivity, and on noise gain."""

from dataclasses import dataclass, replace

import numpy as np

from ..law import Law, Shaper
from ..linear import System
from ..plant import Plant
from .feedback import design_feedback
from .problem import Limits
from .shaping import design_shaper


@dataclass(frozen=True)
class Robust:
    """control = dynamics(error) + integral_gain * sum(error) + the shaper's feed-forward."""

    dynamics: System
    integral_gain: float
    shaper: Shaper
    anti_windup: float = 0.0

    def law(self) -> Law:
        return Law(
            self.dynamics, np.zeros(self.dynamics.order), self.integral_gain, self.anti_windup, shaper=self.shaper
        )

    def with_anti_windup(self, gain: float) -> "Robust":
        return replace(self, anti_windup=gain)


def design_robust(plant: Plant, spread: list[tuple[float, int]], limits: Limits, carrier_turns: float) -> Robust:
    feedback = design_feedback(plant, spread, limits)
    return Robust(feedback.dynamics, feedback.integral_gain, design_shaper(plant, carrier_turns))
