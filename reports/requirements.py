"""A design's sensitivity against frequency, with the bounds that its requirements put on it."""

from typing import Any

import numpy as np

from coanda.contract.blocks import Blocks, Plots
from coanda.design.controller.design import Design
from coanda.design.controller.requirements import Band
from coanda.design.controller.specification import Specification
from coanda.design.lti.system import Array
from coanda.design.plant.cases import sharp_angles

from .plots import BLUE, RED, Plot, decibels, limit_fall

_FORBIDDEN: dict[str, Any] = {"color": RED, "linewidth": 2.0}
_CLOSE_UP = 6  # widths of a tone's band, to each side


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


def requirement_details(design: Design) -> Blocks:
    yield f"Each is judged at its worst: over {design.spread_words}, on every case and measurement."
    specification = design.specification
    whole = _sensitivity_plot("Sensitivity", design, frequency_axis(design)[0], log_x=True)
    draw_bands(whole.top, specification)
    limit_fall(whole.top, fall_to_show_db(specification, 40))
    yield Plots([whole, *(_close_up(design, band) for each in specification.rejections for band in each.bands)])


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
