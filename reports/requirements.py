"""The design report's part on each requirement, and their bounds on other plots."""

from typing import Any

import numpy as np

from coanda.design.controller.design import Design
from coanda.design.controller.requirements import Band
from coanda.design.controller.specification import Specification
from coanda.design.lti.system import Array

from .loop_plots import frequency_axis
from .page import Page
from .plots import BLUE, RED, Plot, decibels, limit_fall
from .words import REQUIREMENT_HEADER, requirement_rows

_FORBIDDEN: dict[str, Any] = {"color": RED, "linewidth": 2.0}
_CLOSE_UP = 6  # widths of a tone's band, to each side


def draw_bands(panel: Any, specification: Specification, in_decibels: bool = True) -> None:
    """Each bound on |S|. One that starts at 0 Hz is drawn from the axis."""
    lowest_hz = panel.get_xlim()[0]
    for place, band in enumerate(specification.bands):
        frequency = np.union1d(band.grid_hz(), lowest_hz)
        frequency = frequency[(frequency > 0) & np.isfinite(band.levels(np.maximum(frequency, 1e-300)))]
        levels = decibels(band.levels(frequency)) if in_decibels else band.levels(frequency)
        ends = {"marker": "v", "markersize": 4, "markevery": [0, -1]}  # since a tone's band is thinner than a line
        panel.plot(frequency, levels, label=None if place else "Required", **_FORBIDDEN, **ends)


def fall_to_show_db(specification: Specification, usual_db: float) -> float:
    return max(usual_db, 20 - min((min(band.level_db) for band in specification.bands), default=0.0))


def add_requirements(page: Page, design: Design) -> None:
    if not design.compliance:
        return
    page.section(
        "Requirements", f"Each is judged at its worst: over {design.spread_words}, on every case and measurement."
    )
    page.table(REQUIREMENT_HEADER, requirement_rows(design.compliance))
    specification = design.specification
    if specification.bands:
        whole = _sensitivity_plot("Sensitivity", design, frequency_axis(design)[0], log_x=True)
        draw_bands(whole.top, specification)
        limit_fall(whole.top, fall_to_show_db(specification, 40))
        page.plots(whole, *(_close_up(design, band) for each in specification.rejections for band in each.bands))


def _sensitivity_plot(title: str, design: Design, frequency_hz: Array, log_x: bool = False) -> Plot:
    plot = Plot(title, "The shading spans every modelled plant.", "Frequency (Hz)", "|S| (dB)", log_x=log_x)
    angles = 2 * np.pi * frequency_hz / design.rig.sample_rate_hz
    controller = design.law.feedback.response(angles)
    every = -decibels(1 + np.vstack([case.modelled(angles).centres for case in design.cases]) * controller)
    plot.top.fill_between(frequency_hz, every.min(axis=0), every.max(axis=0), color=BLUE, alpha=0.2, linewidth=0)
    plot.top.plot(frequency_hz, -decibels(1 + design.plant.response(angles) * controller), label="Nominal", color=BLUE)
    return plot


def _close_up(design: Design, band: Band) -> Plot:
    (low, high), centre = band.frequency_hz, float(np.mean(band.frequency_hz))
    reach = min(max(_CLOSE_UP, 10 ** (-band.level_db[0] / 20)) * (high - low), 0.5 * centre)
    frequency = np.union1d(np.linspace(centre - reach, centre + reach, 601), np.linspace(low, high, 41))
    plot = _sensitivity_plot(f"Close to {centre:g} Hz", design, frequency[frequency < design.rig.sample_rate_hz / 2])
    plot.top.plot(*band, label="Required", **_FORBIDDEN)
    limit_fall(plot.top, 30 - band.level_db[0])
    return plot
