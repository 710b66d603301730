"""What a loop leaves of the disturbance, as a capture from the board would show it."""

from dataclasses import dataclass

import numpy as np

from ..lti.system import Array, System
from ..plant.cases import Case, within_the_circle


@dataclass(frozen=True, eq=False)
class Residual:
    """Powers in V², for each of these bands. The ADC's rounding is in them, since the sensor's reading holds it."""

    edges_hz: Array
    open_loop: Array
    output: Array
    control: Array
    output_without_rounding: Array

    @classmethod
    def of(cls, case: Case, feedback: System) -> "Residual":
        """On the case's nominal model."""
        assert case.disturbance
        angles = within_the_circle([case.without_spread().grid(feedback), case.disturbance.telling_angles(200)])
        (powers, rounding), controller = case.disturbance.cell_powers(angles), feedback.response(angles)
        left = 1 / np.abs(1 + case.plant.response(angles) * controller) ** 2
        output = left * (read := powers + rounding)
        return cls(
            case.disturbance.cell_edges_hz(angles), read, output, np.abs(controller) ** 2 * output, left * powers
        )


def rms(powers: Array) -> float:
    return float(np.sqrt(powers.sum()))
