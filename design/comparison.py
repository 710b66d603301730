"""A design beside others for its plant: the tuned PID, a rival method, and each method's trade of speed for safety."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from coanda.contract.errors import CoandaError
from coanda.contract.progress import Progress, no_progress

from .controller import analysis
from .controller.analysis import Peaks
from .controller.design import Design
from .controller.law import Feedback
from .controller.lqg import design_lqg
from .controller.pid import Pid
from .controller.specification import Specification
from .lti.system import System, sharp_poles
from .rig.controller_table import LQG_KEYS
from .rig.reader import changed
from .rig.schema import Rig
from .robust.disturbance import DisturbanceResponse
from .robust.feasibility import USUAL_LIMITS
from .robust.problem import Problem
from .robust.search import Found, retuned, search
from .synthesis import given_design, searched_design

_SENSITIVITIES = (1.2, 1.35, 1.6, 2.0)
_LEAST_ASSUMED_SENSITIVITY = 1.4  # a sluggish loop's own low sensitivity must not slow its rivals too
_MOST_SHOWN = 2.6
_RETUNING_STEPS = 6
_FAR_SLOWER = 3.0


class Point(NamedTuple):
    worst_sensitivity: float
    iae_ms: float  # of the linear loop on the nominal plant


@dataclass(frozen=True)
class Comparison:
    design: Design
    limits: Peaks  # that the tuned PID and the robust design keep
    tuned_pid: Design | None  # it may be the design itself
    rival: Design | None  # LQG for a robust design, and robust for any other
    lqg_trade: list[Point]  # over the integral weight
    robust_trade: list[Point]  # over max_sensitivity

    @property
    def warnings(self) -> list[str]:
        if self.tuned_pid is None or not self.design.specification.is_for_speed_alone:
            return []
        ratio = iae_ms(self.design, self.design.law.feedback) / iae_ms(self.design, self.tuned_pid.law.feedback)
        if not _FAR_SLOWER < ratio < math.inf:
            return []
        cure = f'Use method = "pid" or "robust", with no gains, and {self.limits.words}.'
        if self.design.rig.controller.method == "lqg":
            cure += " LQG's weights and noises are in volts, so they must change with the plant's gain."
        return [
            f"This controller is {ratio:.3g} times slower than a tuned PID, by the area of the error after a step "
            f"disturbance. {cure}"
        ]


def iae_ms(design: Design, feedback: System) -> float:
    """The area of |y| after a step of 1 V at the input, over K_DC. It is infinite if an error stays."""
    plant = design.plant
    if plant.dc_gain and np.abs(feedback.poles - 1).min(initial=1.0) > 1e-7:
        return math.inf
    ringing = np.angle(sharp_poles(feedback.poles)).max(initial=0.0)
    disturbance = DisturbanceResponse.fitted(plant, feedback.response, least_angle=3 * ringing)
    samples = disturbance.area(feedback.response(disturbance.angles))
    return 1e3 * samples / plant.noise_scale / design.rig.sample_rate_hz


def point(design: Design, feedback: System) -> Point | None:
    """The loop's robustness and speed, or None if it is unstable anywhere in the spread or leaves a steady error."""
    worst = analysis.worst_peaks(design.cases, feedback)
    area = iae_ms(design, feedback) if worst else math.inf
    return Point(worst.sensitivity, area) if worst and area < math.inf else None


def compare(design: Design, progress: Progress = no_progress) -> Comparison:
    limits, table, swept = _limits(design), design.rig.controller, _lqg_sweep(design)
    if table.method == "robust":
        pid, rival = design.pid, _lqg_rival(design, swept)
    else:
        progress("Tuning a PID and a robust controller, to compare with", None)
        found = search(design.cases, Specification(limits))
        pid, rival = found.pid, _robust_rival(design, limits, found)
    tuned = design if table.method == "pid" and table.searches else _pid_design(design, pid) if pid else None
    if not design.specification.is_for_speed_alone:  # the curves show speed alone, and this design has other aims
        return Comparison(design, limits, tuned, rival, [], [])
    progress("Trading speed against robustness", None)
    robust = design if table.method == "robust" else rival
    trade = _robust_trade(robust, limits) if robust else []
    return Comparison(design, limits, tuned, rival, list(swept.values()), trade)


