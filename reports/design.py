"""A design: first what was asked and what was reached, and then the details that a report folds away."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from coanda.contract.bank import parameters_id
from coanda.contract.blocks import Blocks, Details, Figures, Plots, Table, Title, figure
from coanda.design.comparison import Comparison
from coanda.design.controller.analysis import Margins
from coanda.design.controller.design import Design
from coanda.design.controller.requirements import Compliance
from coanda.design.lti.system import Array
from coanda.design.plant.curve import Curve
from coanda.design.quantise.quantiser import Quantised
from coanda.hdl.core.datapath import LATENCY
from coanda.sim.response_times import ResponseTime
from coanda.sim.scenarios import Simulation, previews

from .cases import case_details, cases_table, measurement_details
from .comparison import comparison_details, labelled_designs
from .plots import BLUE, GREY, GUIDE, ORANGE, Plot, bode, decibels, draw_response, gain_plot, limit_fall
from .records import response_plot
from .requirements import (
    disturbance_details,
    draw_bands,
    fall_to_show_db,
    frequency_axis,
    noise_words,
    requirement_details,
)
from .schedule import response_time_details, response_times_table, schedule_details, schedule_words
from .words import MARGIN_LABELS, hertz, margin_cells, margin_notes, margins_table, milliseconds, requirements_table

_LIMITS = {"max_sensitivity": "the worst peak sensitivity", "max_noise_gain": "the worst noise gain"}


def design_page(
    design: Design,
    runs: Mapping[str, Simulation] | None = None,
    quantised: Quantised | None = None,
    times: Sequence[ResponseTime] = (),
) -> Blocks:
    """`runs` are the design's previews, if they are at hand, and `times` its response times over flow."""
    rig, plant, runs = design.rig, design.plant, runs or previews(design)
    yield Title("Design", design.name, parameters_id(quantised.parameters) if quantised else None)
    gain_words = "an integrator" if math.isinf(plant.dc_gain) else f"a DC gain of {figure(plant.dc_gain)}"
    yield (
        f'Method "{rig.controller.method}" at {rig.sample_rate_hz:g} Hz, for a plant of order '
        f"{(plant.continuous or plant.system).order} with {gain_words} and a delay of {plant.exact_delay_samples:g} "
        f"samples. Every figure is computed or simulated. Worst cases are over {design.spread_words}."
    )
    yield asked_and_reached(design)
    if design.law.schedule:
        yield schedule_words(design)
        yield response_times_table({"": times})
        yield "If the meter is lost or leaves that range, a fallback controller runs. These margins are that one's."
    timed = {"Step settles in": runs["step"].figures["settling_ms"]} if "step" in runs else {}
    timed["Disturbance recovers in"] = runs["disturbance"].figures["recovery_ms"]
    yield Figures(design_figures(design) | {label: milliseconds(time_ms) for label, time_ms in timed.items()})
    if len(design.cases) > 1:
        yield cases_table(design)
    yield from margin_notes(design.margins, (each.margins for each in design.figures))
    if design.residual:
        yield noise_words(design)
    yield Plots(_main_plots(design, runs))


def design_figures(design: Design) -> dict[str, str]:
    """The figures that need no simulation."""
    figures = dict(zip(MARGIN_LABELS[:3], margin_cells(design.margins), strict=False))
    figures["Bandwidth"] = hertz(design.margins.bandwidth_hz)
    figures["Worst peak sensitivity"] = figure(design.worst_sensitivity, spec=".2f", missing="unstable")
    if design.measured_sensitivity:
        figures["Peak sensitivity on the measured response"] = f"{design.measured_sensitivity:.3f}"
    figures["Noise gain"] = f"{design.noise_gain:.3g}"
    if (pid := design.pid) and design.rig.controller.method == "pid":
        figures |= {"kp": figure(pid.kp, "V/V"), "ki": figure(pid.ki, "V/V per s")}
        figures |= {"kd": figure(pid.kd, "V/V × s"), "Filter on kd": hertz(pid.filter_hz)} if pid.filter_hz else {}
        figures |= {"Notches": ", ".join(hertz(each.frequency_hz) for each in pid.notches)} if pid.notches else {}
    return figures


def asked_and_reached(design: Design) -> Table:
    """The limits that a search keeps, and each requirement. It has no rows for a controller that was given."""
    limits = zip(design.specification.limits, (design.worst_sensitivity, design.worst_noise_gain), strict=True)
    kept = [
        Compliance.of(key, what, "", most, worst or math.nan, least=False)
        for (key, what), (most, worst) in zip(_LIMITS.items(), limits, strict=True)
        if design.rig.controller.searches and most < math.inf
    ]
    return requirements_table(kept + design.compliance)


