"""What the user of a finished design should be warned of."""

import math
from dataclasses import replace
from itertools import groupby

import numpy as np

from coanda.contract.converters import DACS
from coanda.contract.formats import CODES, NEAR_RAIL, RAIL_BAND
from coanda.contract.microprogram import MAX_LINE_DELAY

from ..plant.curve import rescaling_warnings
from ..plant.flow import flow_table, gains_and_delays
from ..plant.model import ROUNDING_CURE, table_name
from ..rig.schema import Rig
from .analysis import rms
from .design import CaseFigures, Design

_FRAGILE = 2.0
_WORSE_ON_DATA = 1.05
_NOTICEABLE_ROUNDING = 0.01
_FLOWS_TRIED = 120
_SMOOTHED = 0.25  # of the ADC's step. A smaller error does not turn its rounding into white noise.
_NOISE_PEAKS = 2.5  # times the RMS


def warnings_of(design: Design) -> list[str]:
    found = hazards_of(design) + ([] if design.flow_lpm is None else [_flow_warning(design)])
    found += [warning for each in design.figures for warning in _case_warnings(design.rig, each)]
    found += _requirement_warnings(design) + _disturbance_warnings(design)
    if design.law.shaper and design.plant.delay_samples > MAX_LINE_DELAY:
        found.append(f"The delay is longer than the delay line's {MAX_LINE_DELAY} samples, so steps will overshoot.")
    poles = design.law.dynamics.poles  # a resonator's may lie on the circle, or be rounded to just outside it
    if (np.abs(poles) >= 1 + 1e-9 * (np.abs(poles.imag) > 1e-6)).any():
        found.append("The controller is unstable on its own, and relies on the loop being closed.")
    elif design.plant.dc_gain == 0:
        found.append("The plant has no gain at 0 Hz, so the loop only quietens it, and cannot hold a reference.")
    elif not design.law.integral_gain:
        found.append("The controller has no integrator, so a steady disturbance leaves a steady error.")
    if not NEAR_RAIL <= design.rig.tare < CODES - NEAR_RAIL:
        found.append(
            "The sensor rests at the ADC's rail, so a wire that is shorted to it looks like a rig at rest. The board "
            "then stops only after actuator.max_saturated_s. Add an offset to the sensor to have it stop at once."
        )
    hardware = design.rig.hardware
    if hardware.drive_rate_hz > (settled_hz := DACS[hardware.dac].settled_rate_hz):
        found.append(
            f"The {hardware.dac} may not settle between drives at {hardware.drive_rate_hz:g} Hz, so large steps "
            f"can fall short. Drive it at {settled_hz:g} Hz or less, or use the ad5541a."
        )
    return found + rescaling_warnings(design.rig.actuator)


def hazards_of(design: Design) -> list[str]:
    """Why the design must not go to a board, each with its cure."""
    rig, found, gentler = design.rig, [], 'lower the gains, or use method = "robust"'
    if design.flow_lpm is not None:
        where, cure = "at flows near this one", f"Choose another --flow, {gentler}."
    elif rig.flow:
        where, cure = (
            "at some flows in flow.range_lpm",
            f"Narrow that range, design for one flow with --flow, {gentler}.",
        )
    else:
        where, cure = f"within {design.spread_words}", f"Narrow controller.gain_spread and delay_spread, {gentler}."
    for each in design.figures:
        if each.worst is None:
            found.append(f"The loop is unstable{_on_case(each)} {where}. {cure}")
        if each.on_data and not each.on_data.stable:
            found.append(
                f"The loop is unstable on the measured response{_on_case(each)}, though it is stable on the model. "
                f"Measure again, {gentler}."
            )
    if (schedule := design.law.schedule) and rig.second_channel:
        if schedule.worst is None and not found:
            found.append(
                "The loop is unstable at some of the meter's readings. Add a case between those that differ most."
            )
        pulled = design.law.at(rig.pulled_wire_reading + RAIL_BAND / 4 * rig.second_channel.per_lsb)
        if not math.isclose(pulled.integral_gain, design.law.integral_gain):
            found.append("A meter whose wire is pulled would pick gains that suit only one plant. Design it again.")
    return found


def _on_case(figures: CaseFigures) -> str:
    return "" if figures.case.name is None else f" on [{table_name(figures.case.name)}]"


def how_to_shrink(design: Design) -> str:
    """A sentence on how the controller could take fewer clocks, or none if it has nothing to spare."""
    table, states = design.rig.controller, design.law.dynamics.order
    can_shrink, cure = {
        "robust": (states > 0, "set a lower controller.max_states"),
        "lqg": (design.plant.system.order > 1, "give a plant of lower order, since LQG holds a copy of it"),
        "pid": (bool(table.notches), "give it fewer notches"),
        "custom": (states > 0, "give it fewer states"),
    }[table.method]
    return f"Or, to make the controller smaller, {cure}." if can_shrink else ""


def _case_warnings(rig: Rig, figures: CaseFigures) -> list[str]:
    found, modelled, data = [], figures.margins.peak_sensitivity, figures.on_data
    on_case = _on_case(figures)
    if modelled > _FRAGILE:
        found.append(f"The peak sensitivity{on_case} is {modelled:.2f}; above 2, a loop is fragile.")
    if data and data.stable and data.sensitivity > _WORSE_ON_DATA * modelled:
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
