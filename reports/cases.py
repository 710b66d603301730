"""The design report's parts on each case, and on each measured response."""

import numpy as np

from coanda.contract.blocks import Blocks, Plots, Table
from coanda.design.controller.design import Design
from coanda.design.lti.frequency_response import NOISE_ALLOWANCE
from coanda.design.plant.cases import Case

from .plots import BLUE, GUIDE, ORANGE, Plot, bode, decibels, draw_points, draw_response, gain_plot, limit_fall
from .requirements import frequency_axis
from .words import MARGIN_LABELS, margin_cells

_DOTS = {"linestyle": "none", "marker": ".", "markersize": 3.5, "color": ORANGE}
_MOST_DOTS = 1500


def cases_table(design: Design) -> Table:
    rows = [
        (
            each.case.name or "[plant]",
            *margin_cells(each.margins),
            f"{each.worst.sensitivity:.3f}" if each.worst else "unstable",
        )
        for each in design.figures
    ]
    return Table(("Case", *MARGIN_LABELS, "Worst sensitivity"), rows)


def case_details(design: Design) -> Blocks:
    frequency, angles = frequency_axis(design)
    plants = bode("Plants", "From control volts to sensor volts.")
    sensitivity = gain_plot("Sensitivity", "On each case's nominal plant.")
    controller = design.law.feedback.response(angles)
    for case in design.cases:
        response, label = case.plant.response(angles), (case.name or "[plant]").lstrip("_")
        draw_response(plants, frequency, response, label)
        sensitivity.top.plot(frequency, -decibels(1 + response * controller), label=label)
    limit_fall(plants.top, 90)
    limit_fall(plants.bottom, 720)
    limit_fall(sensitivity.top, 30)
    yield Plots([plants, sensitivity])


def measurement_details(design: Design) -> Blocks:
    for each in design.figures:
        if each.on_data:
            yield (
                f"The peak sensitivity on {each.case.name or '[plant]'} is {each.on_data.sensitivity:.3f} on the "
                f"measured points, at {each.on_data.frequency_hz:.4g} Hz, and {each.margins.peak_sensitivity:.3f} on "
                "the model."
            )
            yield Plots(_measured_plots(design, each.case))


def _measured_plots(design: Design, case: Case) -> list[Plot]:
    points, values, uncertainty = case.measured_points()
    feedback, to_hz = design.law.feedback, case.rate_hz / (2 * np.pi)
    distance = np.abs(1 + values * feedback.response(points))
    # Of each run of neighbours, the one that is nearest to instability is drawn.
    runs = np.array_split(np.arange(len(points)), min(len(points), _MOST_DOTS))
    shown = np.array([run[distance[run].argmin()] for run in runs])
    points, values, uncertainty, distance = points[shown], values[shown], uncertainty[shown], distance[shown]
    angles = np.union1d(np.geomspace(points[0], points[-1], 1200), points)
    model = case.plant.response(angles)

    plant = bode("Plant", f"The band is {NOISE_ALLOWANCE:g} times each point's uncertainty.")
    size, noise = np.abs(values), NOISE_ALLOWANCE * uncertainty
    band = decibels(np.maximum(size - noise, size / 10)), decibels(size + noise)
    plant.top.fill_between(points * to_hz, *band, color=ORANGE, alpha=0.15, linewidth=0)
    draw_response(plant, angles * to_hz, model, "Model", color=BLUE, zorder=3)
    draw_points(plant, points * to_hz, values, case.plant.response(points), "Measured", **_DOTS)
    limit_fall(plant.top, 90)

    sensitivity = gain_plot("Sensitivity", "With this controller.", "|S|")
    sensitivity.top.plot(points * to_hz, 1 / distance, label="Measured", **_DOTS)
    sensitivity.top.plot(angles * to_hz, 1 / np.abs(1 + model * feedback.response(angles)), label="Model", color=BLUE)
    if design.rig.controller.searches:
        sensitivity.top.axhline(design.rig.controller.max_sensitivity, label="Limit", **GUIDE)
    return [plant, sensitivity]
