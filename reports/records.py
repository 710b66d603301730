"""Records against time: a capture, a simulated run, and the mean of measured steps."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from coanda.contract.blocks import Blocks, Figures, Plots, Table, Title, figure
from coanda.contract.results import Columns
from coanda.design.controller.design import Design
from coanda.design.lti.step_figures import StepFigures
from coanda.design.lti.time_response import BAND
from coanda.signals.capture import Capture
from coanda.sim.scenarios import Simulation

from .plots import BLUE, GREEN, GUIDE, Plot, outline
from .words import NOT_REACHED

_STEP_POINTS = 2000
_STEP_ROWS = (
    ("rise_ms", "Rise to 90 %", "ms", ".4g"),
    ("settling_ms", "Settling to within 5 %", "ms", ".4g"),
    ("overshoot_percent", "Overshoot", "%", ".1f"),
    ("undershoot_percent", "Undershoot, the wrong way", "%", ".1f"),
)
_RUN_TITLES = {"step": "Step", "disturbance": "Input disturbance", "windup": "Windup"}


def columns_page(record: Columns) -> Blocks:
    time_s, lost = record["time_s"], int(np.isnan(record["measured"]).sum())
    span = f", from {time_s[0]:.6g} to {time_s[-1]:.6g} s" if len(time_s) else ""
    yield f"{len(time_s):,} samples{span}. " + (f"{lost:,} were lost." if lost else "None was lost.")
    yield Plots(map(_whole_record, [record]))


def _whole_record(record: Columns) -> Plot:
    panels = [("measured", "output", "reference"), ("control_v",), ("second_channel",)]
    labels = ["Output", "Control (V)", "Second channel"][: 2 + ("second_channel" in record)]
    plot = Plot("The whole record", "The output is in the sensor's unit.", "Time (s)", *labels)
    for panel, names in zip(plot.panels, panels, strict=False):
        for name in filter(record.__contains__, names):
            places, values = outline(record[name])
            panel.plot(record["time_s"][places], values, linewidth=0.9, label=name.capitalize())
    return plot


def run_page(run: Simulation) -> Blocks:
    yield Figures(named_figures(run.figures))
    yield Plots(map(_whole_record, [run.trace]))


def simulation_page(
    design: Design, run: Simulation, scenario: str, conditions: str, parameters_id: str, drifts: bool
) -> Blocks:
    def plots() -> Iterator[Plot]:
        yield response_plot(scenario, design, run)
        if drifts:
            yield _whole_record(run.trace)

    yield Title("Simulation", design.name, parameters_id)
    yield conditions
    yield Figures(named_figures(run.figures))
    yield Plots(plots())


def named_figures(figures: Mapping[str, float | None]) -> dict[str, str]:
    """A run's figures as text by their names, from keys that end with their unit."""
    texts = {}
    for key, value in figures.items():
        name, unit = key.replace("iae", "integrated error").replace("percent", "%").rsplit("_", 1)
        texts[name.capitalize()] = figure(value, unit, ".3g" if (value or 0) < 999 else ".0f", NOT_REACHED)
    return texts


def step_page(mean: Capture, initial: float, final: float, unit: str, figures: StepFigures | None = None) -> Blocks:
    """For the mean of measured steps, with its figures if the record shows them."""

    def plots() -> Iterator[Plot]:
        caption = f"The dashed lines are {100 * BAND:g} % of the step from its final level."
        plot = Plot("The mean step", caption, "Time (ms)", f"Output ({unit})", "Control (V)")
        shown = np.s_[:: len(mean.time_s) // _STEP_POINTS + 1]
        plot.top.plot(1e3 * mean.time_s[shown], mean.measured[shown], label="Mean output")
        plot.bottom.plot(1e3 * mean.time_s[shown], mean.control_v[shown], color=GREEN)
        for side in (-BAND, BAND):
            plot.top.axhline(final + side * (final - initial), **GUIDE)
        yield plot

    if figures:
        yield Table(("Step", "Measured", "Allowing for the noise"), [_step_row(figures, *row) for row in _STEP_ROWS])
    yield Plots(plots())


def _step_row(figures: StepFigures, key: str, name: str, unit: str, spec: str) -> tuple[str, str, str]:
    low, high = (None if bound is None or np.isinf(bound) else bound for bound in figures.bounds[key])
    value, extent = figure(figures[key], unit, spec, "not known"), ""
    if low is not None:
        extent = f"{low:{spec}} {unit} or more" if high is None else f"{low:{spec}} to {high:{spec}} {unit}"
    if unit == "%" and figures[key] is not None and low == 0 and (high or 0) >= 0.05:
        value = f"under {high:{spec}} {unit}"  # none of it stands out of the noise
    return name, value, extent


def run_plot(scenario: str, caption: str, design: Design) -> Plot:
    return Plot(_RUN_TITLES[scenario], caption, "Time (ms)", f"Output ({design.rig.sensor.unit})", "Control (V)")


def response_plot(scenario: str, design: Design, run: Simulation) -> Plot:
    caption = "Simulated. This is the plant's own output, without the sensor's noise."
    plot = run_plot(scenario, caption, design)
    draw_run(plot, run)
    return plot


def draw_run(
    plot: Plot, run: Simulation, label: str | None = None, colour: str = BLUE, beside: Sequence[Simulation] = ()
) -> None:
    """The run is drawn for long enough that it settles, and that those `beside` it do too."""
    end = 2.5 * max(
        each.figures.get("settling_ms") or each.figures.get("recovery_ms") or 1e3 * each.trace.time_s[-1]
        for each in (run, *beside)
    )
    trace, time = run.trace, 1e3 * run.trace.time_s
    shown = (time >= -0.05 * end) & (time <= end)
    plot.top.axhline(trace.reference[-1], **GUIDE)
    plot.top.plot(time[shown], trace.output[shown], label=label, color=colour)
    plot.bottom.plot(time[shown], trace.control_v[shown], color=colour)
