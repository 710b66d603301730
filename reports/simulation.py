"""The report that `simulate` writes."""

from coanda.design.controller.design import Design
from coanda.sim.scenarios import Simulation

from .loop_plots import response_plot
from .page import Page
from .plots import house_style


@house_style()
def simulation_report(design: Design, run: Simulation, scenario: str, conditions: str, parameters_id: str) -> str:
    page = Page("Simulation", design.name, parameters_id, run.warnings)
    page.text(f"{conditions} The plot shows the plant's own output, without the sensor's noise. Nothing is measured.")
    page.plots(response_plot(scenario.capitalize(), design, run))
    return page.html()
