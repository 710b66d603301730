"""A design against frequency: the bounds that its requirements set, and what it leaves of the disturbance."""

from typing import Any

import numpy as np

from coanda.contract.blocks import Blocks, Plots, figure
from coanda.design.controller.analysis import Residual
from coanda.design.controller.design import Design
from coanda.design.controller.requirements import Band
from coanda.design.controller.specification import Specification
from coanda.design.lti.system import Array
from coanda.design.plant.cases import sharp_angles

from .plots import BLUE, GREY, RED, Plot, decibels, gain_plot, limit_fall

_FORBIDDEN: dict[str, Any] = {"color": RED, "linewidth": 2.0}
_CLOSE_UP = 6  # widths of a tone's band, to each side


def frequency_axis(design: Design) -> tuple[Array, Array]:
    """Frequencies from well below the crossover, and their angles."""
    rate, wide = design.rig.sample_rate_hz, np.geomspace(1e-7, 3, 400)
    gain = np.abs(design.loop_gain(wide))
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
    plot.top.plot(frequency_hz, -decibels(1 + design.loop_gain(angles)), label="Nominal", color=BLUE)
    return plot


def _close_up(design: Design, band: Band) -> Plot:
    (low, high), centre = band.frequency_hz, float(np.mean(band.frequency_hz))
    reach = min(max(_CLOSE_UP, 10 ** (-band.level_db[0] / 20)) * (high - low), 0.5 * centre)
    frequency = np.union1d(np.linspace(centre - reach, centre + reach, 601), np.linspace(low, high, 41))
    plot = _sensitivity_plot(f"Close to {centre:g} Hz", design, frequency[frequency < design.rig.sample_rate_hz / 2])
    plot.top.plot(*band, label="Required", **_FORBIDDEN)
    limit_fall(plot.top, 30 - band.level_db[0])
    return plot


def noise_words(design: Design) -> str:
    output, smooth, opened = (
        figure(rms, design.rig.sensor.unit, ".3g")
        for rms in (design.output_rms, design.output_rms_without_rounding, design.open_loop_rms)
    )
    steps = (design.output_rms or 0.0) > 1.03 * (design.output_rms_without_rounding or 0.0)
    return (
        f"Under the disturbance, the output should move by {output} RMS, against {opened} with the loop open, and the "
        f"control by {figure(design.control_rms, 'V', '.3g')} RMS."
        + (f" Without the ADC's steps, the output would move by {smooth} RMS." if steps else "")
    )


def disturbance_details(design: Design) -> Blocks:
    residual, unit, scale = design.residual, design.rig.sensor.unit, design.rig.sensor.units_per_volt
    assert residual
    yield "These are predictions, on the nominal plant."
    spectrum = gain_plot("Spectrum", "As the sensor reads it.", f"Density ({unit}/√Hz)")
    running = Plot(
        "Running sum",
        "The RMS of all that lies below each frequency. A sudden rise marks a tone or a resonance.",
        *("Frequency (Hz)", f"RMS ({unit})"),
        log_x=True,
    )
    edges = _edges_to_draw(design, residual)
    for label, powers, colour in (("Loop open", residual.open_loop, GREY), ("Loop closed", residual.output, BLUE)):
        below = _below(edges, residual, powers) * scale**2
        spectrum.top.plot(
            np.sqrt(edges[1:] * edges[:-1]), np.sqrt(np.diff(below) / np.diff(edges)), label=label, color=colour
        )
        running.top.plot(
            edges, np.sqrt(below), label=f"{label}: {figure(np.sqrt(below[-1]), unit, '.3g')}", color=colour
        )
    spectrum.show_decades(5)
    running.show_decades(3)
    yield Plots([spectrum, running, _control_plot(design, residual, edges)])


def _control_plot(design: Design, residual: Residual, edges_hz: Array) -> Plot:
    plot = gain_plot("The control's running sum", "On the nominal plant.", "RMS (V)")
    plot.top.plot(edges_hz, np.sqrt(_below(edges_hz, residual, residual.control)), color=BLUE)
    if most := design.rig.controller.max_control_rms_volts:
        plot.top.axhline(most, label="Required, on every plant", color=RED)
    return plot


def _below(edges_hz: Array, residual: Residual, powers: Array) -> Array:
    return np.interp(edges_hz, residual.edges_hz, np.append(0, np.cumsum(powers)))


def _edges_to_draw(design: Design, residual: Residual) -> Array:
    """From where the disturbance has power, or the loop its crossover. Even bands give each tone a fair height."""
    running = np.append(0, np.cumsum(residual.open_loop))
    lowest = min(float(np.interp(0.01 * running[-1], running, residual.edges_hz)), frequency_axis(design)[0][0])
    return np.geomspace(max(lowest, 1e-6 * design.rig.sample_rate_hz), design.rig.sample_rate_hz / 2, 600)
