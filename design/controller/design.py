"""A finished design, and its figures on each case."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from coanda.contract.errors import InputError
from coanda.contract.results import Described

from ..lti import toolbox
from ..lti.system import Array, Complex, System, rounding_share
from ..plant.cases import Case
from ..plant.curve import Curve, curve_of
from ..plant.flow import flows_to_bear
from ..plant.model import Plant
from ..rig.schema import Rig
from . import analysis
from .analysis import Margins, OnData, Peaks, Residual, rms
from .law import Law
from .lqg import Lqg
from .pid import Pid
from .requirements import Compliance
from .specification import Specification, achieved_on


@dataclass(frozen=True)
class CaseFigures:
    case: Case
    margins: Margins
    noise_gain: float
    worst: Peaks | None  # over its spread; None if the loop is unstable somewhere in that
    on_data: OnData | None
    rounding: float  # the share by which 1 + L may be off, because doubles round the plant's coefficients in z


def figures_on(case: Case, rig: Rig, feedback: System) -> CaseFigures:
    nominal, table = case.without_spread().modelled(case.grid(feedback)), rig.plant.case(case.name)
    controller, rounding = feedback.response(nominal.angles), 0.0
    if table.numerator and table.denominator:
        loop = nominal.centres[0] * controller
        of_top, of_bottom = (rounding_share(side, nominal.angles) for side in (table.numerator, table.denominator))
        rounding = float(((of_bottom + np.abs(loop) * of_top) / np.abs(1 + loop)).max())
    return CaseFigures(
        case=case,
        margins=analysis.margins(case.plant, feedback, case.rate_hz),
        noise_gain=float(nominal.peaks(controller)[1].max()),
        worst=analysis.worst_peaks([case], feedback),
        on_data=analysis.on_data(case, feedback) if case.measurement else None,
        rounding=rounding,
    )


@dataclass(frozen=True)
class Design(Described):
    """A controller for a rig, with the figures that judge it."""

    described_by = "design:design_page"

    rig: Rig
    plant: Plant
    curve: Curve
    controller: Lqg | Law  # in the method's own terms
    law: Law
    margins: Margins
    margins_without_delay: Margins
    noise_gain: float
    worst_sensitivity: float | None  # over every case and its spread; None if unstable somewhere in them
    worst_noise_gain: float | None
    figures: list[CaseFigures] = field(default_factory=list, repr=False)  # [plant] first
    flow_lpm: float | None = None  # if it is for that flow alone
    pid: Pid | None = None  # the controller itself, or for the robust method the best PID under its limits
    reading: float | None = None  # if it is the loop that a schedule runs at that reading
    warnings: list[str] = field(default_factory=list)

    @property
    def cases(self) -> list[Case]:
        return [each.case for each in self.figures]

    @property
    def name(self) -> str:
        return self.rig.name if self.flow_lpm is None else f"{self.rig.name} (for {self.flow_lpm:g} lpm alone)"

    @property
    def spread_words(self) -> str:
        table = self.rig.controller
        if self.reading is not None and self.rig.any_meter:
            return f"all that the meter's reading of {self.reading:.3g} {self.rig.any_meter.unit} can stand for"
        if self.rig.flow:
            return "{:.3g} to {:.3g} lpm".format(*flows_to_bear(self.rig, self.flow_lpm))
        return f"±{100 * table.gain_spread:g} % in gain and ±{100 * table.delay_spread:g} % in delay"

    @property
    def measured_sensitivity(self) -> float | None:
        """The peak on the measured points, if the rig has any."""
        return max((each.on_data.sensitivity for each in self.figures if each.on_data), default=None)

    @cached_property
    def specification(self) -> Specification:
        return Specification.of(self.rig.controller)

    @cached_property
    def compliance(self) -> list[Compliance]:
        """How the loop does on each requirement, at its worst over every case, spread and measurement."""
        if not self.specification.requirements:
            return []
        feedback, marks = self.law.feedback, self.specification.angles(self.cases[0])
        sets = [plants for case in self.cases for plants in case.fine_sets(feedback, marks)]
        found = self.specification.compliance(achieved_on(sets, feedback, self.cases[0]))
        # |S| says nothing of a loop that is unstable.
        return found if self.worst_sensitivity else [replace(each, reached=math.nan, met=False) for each in found]

    @cached_property
    def residual(self) -> Residual | None:
        return Residual.of(self.cases[0], self.law.feedback) if self.cases[0].disturbance else None

    @property
    def output_rms(self) -> float | None:
        """What the sensor should read under [disturbance], about the reference and in its own unit."""
        return rms(self.residual.output) * self.rig.sensor.units_per_volt if self.residual else None

    @property
    def output_rms_without_rounding(self) -> float | None:
        """The same, if the ADC had no steps."""
        return rms(self.residual.output_without_rounding) * self.rig.sensor.units_per_volt if self.residual else None

    @property
    def open_loop_rms(self) -> float | None:
        return rms(self.residual.open_loop) * self.rig.sensor.units_per_volt if self.residual else None

    @property
    def control_rms(self) -> float | None:
        """In volts."""
        return rms(self.residual.control) if self.residual else None

    @cached_property
    def largest_output(self) -> float:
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
            return float(np.clip(0.1 * self.largest_output, 0.05 * lowest, 0.05 * highest))
        near, far = sorted(map(abs, self.curve.control_limits))
        spans_zero = self.curve.control_limits[0] <= 0 <= self.curve.control_limits[1]
        share = 0.55 if spans_zero or near < 0.4 * far else (near + far) / (2 * far)
        return float(np.clip(share * self.largest_output, 0.7 * lowest, 0.7 * highest))

    def loop_gain(self, angles: Array) -> Complex:
        return self.plant.response(angles) * self.law.feedback.response(angles)

    def to_control(self, part: str = "controller") -> Any:
        """A python-control StateSpace in discrete time: the "controller", the "plant" with its delay, or the "loop".

        The controller is the unsaturated feedback, from reference less output in sensor volts, to control volts.
        """
        plant, feedback = self.plant.system.delayed(self.plant.loop_delay_samples), self.law.feedback
        parts = {"controller": feedback, "plant": plant, "loop": feedback.then(plant)}
        if part not in parts:
            raise InputError(f"A design has no part {part!r}. Choose from: {', '.join(parts)}.")
        return toolbox.to_control(parts[part], 1 / self.rig.sample_rate_hz)

    def settling_samples(self, plant: Plant | None = None, reading: float | None = None) -> int:
        """How long the loop's slowest mode takes to fall to a thousandth. One that starts below that is left out."""
        plant = plant or self.plant
        radius = float(np.abs(analysis.visible_poles(plant, self.law.at(reading).feedback, 1e-3)).max())
        return plant.delay_samples + 20 + math.ceil(math.log(1e3) / max(-math.log(max(radius, 1e-3)), 1e-9))


