"""The report that `design` writes."""

import math
from collections.abc import Sequence

import numpy as np

from coanda.contract.bank import parameters_id
from coanda.design.controller.analysis import Margins
from coanda.design.controller.comparison import Comparison
from coanda.design.controller.design import Design
from coanda.design.lti.system import Array
from coanda.design.plant.curve import Curve
from coanda.design.quantise.quantiser import Quantised
from coanda.design.schedule.figures import design_at, plants_of
from coanda.hdl.core.datapath import LATENCY
from coanda.sim.response_times import ResponseTime
from coanda.sim.scenarios import previews

from .cases import add_cases, add_measurements
from .comparison import add_comparison, labelled_designs
from .disturbance import add_disturbance
from .loop_plots import RUN_TITLES, frequency_axis, response_plot
from .page import Page
from .plots import BLUE, GREY, GUIDE, ORANGE, Plot, bode, decibels, draw_response, house_style, limit_fall
from .requirements import add_requirements, draw_bands, fall_to_show_db
from .schedule import add_response_times, add_schedule
from .words import MARGIN_HEADER, figure, hertz, margin_cells, margin_notes, margin_rows, milliseconds


@house_style()
def design_report(
    comparison: Comparison, quantised: Quantised, warnings: list[str], times: Sequence[ResponseTime] = ()
) -> str:
    design = comparison.design
    rig, plant = design.rig, design.plant
    page = Page("Design report", design.name, parameters_id(quantised.parameters), warnings)
    gain_words = "an integrator" if math.isinf(plant.dc_gain) else f"a DC gain of {figure(plant.dc_gain)}"
    page.text(
        f'Method "{rig.controller.method}" at {rig.sample_rate_hz:g} Hz, '
        f"for a plant of order {(plant.continuous or plant.system).order} "
        f"with {gain_words} and a delay of {plant.exact_delay_samples:g} samples. "
        "Every figure is computed or simulated from the rig file; none is measured on the closed loop. "
        f"The worst peak sensitivity is the highest over {design.spread_words}. Below 1.6 is comfortable."
    )
    runs = previews(design)
    usual = design_at(design, plants_of(design).nominal).margins if design.law.schedule else design.margins
    gain, phase, crossover, _ = margin_cells(usual)
    tiles = {
        "Gain margin": gain,
        "Phase margin": phase,
        "Crossover": crossover,
        "Bandwidth": hertz(usual.bandwidth_hz) if usual.bandwidth_hz else "none: S is above -3 dB",
        "Worst peak sensitivity": figure(design.worst_sensitivity, spec=".2f", missing="unstable"),
    }
    if design.measured_sensitivity:
        tiles["Peak sensitivity on the measured response"] = f"{design.measured_sensitivity:.2f}"
    if design.output_rms:
        tiles["Noise left on the output, RMS"] = figure(design.output_rms, rig.sensor.unit, ".3g")
    if "step" in runs:
        tiles["Step settles in"] = milliseconds(runs["step"].figures["settling_ms"])
    page.tiles(tiles | {"Disturbance recovers in": milliseconds(runs["disturbance"].figures["recovery_ms"])})
    add_schedule(page, design)
    page.section("The fallback controller's loop" if design.law.schedule else "The loop")
    page.table(MARGIN_HEADER, margin_rows(design.margins, design.margins_without_delay, quantised.margins))
    notes = margin_notes(design.margins, (each.margins for each in design.figures))
    page.text(" ".join(["The bandwidth is where the sensitivity first rises to -3 dB.", *notes]))
    page.plots(*_loop_plots(design))
    add_requirements(page, design)
    add_disturbance(page, design)
    add_measurements(page, design)
    add_cases(page, design)
    page.section(
        "Responses",
        "Simulated with the floating-point controller, without noise. IAE is the area of the error, divided by the "
        "size of the disturbance.",
    )
    page.plots(*(response_plot(RUN_TITLES[scenario], design, run) for scenario, run in runs.items()))
    add_response_times(page, labelled_designs(comparison), list(times))
    add_comparison(page, comparison, runs)
    page.section("The actuator")
    page.plots(*_curve_plots(design.curve, quantised))
    _add_formats(page, quantised)
    return page.html()


