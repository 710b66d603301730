"""The design report's parts on each case, and on each measured response."""

import numpy as np

from coanda.design.controller.design import Design
from coanda.design.lti.frequency_response import NOISE_ALLOWANCE
from coanda.design.plant.cases import Case

from .loop_plots import frequency_axis
from .page import Page
from .plots import BLUE, GUIDE, ORANGE, Plot, bode, decibels, degrees, draw_response, limit_fall
from .words import CASE_HEADER, case_rows

_DOTS = {"linestyle": "none", "marker": ".", "markersize": 3.5, "color": ORANGE}
_MOST_DOTS = 1500


def add_cases(page: Page, design: Design) -> None:
    if len(design.cases) == 1:
        return
    page.section("Each case", f"The one controller on each plant. Worst cases are over {design.spread_words}.")
    rows = [(each.case.name, each.margins, each.worst.sensitivity if each.worst else None) for each in design.figures]
    page.table(CASE_HEADER, case_rows(rows))
    frequency, angles = frequency_axis(design)
    plants = bode("Plants", "From control volts to sensor volts.")
    sensitivity = Plot("Sensitivity", "On each case's nominal plant.", "Frequency (Hz)", "Gain (dB)", log_x=True)
    controller = design.law.feedback.response(angles)
    for case in design.cases:
        response, label = case.plant.response(angles), (case.name or "[plant]").lstrip("_")
        draw_response(plants, frequency, response, label)
        sensitivity.top.plot(frequency, -decibels(1 + response * controller), label=label)
    limit_fall(plants.top, 90)
    limit_fall(plants.bottom, 720)
    limit_fall(sensitivity.top, 30)
    page.plots(plants, sensitivity)


def add_measurements(page: Page, design: Design) -> None:
    for each in design.figures:
        if not each.on_data:
            continue
        page.section(
            "On the measurement" + (f" of {each.case.name}" if each.case.name else ""),
            f"The peak sensitivity is {each.on_data.sensitivity:.3f} on the measured points, at "
            f"{each.on_data.frequency_hz:.4g} Hz, and {each.margins.peak_sensitivity:.3f} on the model.",
        )
        page.plots(*_measured_plots(design, each.case))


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
    plant.top.plot(points * to_hz, decibels(values), label="Measured", **_DOTS)
    phase = np.interp(points, angles, degrees(model)) + np.angle(values / case.plant.response(points), deg=True)
    plant.bottom.plot(points * to_hz, phase, **_DOTS)
    draw_response(plant, angles * to_hz, model, "Model", color=BLUE)
    limit_fall(plant.top, 90)

    sensitivity = Plot("Sensitivity", "With this controller.", "Frequency (Hz)", "|S|", log_x=True)
    sensitivity.top.plot(points * to_hz, 1 / distance, label="Measured", **_DOTS)
    sensitivity.top.plot(angles * to_hz, 1 / np.abs(1 + model * feedback.response(angles)), label="Model", color=BLUE)
    if design.rig.controller.searches:
        sensitivity.top.axhline(design.rig.controller.max_sensitivity, label="Limit", **GUIDE)
    return [plant, sensitivity]
