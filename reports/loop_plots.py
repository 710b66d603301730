"""Plots of a loop that several reports share."""

from collections.abc import Sequence

import numpy as np

from coanda.design.controller.design import Design
from coanda.design.lti.system import Array
from coanda.design.plant.cases import sharp_angles
from coanda.sim.scenarios import Simulation

from .plots import BLUE, GUIDE, Plot
from .words import named_figures

RUN_TITLES = {"step": "Step", "disturbance": "Input disturbance"}


def frequency_axis(design: Design) -> tuple[Array, Array]:
    """Frequencies from well below the crossover, and their angles."""
    rate, wide = design.rig.sample_rate_hz, np.geomspace(1e-7, 3, 400)
    gain = np.abs(design.plant.response(wide) * design.law.feedback.response(wide))
    first_fall_hz = wide[(gain < 1).argmax()] * rate / (2 * np.pi) if gain[0] > 1 > gain.min() else rate
    lowest_hz = min(design.margins.first_crossover_hz or rate / 1e3, first_fall_hz) / 30
    lowest_hz = min([lowest_hz, *(min(filter(None, band.frequency_hz)) / 3 for band in design.specification.bands)])
    sharp_hz = sharp_angles(design.law.feedback.poles, 8) * rate / (2 * np.pi)
    frequency = np.union1d(np.geomspace(lowest_hz, rate / 2 * 0.999, 1500), sharp_hz)
    return frequency, 2 * np.pi * frequency / rate


def run_plot(title: str, caption: str, design: Design) -> Plot:
    return Plot(title, caption, "Time (ms)", f"Output ({design.rig.sensor.unit})", "Control (V)")


def response_plot(title: str, design: Design, run: Simulation) -> Plot:
    caption = ", ".join(f"{name} {text}" for name, text in named_figures(run.figures))
    plot = run_plot(title, f"{caption[0].upper()}{caption[1:]}.", design)
    draw_run(plot, run)
    return plot


def draw_run(
    plot: Plot, run: Simulation, label: str | None = None, colour: str = BLUE, beside: Sequence[Simulation] = ()
) -> None:
    """For long enough that it settles, and those `beside` it too."""
    end = 2.5 * max(
        each.figures.get("settling_ms") or each.figures.get("recovery_ms") or 1e3 * each.trace.time_s[-1]
        for each in (run, *beside)
    )
    trace, time = run.trace, 1e3 * run.trace.time_s
    shown = (time >= -0.05 * end) & (time <= end)
    plot.top.axhline(trace.reference[-1], **GUIDE)
    plot.top.plot(time[shown], trace.output[shown], label=label, color=colour)
    plot.bottom.plot(time[shown], trace.control_v[shown], color=colour)