def full_design_page(
    comparison: Comparison,
    runs: Mapping[str, Simulation],
    quantised: Quantised,
    times: Sequence[ResponseTime],
    boards: Sequence[str],
) -> Blocks:
    design, cannot_overflow = comparison.design, all(word.headroom_bits >= 0 for word in quantised.formats)
    yield from design_page(design, runs, quantised, times)
    yield (
        f"The controller takes {quantised.parameters.clocks_per_sample} clock cycles for each sample. It is fast "
        f"enough on: {', '.join(boards)}." + " No reading of the sensor can make it overflow." * cannot_overflow
    )
    for heading, applies, blocks in (
        ("The loop in detail", True, _loop_details(design, quantised)),
        ("The schedule", design.law.schedule, schedule_details(design)),
        ("Each requirement", design.specification.bands, requirement_details(design)),
        ("Under the disturbance", design.residual, disturbance_details(design)),
        ("On the measurements", design.measured_sensitivity, measurement_details(design)),
        ("Each case", len(design.cases) > 1, case_details(design)),
        ("Response times over flow", times, response_time_details(labelled_designs(comparison), times)),
        ("Beside other controllers", True, comparison_details(comparison, runs)),
        ("The actuator's curve", not design.curve.linear, _curve_details(design.curve, quantised)),
        ("Numbers on the board", True, _format_details(quantised)),
    ):
        if applies:
            yield Details(heading, blocks)


def _main_plots(design: Design, runs: Mapping[str, Simulation]) -> Iterator[Plot]:
    yield from (response_plot(scenario, design, run) for scenario, run in runs.items())
    frequency, angles = frequency_axis(design)
    controller = design.law.feedback.response(angles)
    loop = design.plant.response(angles) * controller
    plot = gain_plot("Sensitivity", "On the nominal plant. The bandwidth is where S first rises to -3 dB.")
    if design.rig.controller.searches:
        plot.top.axhline(decibels(design.specification.limits.sensitivity), label="Limit on S", **GUIDE)
    plot.top.plot(frequency, decibels(1 / (1 + loop)), label="S: disturbance to output")
    plot.top.plot(frequency, decibels(loop / (1 + loop)), label="T: noise to output")
    draw_bands(plot.top, design.specification)
    limit_fall(plot.top, fall_to_show_db(design.specification, 40))
    yield plot
    plot = _with_and_without_delay("Loop", "Plant times controller. The dots mark the margins.", design, controller)
    _mark_margins(plot, frequency, loop, design.margins)
    yield plot


def _with_and_without_delay(title: str, caption: str, design: Design, factor: np.ndarray | float) -> Plot:
    plot, (frequency, angles) = bode(title, caption), frequency_axis(design)
    undelayed = design.plant.varied(1.0, 0).system.response(angles)
    draw_response(plot, frequency, undelayed * factor, "Without the delay", color=GREY, linestyle="--")
    draw_response(plot, frequency, design.plant.response(angles) * factor, "With the delay", color=BLUE)
    limit_fall(plot.top, 90)
    limit_fall(plot.bottom, 540)
    return plot


def _loop_details(design: Design, quantised: Quantised) -> Blocks:
    loops = {"With the delay": design.margins, "Without the delay": design.margins_without_delay}
    yield margins_table("Loop", loops | {"As quantised": quantised.margins})
    frequency, angles = frequency_axis(design)
    plant, controller = design.plant.response(angles), design.law.feedback.response(angles)
    plant_plot = _with_and_without_delay("Plant", "From control volts to sensor volts.", design, 1.0)
    controller_plot = bode("Controller", "From error volts to control volts.")
    draw_response(controller_plot, frequency, controller)
    following = bode("Reference to output", "With the feed-forward, on the nominal plant and away from the limits.")
    draw_response(following, frequency, plant * design.law.from_reference(angles) / (1 + plant * controller))
    limit_fall(following.top, 40)
    limit_fall(following.bottom, 540)
    yield Plots([plant_plot, controller_plot, following, _noise_gain_plot(design)])


def _noise_gain_plot(design: Design) -> Plot:
    plot = gain_plot("Noise gain", "From the sensor's noise to the control, times the DC gain.", "Gain")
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


def _curve_details(curve: Curve, quantised: Quantised) -> Blocks:
    yield f"The board undoes it with a table, which is right to {quantised.table_error_lsb:.2f} steps of a 16-bit DAC."
    plot = Plot("The curve", "The effect of each amplitude on the plant.", "Amplitude (V)", "Control (V)")
    amplitude = np.linspace(curve.low, curve.high, 300)
    plot.top.plot(amplitude, curve(amplitude))
    yield Plots([plot])


def _format_details(quantised: Quantised) -> Blocks:
    yield (
        f"The drive changes {LATENCY} clock cycles after the sensor is read. The board holds each quantity below as an "
        "integer. Its worst case is the largest value that any sequence of sensor readings can give it. With 0 or more "
        "bits to spare, it cannot overflow. Qm.n means about m bits before the binary point and n after it, for a "
        "value in volts."
    )
    yield Table(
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
