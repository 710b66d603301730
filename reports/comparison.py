"""The design report's comparison of the two methods."""

import numpy as np

from coanda.design.comparison import compare, point
from coanda.design.synthesis import Design
from coanda.sim.scenarios import Simulation, preview

from .loop_plots import draw_run, frequency_axis
from .page import Page
from .plots import BLUE, ORANGE, Plot, decibels, limit_fall
from .words import figure

_COLOURS = {"lqg": BLUE, "robust": ORANGE}


def add_comparison(page: Page, design: Design, step: Simulation, disturbance: Simulation) -> None:
    comparison, rig = compare(design), design.rig
    page.section("The two methods on this plant", f"Worst cases are over {_spread_words(design)}.")
    entries = [(design, step, disturbance)]
    if rival := comparison.rival:
        entries.append((rival, preview(rival, "step"), preview(rival, "disturbance")))
        table = rival.rig.controller
        page.text(
            f"The robust design has max_sensitivity = {table.max_sensitivity:.3g} and max_noise_gain = "
            f"{table.max_noise_gain:.3g}."
            if table.method == "robust"
            else f"The LQG design has integral_weight = {table.integral_weight:.3g} "
            f"and effort_weight = {table.effort_weight:.3g}."
        )
    else:
        page.text("The other method gives no usable controller for this plant at a like robustness.")
    page.table(
        ("Method", "Worst sensitivity", "Worst noise gain", "Step settles", "Overshoot", "Recovery", "IAE"),
        [
            (
                each.rig.controller.method + " (this design)" * (each is design),
                *(figure(peak, spec=".2f") for peak in (each.worst_sensitivity, each.worst_noise_gain)),
                figure(its_step.figures["settling_ms"], "ms"),
                figure(its_step.figures["overshoot_percent"], "%", ".1f"),
                *(figure(its_disturbance.figures[key], "ms") for key in ("recovery_ms", "iae_ms")),
            )
            for each, its_step, its_disturbance in entries
        ],
    )

    trade = Plot(
        "Speed against robustness",
        f"LQG over its integral weight; robust over max_sensitivity, at a noise gain of {comparison.noise_limit:.3g}.",
        *("Worst peak sensitivity (lower is safer)", "IAE (ms; lower is faster)"),
    )
    for method, points in (("lqg", comparison.lqg_trade), ("robust", comparison.robust_trade)):
        if points:
            trade.top.plot(*np.array(points).T, marker="o", markersize=3, label=method, color=_COLOURS[method])
    if own := point(design, design.law.feedback):
        trade.top.plot(*own, "*", markersize=13, color=_COLOURS[rig.controller.method], label="this design")
        trade.top.set_ylim(0, min(5 * own.iae_ms, 1.1 * trade.top.dataLim.y1))
    trade.top.margins(x=0.04)

    frequency, angles = frequency_axis(design)
    sensitivity = Plot("Sensitivity", "At the design flow.", "Frequency (Hz)", "Gain (dB)", log_x=True)
    steps, disturbances = (
        Plot(title, "", "Time (ms)", f"Output ({rig.sensor.unit})", "Control (V)")
        for title in ("Step", "Input disturbance")
    )
    # The slower design is drawn first, and sets the time axis.
    for each, its_step, its_disturbance in sorted(entries, key=lambda entry: entry[0].rig.controller.method):
        method = each.rig.controller.method
        loop = each.plant.response(angles) * each.law.feedback.response(angles)
        sensitivity.top.plot(frequency, -decibels(1 + loop), label=method, color=_COLOURS[method])
        draw_run(steps, its_step, method, _COLOURS[method])
        draw_run(disturbances, its_disturbance, method, _COLOURS[method])
    limit_fall(sensitivity.top, 30)
    page.plots(trade, sensitivity, steps, disturbances)


def _spread_words(design: Design) -> str:
    flow, table = design.rig.flow, design.rig.controller
    if flow:
        return f"{flow.range_lpm[0]:g} to {flow.range_lpm[1]:g} lpm"
    return f"±{100 * table.gain_spread:g} % in gain and ±{100 * table.delay_spread:g} % in delay"
