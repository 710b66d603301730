"""A finished design: its figures on each case, and what its user should be warned of."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from coanda.contract.converters import DACS
from coanda.contract.errors import InputError
from coanda.contract.schedule import MAX_LINE_DELAY

from ..lti import toolbox
from ..lti.system import System, rounding_share
from ..noise.prediction import Residual, rms
from ..plant.cases import Case
from ..plant.curve import Curve, rescaling_warnings
from ..plant.flow import flow_table, flows_to_bear, gains_and_delays
from ..plant.model import ROUNDING_CURE, Plant, table_name
from ..rig.schema import Rig
from . import analysis
from .analysis import Margins, OnData, Peaks
from .law import Law
from .lqg import Lqg
from .pid import Pid
from .requirements import Compliance
from .specification import Specification, achieved_on

_FRAGILE = 2.0
_WORSE_ON_DATA = 1.05
_NOTICEABLE_ROUNDING = 0.01
_FLOWS_TRIED = 120
_SMOOTHED = 0.25  # of the ADC's step. A smaller error does not turn its rounding into white noise.
_NOISE_PEAKS = 2.5  # times the RMS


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
class Design:
    """A controller for a rig, with the figures that judge it."""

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

    @property
    def cases(self) -> list[Case]:
        return [each.case for each in self.figures]

    @property
    def name(self) -> str:
        return self.rig.name if self.flow_lpm is None else f"{self.rig.name} (for {self.flow_lpm:g} lpm alone)"

    @property
    def spread_words(self) -> str:
        table = self.rig.controller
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
    def reach(self) -> float:
        """`largest_output`, by its released name."""
        return self.largest_output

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

    def to_control(self, part: str = "controller") -> Any:
        """A python-control StateSpace in discrete time: the "controller", the "plant" with its delay, or the "loop".

        The controller is the unsaturated feedback, from reference less output in sensor volts, to control volts.
        """
        plant, feedback = self.plant.system.delayed(self.plant.loop_delay_samples), self.law.feedback
        parts = {"controller": feedback, "plant": plant, "loop": feedback.then(plant)}
        if part not in parts:
            raise InputError(f"A design has no part {part!r}. Choose from: {', '.join(parts)}.")
        return toolbox.to_control(parts[part], 1 / self.rig.sample_rate_hz)

    def settling_samples(self, plant: Plant | None = None) -> int:
        """How long the loop's slowest mode takes to fall to a thousandth. One that starts below that is left out."""
        plant = plant or self.plant
        radius = float(np.abs(analysis.visible_poles(plant, self.law.feedback, 1e-3)).max())
        return plant.delay_samples + 20 + math.ceil(math.log(1e3) / max(-math.log(max(radius, 1e-3)), 1e-9))

    @property
    def warnings(self) -> list[str]:
        found = [] if self.flow_lpm is None else [_flow_warning(self)]
        found += [warning for each in self.figures for warning in _case_warnings(self.rig, self.flow_lpm, each)]
        found += _requirement_warnings(self) + _disturbance_warnings(self)
        if self.law.shaper and self.plant.delay_samples > MAX_LINE_DELAY:
            found.append(
                f"The delay is longer than the delay line's {MAX_LINE_DELAY} samples, so steps will overshoot."
            )
        poles = self.law.dynamics.poles  # a resonator's may lie on the circle, or be rounded to just outside it
        if (np.abs(poles) >= 1 + 1e-9 * (np.abs(poles.imag) > 1e-6)).any():
            found.append("The controller is unstable on its own, and relies on the loop being closed.")
        elif self.plant.dc_gain == 0:
            found.append("The plant has no gain at 0 Hz, so the loop only quietens it, and cannot hold a reference.")
        elif not self.law.integral_gain:
            found.append("The controller has no integrator, so a steady disturbance leaves a steady error.")
        if self.rig.sensor.unforced_volts == 0:
            found.append("The sensor rests at the ADC's rail, where a board stops the drive. Add an offset to it.")
        hardware = self.rig.hardware
        if hardware.drive_rate_hz > (settled_hz := DACS[hardware.dac].settled_rate_hz):
            found.append(
                f"The {hardware.dac} may not settle between drives at {hardware.drive_rate_hz:g} Hz, so large steps "
                f"can fall short. Drive it at {settled_hz:g} Hz or less, or use the ad5541a."
            )
        return found + rescaling_warnings(self.rig.actuator)


