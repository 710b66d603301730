"""Feed-forward that does not ring: a model of the plant, steered to the reference by state feedback.

The model's control is the feed-forward, and its delayed output is what the real feedback is asked to
follow. So the feedback stays idle through a step, and any plant will do, whatever its zeros.
"""

from itertools import product

import numpy as np
from scipy import linalg, optimize

from coanda.contract.schedule import MAX_LINE_DELAY

from ..analysis import noise_scale
from ..law import Shaper
from ..linear import Array, System, impulse_states, spectral_radius
from ..plant import Plant

PEAK_CONTROL = 1.22  # of the final control, so that a step to 80 % of the reach does not saturate
_BAND = 0.035  # tighter than the 5 % that settling is judged by
_OVERSHOOT = 0.005
_POINTS = 600


def _steered(model: System, weights: Array, speed: float) -> tuple[Array, float]:
    """LQR on the output and its first two differences: the gain, and the scale that gives a DC gain of 1."""
    a, b, c, _ = model
    change = (a - np.eye(len(a))) / speed
    rows = np.array([c, c @ change, c @ change @ change])
    value = linalg.solve_discrete_are(a, b[:, None], rows.T @ (weights[:, None] * rows), np.eye(1))
    gain = b @ value @ a / (1 + b @ value @ b)
    return gain, float(1 / (c @ np.linalg.solve(np.eye(len(a)) - a + np.outer(b, gain), b)))


def design_shaper(plant: Plant) -> Shaper:
    """Searches the weights for the step that settles soonest within PEAK_CONTROL."""
    model, delay = plant.without_feedthrough()
    scale, poles = noise_scale(plant), model.poles
    # The plant's own pace: that of the slowest pole, or for an integrator what a volt can do.
    speed = float(np.clip(np.abs(np.log(poles[np.abs(poles) > 1e-3] + 0j)).min(initial=1.0), 1e-6, 1.0))
    if not np.isfinite(plant.dc_gain):
        angles = np.geomspace(1e-6, 1, 200)
        speed = float(angles[np.abs(np.abs(model.response(angles)) - 1).argmin()])
    unit = model.scaled(1 / scale)
    most = PEAK_CONTROL if plant.stable else 2.0

    def cost(logs: Array) -> float:
        try:
            gain, level = _steered(unit, np.exp(np.clip(logs, -25, 15)), speed)
        except (ValueError, linalg.LinAlgError):
            return np.inf
        closed = unit.a - np.outer(unit.b, gain)
        if (radius := spectral_radius(closed)) >= 1:
            return np.inf
        stride = int(6 / (1 - radius) / _POINTS) + 1
        rest = np.linalg.solve(np.eye(len(gain)) - closed, unit.b * level).astype(float)
        left = impulse_states(np.linalg.matrix_power(closed, stride), rest[:, None], _POINTS)[..., 0]
        error, control = left @ unit.c, level - (rest - left) @ gain
        # The error's envelope from the right gives a settling time that moves smoothly.
        envelope = np.maximum.accumulate(np.abs(error)[::-1])[::-1]
        settling = stride * (1 + np.clip((envelope - _BAND) / 0.01 + 0.5, 0, 1).sum() + 0.2 * envelope.sum())
        backward = max(-(control * np.sign(control[-1])).min(), 0) if plant.stable else 0.0
        faults = max(np.abs(control).max() - most, 0) + backward + 3 * max(-error.min() - _OVERSHOOT, 0)
        return float(np.log(settling) + 20 * faults)

    starts = sorted(
        (np.array(logs) for logs in product((-8.0, -2.0, 0.0), (-8.0, -2.0, 0.0, 2.0), (-14.0, -6.0, -2.0, 1.0))),
        key=cost,
    )
    with np.errstate(all="ignore"):
        runs = [
            optimize.minimize(
                cost,
                start,
                method="Nelder-Mead",
                options={"maxfev": 120, "initial_simplex": start + np.eye(4, 3)},
            )
            for start in starts[:2]
        ]
    gain, level = _steered(unit, np.exp(np.clip(min(runs, key=lambda run: run.fun).x, -25, 15)), speed)
    level /= scale
    return Shaper(
        System(model.a - np.outer(model.b, gain), model.b * level, -gain, level),
        model.c,
        min(max(delay, 0), MAX_LINE_DELAY),
    )