def _loop_plots(design: Design) -> list[Plot]:
    frequency, angles = frequency_axis(design)
    plant, undelayed = design.plant.response(angles), design.plant.varied(1.0, 0).system.response(angles)
    controller = design.law.feedback.response(angles)
    plant_plot = bode("Plant", "From control volts to sensor volts.")
    loop_plot = bode("Loop", "Plant times controller. The dots mark where the margins are read.")
    for plot, factor in ((plant_plot, 1), (loop_plot, controller)):
        draw_response(plot, frequency, undelayed * factor, "Without the delay", color=GREY, linestyle="--")
        draw_response(plot, frequency, plant * factor, "With the delay", color=BLUE)
        limit_fall(plot.top, 90)
        limit_fall(plot.bottom, 540)
    _mark_margins(loop_plot, frequency, plant * controller, design.margins)

    sensitivity = Plot("Sensitivity", "On the nominal plant.", "Frequency (Hz)", "Gain (dB)", log_x=True)
    if design.rig.controller.searches:
        sensitivity.top.axhline(decibels(design.specification.limits.sensitivity), label="Limit on S", **GUIDE)
    sensitivity.top.plot(frequency, decibels(1 / (1 + plant * controller)), label="S: disturbance to output")
    sensitivity.top.plot(frequency, decibels(1 - 1 / (1 + plant * controller)), label="T: noise to output")
    draw_bands(sensitivity.top, design.specification)
    limit_fall(sensitivity.top, fall_to_show_db(design.specification, 40))
    controller_plot = bode("Controller", "From error volts to control volts.")
    draw_response(controller_plot, frequency, controller)
    following = bode("Reference to output", "With the feed-forward, on the nominal plant and away from the limits.")
    draw_response(following, frequency, plant * design.law.from_reference(angles) / (1 + plant * controller))
    limit_fall(following.top, 40)
    limit_fall(following.bottom, 540)
    return [plant_plot, loop_plot, sensitivity, following, controller_plot, _noise_gain_plot(design)]


def _noise_gain_plot(design: Design) -> Plot:
    plot = Plot(
        "Noise gain",
        f"From the sensor's noise to the control, times the DC gain. It peaks at {design.noise_gain:.2f}.",
        "Frequency (Hz)",
        "Gain",
        log_x=True,
    )
    frequency, angles = frequency_axis(design)
    controller, case = design.law.feedback.response(angles), design.cases[0]
    plot.top.plot(frequency, case.without_spread().modelled(angles).peaks(controller)[1], label="Nominal")
    worst = np.max([each.modelled(angles).peaks(controller)[1] for each in design.cases], axis=0)
    plot.top.plot(frequency, worst, label="At worst", linewidth=0.8)
    if design.rig.controller.searches:
        plot.top.axhline(design.specification.limits.noise_gain, label="Limit", **GUIDE)
    return plot


def _mark_margins(plot: Plot, frequency: Array, loop: np.ndarray, margins: Margins) -> None:
    gain, phase = plot.top.lines[-1].get_ydata(), plot.bottom.lines[-1].get_ydata()
    plot.top.axhline(0, **GUIDE)
    plot.bottom.axhline(-180, **GUIDE)
    marks = []
    if margins.gain_db is not None:
        marks.append(
            (plot.top, gain, np.abs(loop + 10 ** (-margins.gain_db / 20)).argmin(), f"{margins.gain_db:.1f} dB")
        )
    if margins.crossover_hz is not None:
        marks.append(
            (plot.bottom, phase, np.abs(frequency - margins.crossover_hz).argmin(), f"{margins.phase_deg:.0f}°")
        )
    for panel, values, place, text in marks:
        panel.plot(frequency[place], values[place], "o", color=ORANGE)
        panel.annotate(
            text, (frequency[place], values[place]), (-4, -14), textcoords="offset points", ha="right", color=ORANGE
        )


def _curve_plots(curve: Curve, quantised: Quantised) -> list[Plot]:
    amplitude, control = np.linspace(curve.low, curve.high, 300), np.linspace(*curve.control_limits, 300)
    forward = Plot(
        "The actuator's curve, F",
        "The effect of each amplitude on the plant.",
        "Amplitude (V)",
        "Effective control (V)",
    )
    forward.top.plot(amplitude, curve(amplitude))
    note = f"The board's table of it is right to {quantised.table_error_lsb:.2f} steps of a 16-bit DAC."
    inverse = Plot(
        "The inverse of F",
        "The actuator is linear, so the board needs no table." if curve.linear else note,
        "Control (V)",
        "Amplitude (V)",
    )
    inverse.top.plot(control, curve.inverse(control))
    for plot in (forward, inverse):
        plot.top.plot(amplitude, amplitude, **GUIDE)
    return [forward, inverse]


def _add_formats(page: Page, quantised: Quantised) -> None:
    parameters = quantised.parameters
    page.section(
        "Numbers on the board",
        f"The controller takes {parameters.clocks_per_sample} clock cycles for each sample, and the drive changes "
        f"{LATENCY} cycles after the sensor is read. The board holds each quantity below as an integer. Its worst case "
        "is the largest value that any sequence of sensor readings can give it. With 0 or more bits to spare, it "
        "cannot overflow. Qm.n means about m bits before the binary point and n after it, for a value in volts.",
    )
    page.table(
        ("Quantity", "Format", "Smallest step (V)", "Worst case (V)", "Bits to spare"),
        [
            (
                word.name,
                word.q_format,
                f"{word.lsb_volts:.3g}",
                figure(word.bound_volts),
                figure(word.headroom_bits, spec=".1f"),
            )
            for word in quantised.formats
        ],
    )
