"""What was played, and for a repeating demand how well the loop followed it."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator

from coanda.contract.blocks import Blocks, Figures, Plots, Title, figure
from coanda.contract.registers import PERIOD_ENTRIES
from coanda.signals.periodic.played import Played, Traces

from .plots import BLUE, GREEN, GREY, GUIDE, ORANGE, RED, Plot

_MOST_POINTS = 2048


def played_page(played: Played) -> Blocks:
    unit, traces = played.unit, played.traces
    if traces:
        yield Title("Tracking", traces.origin.name, traces.origin.parameters_id)
        yield (
            f"{traces.conditions} The demand repeats at {figure(played.frequency_hz, 'Hz', '.6g')}, and the mean "
            f"period is taken over {traces.mean.periods:.0f} periods."
        )
        unread = "none: no fundamental was seen"
        figures = {
            "Error of the mean period, RMS": figure(played.error_rms, unit, ".3g"),
            "Noise left in that, RMS": figure(played.noise_rms, unit, ".2g", "not known: too few periods"),
            "Error with all the noise, RMS": figure(played.total_error_rms, unit, ".3g"),
            "Gain of the fundamental": figure(played.gain, "", ".3f", unread),
            "Phase of the fundamental": figure(played.phase_deg, "°", "z.1f", unread),
        }
        if played.learning_rms:
            figures["Error before learning, RMS"] = figure(played.learning_rms[0], unit, ".3g")
        yield Figures(figures)
        yield Plots(_plots(played, traces))
    if not played.plays_on:
        lost = f" {played.lost} samples of the capture were lost." if played.capture else ""
        yield (
            f"{'Interrupted. ' * played.interrupted}Played for {played.seconds:.6g} s. The reference stays at "
            f"{played.reference:.4g} {unit}.{lost}"
        )
    else:
        yield "The board plays on, until it is given a new reference, a hold, a stop or another waveform."


def _plots(played: Played, traces: Traces) -> Iterator[Plot]:
    period_s, before = 1 / traces.period.frequency_hz, traces.before_learning
    # Every period may have its samples at these same places, and then nothing is known between them.
    samples = period_s * traces.scale.rate_hz
    phase = np.arange(0, samples - 0.5, math.ceil(samples / _MOST_POINTS)) / samples
    entries = np.minimum(np.floor(phase * PERIOD_ENTRIES + 1e-6).astype(int), PERIOD_ENTRIES - 1)
    time, time_unit = (phase * period_s * 1e3, "ms") if period_s < 2 else (phase * period_s, "s")

    def drawn(title: str, caption: str, name: str, unit: str, colour: str) -> Plot:
        plot = Plot(title, caption, f"Time in the period ({time_unit})", f"{name.capitalize()} ({unit})")
        for mean, style in (
            (before, {"color": GREY, "linewidth": 1, "label": "Before learning"}),
            (traces.mean, {"color": colour, "label": "After learning" if before else name.capitalize()}),
        ):
            if mean:
                plot.top.plot(time, np.where(mean.played, getattr(mean, name).wave, math.nan)[entries], **style)
        return plot

    output = drawn("The mean period", "As the sensor reads it.", "output", played.unit, BLUE)
    output.top.plot(time, traces.period.at(phase), label="Demand", color=ORANGE, linestyle="--")
    yield output
    caption = (
        "The demand minus the mean period." + " Playing for longer leaves less noise in it." * traces.mean.is_noisy
    )
    yield drawn("The error", caption, "error", played.unit, RED)
    control = drawn("The control", "Its mean period, and its limits.", "control", "V", GREEN)
    for limit in traces.scale.limits_v:
        control.top.axhline(limit, **GUIDE)
    yield control
    if played.learning_rms:
        yield _learning(played, played.unit)


def _learning(played: Played, unit: str) -> Plot:
    plot = Plot(
        "Learning",
        f"The error of the mean period after each pass. Learning took {played.learning_s:.3g} s of the rig's time.",
        *("Pass", f"Error ({unit} RMS)"),
    )
    plot.top.plot(played.learning_rms, color=BLUE, marker="o", label="While learning")
    plot.top.plot([len(played.learning_rms) - 1], [played.error_rms], "*", color=RED, ms=10, label="In the end")
    plot.top.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    plot.top.margins(x=0.05)
    plot.show_decades(6)
    low, high = plot.top.get_ylim()
    plot.top.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,)))
    return plot