def as_design(given: object) -> Design:
    """A Design, or the one behind a result of `workflows.design`."""
    if not isinstance(design := getattr(given, "source", given), Design):
        wanted = "the result of design_controller or workflows.design"
        raise InputError(f"design: must be {wanted}, and is of type {type(given).__name__}.")
    return design


def judged(
    rig: Rig, cases: list[Case], flow_lpm: float | None, controller: Lqg | Law, law: Law, pid: Pid | None
) -> Design:
    """The design that holds this law, with its figures on each case."""
    plant, figures = cases[0].plant, [figures_on(case, rig, law.feedback) for case in cases]
    peaks = [each.worst for each in figures] + ([law.schedule.worst] if law.schedule else [])
    worst, stable = list(filter(None, peaks)), None not in peaks
    return Design(
        rig=rig,
        plant=plant,
        curve=curve_of(rig.actuator),
        controller=controller,
        law=law,
        margins=figures[0].margins,
        margins_without_delay=analysis.margins(plant.varied(1.0, 0), law.feedback, rig.sample_rate_hz),
        noise_gain=figures[0].noise_gain,
        worst_sensitivity=max(each[0] for each in worst) if stable else None,
        worst_noise_gain=max(each[1] for each in worst) if stable else None,
        figures=figures,
        flow_lpm=flow_lpm,
        pid=pid,
    )
