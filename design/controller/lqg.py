"""The paper's controller: an integrator-augmented LQR behind a two-measurement Kalman filter."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from coanda.contract.errors import InputError

from ..lti.system import Array, System
from ..lti.toolbox import optimal_gain
from ..plant.model import Plant
from ..rig.controller_table import ControllerTable
from ..rig.tables import MAX_ORDER
from .law import Law


@dataclass(frozen=True)
class Lqg:
    """The plant with the integrator as its last state, and the gains, in the plant's balanced coordinates."""

    a: Array
    b: Array
    c: Array  # two rows: the output and the integrator
    d: Array
    regulator: Array  # K
    observer: Array  # L, in predictor form
    feedforward: float  # alpha / K_DC
    anti_windup: float = 0.0  # K_AW
    fade: float = Law.fade

    def law(self) -> Law:
        """The same controller with the integrator split off, so that it can stay exact."""
        observed_input = self.b - self.observer @ self.d
        a = self.a - self.observer @ self.c - np.outer(observed_input, self.regulator)
        # The paper's e and z have the opposite sign to the law's. At rest the estimate is `rest` times z.
        rest = np.linalg.solve(np.eye(len(a)) - a, -self.observer[:, 1])
        return Law(
            dynamics=System(a, -self.observer[:, 0] - rest, -self.regulator),
            excess_input=rest * self.anti_windup - observed_input,
            integral_gain=float(-self.regulator @ rest),
            anti_windup=self.anti_windup,
            feedforward=self.feedforward,
            fade=self.fade,
        )

    def with_anti_windup(self, gain: float) -> "Lqg":
        return replace(self, anti_windup=gain)

    @property
    def state_feedback_loop(self) -> System:
        """The loop if every state were measured, which loop-transfer recovery tends to."""
        return System(self.a, self.b, self.regulator)


def design_lqg(plant: Plant, table: ControllerTable) -> Lqg:
    """The LQG controller. It leaves out the delay, as the paper does, and the weakest modes of a large plant."""
    plant = plant.reduced(MAX_ORDER)
    a, b, c, d = plant.system
    joined = linalg.block_diag(a, 1.0)
    joined[-1, :-1] = c
    drive, sensors = np.append(b, d), linalg.block_diag(c, 1.0)
    output, integral, effort, process, sensor, integral_noise = np.array(
        [
            *(table.output_weight, table.integral_weight, table.effort_weight),
            *(table.process_noise, table.sensor_noise, table.integral_noise),
        ],
        dtype=float,
    )
    try:
        with np.errstate(all="ignore"):
            cost = linalg.block_diag(output * np.outer(c, c), integral) / effort
            cross = output * d * sensors[0][:, None] / effort
            regulator = optimal_gain(joined, drive[:, None], cost, np.array([[1 + output * d * d / effort]]), cross)
            noises = np.diag([sensor, integral_noise]) / process
            # The filter is the regulator's dual.
            observer = optimal_gain(joined.T, sensors.T, np.outer(drive, drive), noises)
            lqg = Lqg(
                a=joined,
                b=drive,
                c=sensors,
                d=np.array([d, 0.0]),
                regulator=regulator[0],
                observer=observer.T,
                feedforward=(table.feedforward or 0.0) / plant.dc_gain,
            )
            if 0 < abs(lqg.law().integral_gain) < np.inf:
                return lqg
    except ValueError:
        pass
    raise InputError(
        "controller: the Riccati equations have no usable solution, so the plant cannot be controlled with "
        "these weights. Bring the weights, and the noises, closer together in size."
    )
