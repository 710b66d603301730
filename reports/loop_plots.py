"""Plots of a loop that several reports share."""

import numpy as np

from coanda.design.linear import Array
from coanda.design.synthesis import Design
from coanda.sim.scenarios import Simulation

from .plots import BLUE, GUIDE, Plot
from .words import named_figures


def frequency_axis(design: Design) -> tuple[Array, Array]:
    """Frequencies from well below the crossover, and their angles."""
    rate = design.rig.sample_rate_hz
    frequency = np.geomspace((design.margins.crossover_hz or rate / 1e3) / 30, rate / 2 * 0.999, 1500)
    return frequency, 2 * np.pi * frequency / rate


def response_plot(title: str, design: Design, run: Simulation) -> Plot:
    caption = ", ".join(f"{name} {text}" for name, text in named_figures(run.figures))
    plot = Plot(
        title, f"{caption[0].upper()}{caption[1:]}.", "Time (ms)", f"Output ({design.rig.sensor.unit})", "Control (V)"
    )
    draw_run(plot, run)
    return plot


def draw_run(plot: Plot, run: Simulation, label: str | None = None, colour: str = BLUE) -> None:
    trace = run.trace
    settled = run.figures.get("settling_ms") or run.figures.get("recovery_ms") or 1e3 * trace.time_s[-1]
    end = max(2.5 * settled, plot.top.dataLim.x1 if plot.top.lines else 0)
    time = 1e3 * trace.time_s
    shown = (time >= -0.05 * end) & (time <= end)
    plot.top.axhline(trace.reference[-1], **GUIDE)
    plot.top.plot(time[shown], trace.output[shown], label=label, color=colour)
    plot.bottom.plot(time[shown], trace.control_v[shown], color=colour)