def _case_warnings(rig: Rig, flow_lpm: float | None, figures: CaseFigures) -> list[str]:
    found, modelled, data = [], figures.margins.peak_sensitivity, figures.on_data
    on_case = "" if figures.case.name is None else f" on [{table_name(figures.case.name)}]"
    if figures.worst is None:
        where = "at some flows in flow.range_lpm" if rig.flow else "within the spread of gain and delay"
        found.append(f"The loop is unstable{on_case} {where if flow_lpm is None else 'at flows near this one'}.")
    if modelled > _FRAGILE:
        found.append(f"The peak sensitivity{on_case} is {modelled:.2f}; above 2, a loop is fragile.")
    if data and not data.stable:
        found.append(f"The loop is unstable on the measured response{on_case}, though it is stable on the model.")
    elif data and data.sensitivity > _WORSE_ON_DATA * modelled:
        verdict = "The model misses something there, so go by the measurement."
        if rig.controller.searches:
            verdict = "The limits hold on both."
        elif data.least_sensitivity <= modelled:
            verdict = "The measurement's noise may explain that."
        found.append(
            f"The peak sensitivity{on_case} is {data.sensitivity:.2f} on the measured response, at "
            f"{data.frequency_hz:.4g} Hz, and {modelled:.2f} on the model. {verdict}"
        )
    if figures.rounding > _NOTICEABLE_ROUNDING:
        found.append(
            f"Double precision barely holds the coefficients of [{table_name(figures.case.name)}], so rounding may "
            f"move the margins by {100 * figures.rounding:.0f} %. {ROUNDING_CURE}"
        )
    return found


def _requirement_warnings(design: Design) -> list[str]:
    table, order = design.rig.controller, design.law.feedback.order
    faults = [each.shortfall for each in design.compliance if not each.met]
    if table.max_states and order > table.max_states:
        faults.append(f"controller.max_states is not met: the controller has {order} states")
    if table.objective == "rms" and not table.searches:
        faults.append("controller.objective has no effect on a controller that you give")
    return [f'{fault}. Use method = "robust" to have it designed for.' for fault in faults]


def _disturbance_warnings(design: Design) -> list[str]:
    spectrum, residual, found = design.cases[0].disturbance, design.residual, []
    if not (spectrum and residual):
        return []
    if spectrum.edges_hz[-1] < 2 * (design.margins.first_crossover_hz or 0.0):
        found.append(
            f"The disturbance file ends at {spectrum.edges_hz[-1]:.4g} Hz, and the loop amplifies what lies above its "
            "crossover. The predicted RMS counts nothing there, so it may be too low."
        )
    if rms(residual.output_without_rounding) < _SMOOTHED * design.rig.adc_step_volts:
        found.append(
            "The error that the loop leaves is well under one step of the ADC, so the predicted RMS is rough. Amplify "
            "the sensor to gain more."
        )
    low, high = design.curve.control_limits
    if _NOISE_PEAKS * rms(residual.control) > (high - low) / 2:
        found.append(
            f"The control would move by {rms(residual.control):.2g} V RMS, and often reach a limit, so the predicted "
            "RMS does not hold. Set controller.max_control_rms_volts."
        )
    return found


def _flow_warning(design: Design) -> str:
    table, feedback = flow_table(design.rig), design.law.feedback
    flows = np.linspace(table.lpm[0], table.lpm[-1], _FLOWS_TRIED)
    stable = np.ones(len(flows), dtype=bool)
    for case in design.cases:
        # From the highest flow, so that the longest delay is last.
        gains, delays = gains_and_delays(case.given, table, flows[::-1])
        every_flow = replace(case, spread=list(zip(gains.tolist(), delays.tolist(), strict=True)))
        plants = every_flow.modelled(every_flow.grid(feedback))
        stable &= plants.stable_rows(feedback.response(plants.angles), feedback.poles)[::-1]
    runs = [list(run) for holds, run in groupby(range(len(flows)), stable.__getitem__) if not holds]
    ranges = " and ".join(f"from {flows[run[0]]:.3g} to {flows[run[-1]]:.3g} lpm" for run in runs)
    elsewhere = (
        f"It would be unstable {ranges}."
        if runs
        else f"It would be unstable at no flow from {flows[0]:g} to {flows[-1]:g} lpm, but may have less margin."
    )
    return f"This design is for {design.flow_lpm:g} lpm alone, and is judged over {design.spread_words}. {elsewhere}"
