"""The report that `simulate` writes."""

import numpy as np

from coanda.design.controller.design import Design
from coanda.sim.loop import MeteredTrace, Trace
from coanda.sim.scenarios import Simulation

from .loop_plots import response_plot
from .page import Page
from .plots import BLUE, GUIDE, Plot, house_style

_BANDS = 600


@house_style()
def simulation_report(
    design: Design, run: Simulation, scenario: str, conditions: str, parameters_id: str, drifts: bool = False
) -> str:
    page = Page("Simulation", design.name, parameters_id, run.warnings)
    page.text(f"{conditions} The plot shows the plant's own output, without the sensor's noise. Nothing is measured.")
    page.plots(response_plot(scenario.capitalize(), design, run), *([_whole_run(design, run.trace)] if drifts else []))
    return page.html()


def _whole_run(design: Design, trace: Trace) -> Plot:
    columns = {f"Output ({design.rig.sensor.unit})": trace.output, "Control (V)": trace.control_v}
    if isinstance(trace, MeteredTrace) and design.rig.any_meter:
        columns[f"Meter ({design.rig.any_meter.unit})"] = trace.second_channel
    plot = Plot("The whole run", "Each band is from the least to the greatest value.", "Time (s)", *columns)
    starts = np.arange(0, len(trace.time_s), len(trace.time_s) // _BANDS + 1)
    for panel, values in zip(plot.panels, columns.values(), strict=True):
        ends = (extreme.reduceat(values, starts) for extreme in (np.minimum, np.maximum))
        panel.fill_between(trace.time_s[starts], *ends, color=BLUE)
    plot.top.axhline(trace.reference[-1], **GUIDE)
    return plot
