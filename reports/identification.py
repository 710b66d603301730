"""An identified rig: each measurement as dots, and its fit as a line."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from coanda.contract.blocks import Blocks, Details, Figures, Plots, Table, Title, figure
from coanda.design.identification.dynamics import noise_spectrum
from coanda.design.identification.run import Run
from coanda.design.identification.static import HammersteinCheck
from coanda.design.rig.converter_tables import SensorTable
from coanda.design.rig.schema import Rig

from .fit import model_figures
from .plots import BLUE, DOTS, GREEN, GUIDE, ORANGE, Plot, bode, decibels, draw_points, draw_response, gain_plot


def identification_page(rig: Rig, runs: list[Run], run: Run, check: HammersteinCheck | None) -> Blocks:
    sensor, flow = rig.sensor, f" at {run.conditions.flow_lpm:g} lpm" if run.conditions.flow_lpm else ""
    figures = model_figures(run.fit)
    figures["Noise, RMS"] = figure(float(np.nanstd(run.noise)) * sensor.units_per_volt, sensor.unit, ".3g")
    if run.carrier:
        figures["Recommended carrier"] = figure(run.carrier.recommended_hz, "Hz", ".0f")
    yield Title("Identification", rig.name, run.origin.parameters_id if run.origin else None)
    yield (
        f"Fitted to the measurements{flow}, and judged on tones that were kept back to test it. From a virtual board, "
        "all of it is simulated."
    )
    yield Figures(figures)
    yield Plots(chain(map(_response_plot, [run]), _curve_plots(run, sensor, check)))
    yield Details("The tones, the step and the noise", _record_details(run, sensor))
    if run.carrier:
        yield Details("The carrier", _carrier_details(run, sensor))
    if len(runs) > 1:
        yield Details("Across flows", _flow_details(runs, run))


def _record_details(run: Run, sensor: SensorTable) -> Blocks:
    yield Plots([_quality_plot(run), _step_plot(run, sensor), _noise_plot(run, sensor)])


def _curve_plots(run: Run, sensor: SensorTable, check: HammersteinCheck | None) -> Iterator[Plot]:
    static, curve = run.static, run.static.curve
    amplitude = np.linspace(curve.low, curve.high, 300)
    ramp = Plot(
        "Amplitude ramp",
        f"The fit is {static.error_percent:.2f} % of full scale from the data, RMS.",
        "Amplitude (V)",
        f"Deflection ({sensor.unit})",
    )
    ramp.top.plot(static.amplitude_v, static.deflection * sensor.units_per_volt, **DOTS)
    ramp.top.plot(amplitude, static.gain * curve(amplitude) * sensor.units_per_volt)
    yield ramp
    if check is None:
        return
    level = Plot(
        "Hammerstein check",
        f"The tone's own level is {check.error_percent:.1f} % of full scale from F, RMS.",
        "Amplitude (V)",
        "Effective control (V)",
    )
    level.top.plot(check.amplitude_v, check.scaled_rms, label="Block RMS, scaled", **DOTS)
    level.top.plot(amplitude, np.abs(curve(amplitude)), label="F")
    yield level


def _response_plot(run: Run) -> Plot:
    plot = bode("Stepped sine", "From control volts to sensor volts. The line should pass through the dots.")
    tones_hz = run.response.frequency_hz
    fine = np.geomspace(tones_hz[0] / 1.1, tones_hz[-1] * 1.1, 1500)
    draw_response(plot, fine, run.fit.response(fine), "Fitted", color=ORANGE, zorder=3)
    draw_points(plot, tones_hz, run.response.values, run.fit.response(tones_hz), "Measured", color=BLUE)
    return plot


def _quality_plot(run: Run) -> Plot:
    response = run.response
    plot = Plot(
        "How far each tone is trusted",
        "The fit is weighted by the signal-to-noise ratio.",
        "Frequency (Hz)",
        "SNR (dB)",
        "Coherence",
    )
    plot.top.plot(response.frequency_hz, response.snr_db, clip_on=False, **DOTS)
    plot.top.axhline(10, **GUIDE)
    plot.bottom.plot(response.frequency_hz, run.coherence, clip_on=False, **DOTS)
    plot.bottom.set_ylim(0, 1.05)
    return plot


def _step_plot(run: Run, sensor: SensorTable) -> Plot:
    shown = slice(len(run.step_time_s) // 4)
    plot = Plot(
        "Step",
        "One run, which the fit does not use. It sets how long each tone is left to settle.",
        "Time (ms)",
        f"Deflection ({sensor.unit})",
    )
    plot.top.plot(
        1e3 * run.step_time_s[shown],
        (run.step_v[shown] - run.unforced_volts) * sensor.units_per_volt,
        linewidth=0.8,
    )
    return plot


def _noise_plot(run: Run, sensor: SensorTable) -> Plot:
    frequency, density = noise_spectrum(run.noise * sensor.units_per_volt, run.conditions.sample_rate_hz)
    plot = gain_plot("Noise", "With no drive.", f"Density (dB re 1 {sensor.unit}²/Hz)")
    plot.top.plot(frequency, decibels(density) / 2, linewidth=0.8)
    return plot


def _carrier_details(run: Run, sensor: SensorTable) -> Blocks:
    yield (
        "Varying the tone's amplitude at f Hz makes two sidebands, f Hz to either side of the carrier. psi is how "
        "strongly the rig answers those, compared with the carrier itself. The fitted plant includes psi, since the "
        "loop meets it too."
    )
    carrier, used, response = run.carrier, run.conditions.carrier_hz, run.response
    assert carrier
    sweep = Plot(
        "Carrier sweep", "The deflection that a steady tone gives.", "Carrier (Hz)", f"Deflection ({sensor.unit})"
    )
    sweep.top.plot(carrier.frequency_hz, carrier.deflection * sensor.units_per_volt, **DOTS)
    sweep.top.axvline(used, label="Used", **GUIDE)
    sweep.top.axvline(carrier.recommended_hz, label="Recommended", color=ORANGE, linewidth=1)
    plot = Plot(
        "The response without psi",
        "Dividing by psi predicts what a compensated sine measures.",
        "Frequency (Hz)",
        "Gain (dB)",
        "psi (dB)",
    )
    psi = carrier.psi(used, response.frequency_hz)
    within = np.isfinite(psi)
    frequency = response.frequency_hz[within]
    plot.top.plot(frequency, decibels(response.values[within]), label="Measured", **DOTS)
    plot.top.plot(frequency, decibels(response.values[within] / psi[within]), label="Divided by psi", color=ORANGE)
    if compensated := run.compensated:
        plot.top.plot(
            compensated.frequency_hz,
            decibels(compensated.values),
            "s",
            label="Compensated",
            color=GREEN,
            fillstyle="none",
        )
    plot.bottom.plot(frequency, decibels(psi[within]), color=BLUE)
    yield Plots([sweep, plot])


def _flow_details(runs: list[Run], design: Run) -> Blocks:
    yield "The rig file keeps the design flow's curve and dynamics. Its gain is scaled, and its delay goes as 1/flow."
    inverses = Plot("The inverse of F", "One table serves all flows if these agree.", "Control (V)", "Amplitude (V)")
    responses = bode("Responses", "As fitted at each flow.")
    rows = []
    for run in runs:
        label, curve = f"{run.conditions.flow_lpm:g} lpm", run.static.curve
        amplitude = np.linspace(curve.low, curve.high, 200)
        frequency = np.geomspace(design.response.frequency_hz[0], design.response.frequency_hz[-1], 800)
        inverses.top.plot(curve(amplitude), amplitude, label=label)
        draw_response(responses, frequency, run.fit.response(frequency), label)
        assumed = design.fit.delay_samples * (design.conditions.flow_lpm or 1) / (run.conditions.flow_lpm or 1)
        rows.append(
            (
                label,
                f"{run.gain_relative_to(design):.3f}",
                str(run.fit.delay_samples),
                f"{assumed:.0f}",
                figure(run.fit.fit_percent, "%", ".1f"),
            )
        )
    yield Table(("Flow", "Relative gain", "Delay, fitted", "Delay, as 1/flow", "Fit"), rows)
    yield Plots([inverses, responses])
