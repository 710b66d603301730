"""The reference model, whose feed-forward does not ring: a model of the plant, steered by state feedback.

The model's control is the feed-forward, and its delayed output is what the real feedback is asked to follow. So the
feedback stays idle through a step, and any plant will do, whatever its zeros.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy import optimize

from coanda.contract.microprogram import MAX_LINE_DELAY

from ..controller.law import Shaper
from ..lti.system import Array, System, impulse_states, spectral_radius
from ..lti.toolbox import optimal_gain
from ..plant.model import Plant

PEAK_CONTROL = 1.22  # of the final control, so that a step to 80 % of the largest output does not saturate
_BAND = 0.035  # tighter than the 5 % that settling is judged by
_OVERSHOOT = 0.005
_POINTS = 256
# An edge that is sharp against the carrier's period mixes with it, and rings the plant after all.
_ROUGHNESS_PRICE = 0.2


def _pace(plant: Plant) -> float:
    """The slowest pole's speed in radians a sample, or for an integrator what a volt can do."""
    poles = plant.system.poles
    if np.isfinite(plant.dc_gain):
        return float(np.clip(np.abs(np.log(poles[np.abs(poles) > 1e-3])).min(initial=1.0), 1e-6, 1.0))
    angles = np.geomspace(1e-6, 1, 200)
    return float(angles[np.abs(np.abs(plant.system.response(angles)) - 1).argmin()])


def _regulator(model: System, weights: Array, pace: float) -> Array:
    """An LQR on the output and its first two differences."""
    a, b, c, _ = model
    change = (a - np.eye(len(a))) / pace
    rows = np.array([c, c @ change, c @ change @ change])
    return np.asarray(optimal_gain(a, b[:, None], rows.T @ (weights[:, None] * rows), np.eye(1))[0])


def _steered(model: System, gain: Array, lag_samples: float) -> tuple[System, Array]:
    """The system from the reference, through a lag, to the control of the state feedback `gain`.

    Also returns the row that reads the model's output, whose DC gain is 1.
    """
    a, b, c, _ = model
    closed = a - np.outer(b, gain)
    level = float(1 / (c @ np.linalg.solve(np.eye(len(a)) - closed, b)))
    kept = lag_samples / (1 + lag_samples)
    joined = np.block([[closed, kept * level * b[:, None]], [np.zeros(len(a)), kept]])
    return System(
        joined, (1 - kept) * np.append(level * b, 1), np.append(-gain, kept * level), (1 - kept) * level
    ), np.append(c, 0)


def _step_cost(steered: System, output: Array, stable: bool, carrier_turns: float) -> float:
    """The log of the settling time, with steep prices on overshoot and on too much control."""
    if (radius := spectral_radius(steered.a)) >= 1:
        return np.inf
    rest = np.linalg.solve(np.eye(steered.order) - steered.a, steered.b).astype(float)
    # Every sample at first, then in strides that reach the slowest mode's end.
    stride = int(6 / (1 - radius) / _POINTS) + 1
    early = impulse_states(steered.a, rest[:, None], _POINTS + 1)
    late = impulse_states(np.linalg.matrix_power(steered.a, stride), early[-1], _POINTS)
    left, widths = np.concatenate([early[:-1], late])[..., 0], np.repeat([1, stride], _POINTS)
    error, control = left @ output, steered.d + (rest - left) @ steered.c
    # The error's envelope from the right gives a settling time that moves smoothly.
    envelope = np.maximum.accumulate(np.abs(error)[::-1])[::-1]
    settling = 1 + widths @ (np.clip((envelope - _BAND) / 0.01 + 0.5, 0, 1) + 0.2 * envelope)
    faults = 3 * max(-error.min() - _OVERSHOOT, 0) + max(np.abs(control).max() - (PEAK_CONTROL if stable else 2.0), 0)
    if stable:
        faults += max(-(control * np.sign(control[-1])).min(), 0)  # a one-sided actuator cannot go backward
    roughness = np.sum(np.diff(control[:_POINTS], prepend=0) ** 2) / carrier_turns if carrier_turns else 0.0
    return float(np.log(settling) + 20 * faults + _ROUGHNESS_PRICE * roughness)


def design_shaper(plant: Plant, carrier_turns: float) -> Shaper | None:
    """The best shaper over three weights and a lag. `carrier_turns` is the carrier over the sample rate.

    None if the plant cannot be steered to a reference. The feedback then acts on the plain error.
    """
    if plant.dc_gain == 0:
        return None
    model, delay = plant.without_feedthrough()
    scale, pace = plant.noise_scale, _pace(plant)

    unit_model = model.scaled(1 / scale)
    regulator = cache(lambda *weights: _regulator(unit_model, np.array(weights), pace))

    def build(logs: Array) -> tuple[System, Array]:
        *weights, lag = np.exp(np.clip(logs, -25, 12))
        return _steered(unit_model, regulator(*weights), lag / pace)

    def cost(logs: Array) -> float:
        try:
            return _step_cost(*build(logs), plant.stable, carrier_turns)
        except ValueError:
            return np.inf

    grid = product((-8.0, -2.0, 0.0, 4.0), (-8.0, -1.0, 2.0), (-14.0, -6.0, -2.0, 1.0), (-7.0, -1.0, 1.5))
    with np.errstate(all="ignore"):
        runs = [
            optimize.minimize(
                cost, start, method="Nelder-Mead", options={"maxfev": 200, "initial_simplex": start + np.eye(5, 4)}
            )
            for start in sorted(map(np.array, grid), key=cost)[:2]
        ]
    best = min(runs, key=lambda run: run.fun)
    if not np.isfinite(best.fun):
        return None
    (a, b, c, d), output = build(best.x)
    return Shaper(System(a, b / scale, c, d / scale), output * scale, min(max(delay, 0), MAX_LINE_DELAY))
