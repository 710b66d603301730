"""From a rig to a checked controller."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from coanda.contract.errors import InputError
from coanda.contract.schedule import MAX_LINE_DELAY

from . import analysis
from .analysis import Margins
from .curve import Curve, curve_of
from .law import Law
from .linear import spectral_radius
from .lqg import Lqg, design_lqg
from .plant import Plant, plant_of, spread
from .rig import Rig
from .robust import Limits, Robust, design_robust

Method = TypeVar("Method", bound=Lqg | Robust)


@dataclass(frozen=True)
class Design:
    """A controller for a rig, with the figures that judge it."""

    rig: Rig
    plant: Plant
    curve: Curve
    controller: Lqg | Robust  # in the method's own terms
    law: Law
    margins: Margins
    margins_without_delay: Margins
    noise_gain: float
    worst_sensitivity: float | None  # over the rig's spread; None if unstable somewhere in it
    worst_noise_gain: float | None

    @cached_property
    def reach(self) -> float:
        """The steady output at the working limit, in the sensor's unit. It may be infinite."""
        low, high = self.curve.control_limits
        return (high if high > 0 else low) * self.plant.dc_gain * self.rig.sensor.units_per_volt

    @property
    def reference(self) -> float:
        asked = self.rig.controller.reference
        return self.working_point if asked is None else asked

    @cached_property
    def working_point(self) -> float:
        """An output that needs 55 % of the limit, if that stays on the sensor."""
        lowest, highest = self.rig.sensor_range
        if not self.plant.stable:
            # An unstable plant is lost once it saturates, so stay well inside.
            return float(np.clip(0.1 * self.reach, 0.05 * lowest, 0.05 * highest))
        near, far = sorted(map(abs, self.curve.control_limits))
        spans_zero = self.curve.control_limits[0] <= 0 <= self.curve.control_limits[1]
        share = 0.55 if spans_zero or near < 0.4 * far else (near + far) / (2 * far)
        return float(np.clip(share * self.reach, 0.7 * lowest, 0.7 * highest))

    def settling_samples(self, plant: Plant | None = None) -> int:
        """How long the loop's slowest mode takes to fall to a thousandth."""
        plant = plant or self.plant
        radius = analysis.closed_loop_radius(plant, self.law.feedback)
        return plant.delay_samples + 20 + math.ceil(math.log(1e3) / max(-math.log(max(radius, 1e-3)), 1e-9))

    @property
    def warnings(self) -> list[str]:
        found = []
        if self.worst_sensitivity is None:
            where = "at some flows in flow.range_lpm" if self.rig.flow else "within the spread of gain and delay"
            found.append(f"The loop is unstable {where}.")
        if self.law.shaper and self.plant.delay_samples > MAX_LINE_DELAY:
            found.append(
                f"The delay is longer than the delay line's {MAX_LINE_DELAY} samples, so steps will overshoot."
            )
        if self.margins.peak_sensitivity > 2:
            found.append(f"The peak sensitivity is {self.margins.peak_sensitivity:.2f}; above 2, a loop is fragile.")
        if spectral_radius(self.law.dynamics.a) >= 1:
            found.append("The controller is unstable on its own, and relies on the loop being closed.")
        if self.rig.sensor.unforced_volts == 0:
            found.append("The sensor rests at the ADC's rail, where a board stops the drive. Add an offset to it.")
        return found


def design_controller(rig: Rig) -> Design:
    """Design the controller that the rig file asks for. Raises InputError if the loop would be unstable."""
    plant, curve = plant_of(rig), curve_of(rig.actuator)
    table, varied = rig.controller, spread(plant, rig)
    controller: Lqg | Robust
    if table.method == "lqg":
        controller = design_lqg(plant, table)
    else:
        limits = Limits(table.max_sensitivity or 0.0, table.max_noise_gain or 0.0)
        controller = design_robust(plant, varied, limits, rig.actuator.carrier_hz / rig.sample_rate_hz)
    feedback = controller.law().feedback
    margins = analysis.margins(plant, feedback, rig.sample_rate_hz)
    radius = analysis.closed_loop_radius(plant, feedback)
    if radius >= 1:
        raise InputError(
            f"plant.delay_samples: the loop is unstable once the delay of {plant.loop_delay_samples} samples is "
            f"counted, with a pole at radius {radius:.5f}. Slow the controller: raise controller.effort_weight, "
            'or lower controller.integral_weight; or use method = "robust", which counts the delay.'
        )
    crossover = 2 * np.pi * (margins.crossover_hz or 0.0) / rig.sample_rate_hz
    controller = _with_anti_windup(controller, rig.controller.anti_windup, crossover)
    stable = analysis.stable_over(plant, feedback, varied)
    worst_sensitivity, worst_noise_gain = analysis.worst_peaks(plant, feedback, varied) if stable else (None, None)
    return Design(
        rig=rig,
        plant=plant,
        curve=curve,
        controller=controller,
        law=controller.law(),
        margins=margins,
        margins_without_delay=analysis.margins(plant.varied(1.0, 0), feedback, rig.sample_rate_hz),
        noise_gain=analysis.worst_peaks(plant, feedback, [(1.0, plant.delay_samples)])[1],
        worst_sensitivity=worst_sensitivity,
        worst_noise_gain=worst_noise_gain,
    )


def _with_anti_windup(controller: Method, asked: float | None, crossover: float) -> Method:
    """Back-calculation that unwinds a few times faster than the loop moves, if that is well damped."""

    def decay(gain: float) -> float:
        return 1 - spectral_radius(controller.with_anti_windup(gain).law().saturated)

    if asked is not None:
        gain = max((asked, -asked), key=decay)
        if asked and decay(gain) < -1e-12:
            raise InputError(
                f"controller.anti_windup: {asked:g} makes the controller unstable while it saturates. "
                "Lower it, or remove it and the design will choose."
            )
    else:
        fastest = min(max(4 * crossover, 1e-6), 0.5) / controller.law().integral_gain
        gains = [sign * fastest / 2**halvings for halvings in range(24) for sign in (1, -1)]
        decays = [decay(gain) for gain in gains]
        gain = next(g for g, d in zip(gains, decays, strict=True) if d >= min(0.7 * max(decays), max(decays)))
    return controller.with_anti_windup(gain)  # type: ignore[return-value]