def _limits(design: Design) -> Peaks:
    """The limits for the other controllers: those in the rig file, or else near to the design's own peaks."""
    table, own = design.rig.controller, design.worst_sensitivity or USUAL_LIMITS.sensitivity
    highest = _SENSITIVITIES[-1] if design.plant.stable else math.inf
    sensitivity = table.max_sensitivity or round(min(max(own, _LEAST_ASSUMED_SENSITIVITY), highest), 2)
    noise_gain = table.max_noise_gain or float(f"{max(design.worst_noise_gain or 0.0, USUAL_LIMITS.noise_gain):.3g}")
    return Peaks(sensitivity, noise_gain)


def _with_controller(design: Design, **settings: Any) -> Rig:
    return changed(design.rig, controller=dict.fromkeys(("anti_windup", "schedule", "equal_response_lpm")) | settings)


def _pid_design(design: Design, pid: Pid) -> Design | None:
    with suppress(CoandaError):
        rig = _with_controller(design, method="pid", feedforward=None, **pid.settings())
        return given_design(rig, design.cases, design.flow_lpm)
    return None


def _robust_rival(design: Design, limits: Peaks, found: Found) -> Design | None:
    with suppress(CoandaError):
        rig = _with_controller(
            design, method="robust", max_sensitivity=limits.sensitivity, max_noise_gain=limits.noise_gain
        )
        return searched_design(rig, design.cases, design.flow_lpm, found) if found.is_feasible else None
    return None


def _robust_trade(robust: Design, limits: Peaks) -> list[Point]:
    """Points of the robust method over max_sensitivity. Each starts from its neighbour, outward from the design."""
    start = Problem.of(robust.cases, Specification(limits)).judge(
        Feedback(robust.law.dynamics, robust.law.integral_gain)
    )

    def outward(sensitivities: list[float]) -> list[Point | None]:
        loop, points = start, []
        for sensitivity in sensitivities:
            loop = retuned(loop, limits._replace(sensitivity=sensitivity), _RETUNING_STEPS)
            if loop.limit_ratio < 1.02:
                points.append(point(robust, loop.system))
        return points

    looser = [each for each in _SENSITIVITIES if each > limits.sensitivity + 0.05]
    tighter = [each for each in reversed(_SENSITIVITIES) if each < limits.sensitivity - 0.05]
    return sorted(filter(None, [*outward(tighter), point(robust, start.system), *outward(looser)]))


def _lqg_weights(design: Design) -> dict[str, float]:
    """LQG's weights: those in the rig file, or else the paper's, scaled to this plant's gain and this loop's speed."""
    table, gain = design.rig.controller, design.plant.noise_scale
    usual = (gain**-2, 100 * design.law.integral_gain**2, 100.0, 1.0, 2 * gain**2, 200 * gain**2)
    return {
        key: value if getattr(table, key) is None else getattr(table, key)
        for key, value in zip(LQG_KEYS, usual, strict=True)
    }


def _lqg_sweep(design: Design) -> dict[float, Point]:
    """The point that LQG gives at each of several integral weights."""
    weights, swept = _lqg_weights(design), {}
    for weight in weights["integral_weight"] * 2.0 ** np.arange(-5, 5) if design.law.integral_gain else []:
        with suppress(CoandaError):
            table = design.rig.controller.model_copy(update=weights | {"integral_weight": weight})
            found = point(design, design_lqg(design.plant, table).law().feedback)
            if found and found.worst_sensitivity < _MOST_SHOWN:
                swept[float(weight)] = found
    return swept


def _lqg_rival(design: Design, swept: dict[float, Point]) -> Design | None:
    """An LQG design to compare with. Unless the rig file has weights, it is made as robust as this design."""
    weights = _lqg_weights(design)
    if design.rig.controller.integral_weight is None:
        if not swept:
            return None
        ordered = sorted(swept, key=lambda weight: swept[weight].worst_sensitivity)
        sensitivities = [swept[weight].worst_sensitivity for weight in ordered]
        log = np.interp(design.worst_sensitivity or USUAL_LIMITS.sensitivity, sensitivities, np.log(ordered))
        weights["integral_weight"] = float(np.exp(log))
    with suppress(CoandaError):
        return given_design(_with_controller(design, method="lqg", **weights), design.cases, design.flow_lpm)
    return None
