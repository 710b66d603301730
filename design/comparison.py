"""The two methods on one plant: a rival for a design, and each method's trade of speed for robustness."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coanda.contract.errors import CoandaError

from . import analysis
from .linear import System
from .lqg import design_lqg
from .plant import spread
from .rig import LQG_KEYS
from .rig_file import changed
from .robust.feedback import FeedbackSearch
from .robust.problem import Disturbance, Limits
from .synthesis import Design, design_controller

_SENSITIVITIES = (1.2, 1.35, 1.6, 2.0)
_USUAL_LIMITS = Limits(1.6, 2.0)
_MOST_SHOWN = 2.6


class Point(NamedTuple):
    worst_sensitivity: float
    iae_ms: float  # of the linear loop at the design flow


@dataclass(frozen=True)
class Comparison:
    rival: Design | None  # by the other method, if that gives one
    lqg_trade: list[Point]  # over the integral weight
    robust_trade: list[Point]  # over max_sensitivity
    noise_limit: float


def point(design: Design, feedback: System) -> Point | None:
    """None for a loop that is unstable anywhere in the rig's spread."""
    plant, varied = design.plant, spread(design.plant, design.rig)
    radius = analysis.closed_loop_radius(plant, feedback)
    if radius >= 1 or not analysis.stable_over(plant, feedback, varied):
        return None
    disturbance = Disturbance(plant, 4 * plant.delay_samples + 12 / (1 - radius))
    samples = disturbance.area(feedback.response(disturbance.angles))[0]
    return Point(analysis.worst_peaks(plant, feedback, varied)[0], 1e3 * samples / design.rig.sample_rate_hz)


def _lqg_weights(design: Design) -> dict[str, float]:
    """The rig file's; or else the paper's, scaled to this plant's gain and this loop's pace."""
    table, gain = design.rig.controller, analysis.noise_scale(design.plant)
    usual = (gain**-2, 100 * design.law.integral_gain**2, 100.0, 1.0, 2 * gain**2, 200 * gain**2)
    return {
        key: value if getattr(table, key) is None else getattr(table, key)
        for key, value in zip(LQG_KEYS, usual, strict=True)
    }


def compare(design: Design) -> Comparison:
    table, weights = design.rig.controller, _lqg_weights(design)
    swept: dict[float, Point] = {}
    for weight in weights["integral_weight"] * 2.0 ** np.arange(-5, 5):
        with suppress(CoandaError):
            lqg = design_lqg(design.plant, table.model_copy(update=weights | {"integral_weight": weight}))
            if (found := point(design, lqg.law().feedback)) and found.worst_sensitivity < _MOST_SHOWN:
                swept[float(weight)] = found

    own = min(max(design.worst_sensitivity or _USUAL_LIMITS.sensitivity, _SENSITIVITIES[0]), _SENSITIVITIES[-1])
    noise_limit = table.max_noise_gain or max(design.worst_noise_gain or 0.0, _USUAL_LIMITS.noise_gain)
    trade = []
    for sensitivity in _SENSITIVITIES:
        with suppress(CoandaError):
            search = FeedbackSearch(design.plant, spread(design.plant, design.rig), Limits(sensitivity, noise_limit))
            trade.append(point(design, search.best(families=1, rounds=6).system))

    if table.method == "lqg":
        settings = {"method": "robust", "max_sensitivity": table.max_sensitivity or own, "max_noise_gain": noise_limit}
    else:
        # Without weights of its own, LQG gets those that make it as robust as this design.
        if table.integral_weight is None and swept:
            ordered = sorted(swept, key=lambda weight: swept[weight].worst_sensitivity)
            logs = np.interp(own, [swept[weight].worst_sensitivity for weight in ordered], np.log(ordered))
            weights["integral_weight"] = float(np.exp(logs))
        settings = {"method": "lqg", **weights}
    rival = None
    with suppress(CoandaError):
        rival = design_controller(changed(design.rig, controller=settings | {"anti_windup": None}))
    return Comparison(rival, list(swept.values()), [found for found in trade if found], noise_limit)
