"""The design report's part on what the loop leaves of the disturbance."""

import numpy as np

from coanda.contract.blocks import Blocks, Plots, figure
from coanda.design.controller.design import Design
from coanda.design.lti.system import Array
from coanda.design.noise.prediction import Residual

from .plots import BLUE, GREY, RED, Plot, gain_plot
from .requirements import frequency_axis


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
