"""The design report's parts on a schedule, and on the response times over flow."""

from collections.abc import Mapping

import numpy as np

from coanda.design.controller.analysis import margins
from coanda.design.controller.design import Design
from coanda.design.controller.gain_schedule import METER_ERROR
from coanda.design.schedule.figures import fastest_change, plants_of
from coanda.sim.response_times import ResponseTime, response_times, timed_reference, variations

from .comparison import COLOURS
from .loop_plots import frequency_axis
from .page import Page
from .plots import BLUE, GREY, GUIDE, Plot, decibels, limit_fall
from .words import MARGIN_HEADER, figure, margin_cells, milliseconds

_READINGS_SHOWN = 6


def add_schedule(page: Page, design: Design) -> None:
    if not (schedule := design.law.schedule):
        return
    plants, rate_hz = plants_of(design), design.rig.sample_rate_hz
    unit, fastest = plants.channel.unit, fastest_change(design)
    page.section(
        "The schedule",
        f"The gains follow the meter from {schedule.readings[0]:.4g} to {schedule.readings[-1]:.4g} {unit}. The "
        f"worst peak sensitivity is {figure(schedule.worst_sensitivity, spec='.3f')}, and the worst noise gain "
        f"{figure(schedule.worst_noise_gain, spec='.3f')}, over every reading and with a meter "
        f"{100 * METER_ERROR:g} % off. The metered value may change by up to {fastest:.3g} {unit} a second. "
        "If the meter is lost or leaves its range, the fallback controller runs, which needs no meter.",
    )
    values = np.linspace(plants.low, plants.high, _READINGS_SHOWN)
    loops = {f"{value:.3g} {unit}": (plants.plant(value), design.law.at(value).feedback) for value in values}
    page.table(
        ("With an exact meter, at", *MARGIN_HEADER[1:]),
        [(label, *margin_cells(margins(*loop, rate_hz))) for label, loop in loops.items()],
    )

    frequency, angles = frequency_axis(design)
    sensitivity = Plot(
        "Sensitivity", "At each reading, with an exact meter.", "Frequency (Hz)", "Gain (dB)", log_x=True
    )
    sensitivity.top.axhline(decibels(design.specification.limits.sensitivity), **GUIDE)
    for label, (plant, feedback) in loops.items():
        sensitivity.top.plot(frequency, -decibels(1 + plant.response(angles) * feedback.response(angles)), label=label)
    limit_fall(sensitivity.top, 25)

    gains = Plot(
        "Gains and delays",
        "Each gain is divided by the fallback controller's.",
        f"Reading ({unit})",
        "Gain",
        "Delay (ms)",
    )
    gains.top.plot(schedule.readings, schedule.integral_gains / design.law.integral_gain, ".-", label="Integral")
    if design.law.shaper:
        gains.top.plot(schedule.readings, schedule.feedforward_gains, ".-", label="Feed-forward")
        edges = np.linspace(schedule.readings[0], schedule.readings[-1], len(schedule.delays) + 1)
        gains.bottom.stairs(1e3 * schedule.delays / rate_hz, edges, baseline=None, color=GREY, label="The plant's")
        padded = 1e3 * (schedule.delays + schedule.pads) / rate_hz
        gains.bottom.stairs(padded, edges, baseline=None, color=BLUE, linestyle=":", label="With the reference's wait")
        gains.bottom.legend()
    page.plots(sensitivity, gains)


def add_response_times(page: Page, shown: Mapping[str, Design], own: list[ResponseTime]) -> None:
    """`shown` has the design itself first, and `own` are its times."""
    (label, design), *others = shown.items()
    if not (own and design.rig.flow):
        return
    flows, equal = [each.flow_lpm for each in own], design.rig.controller.equal_response_lpm
    times = {label: own} | {label: response_times(other, flows) for label, other in others}
    low, high = equal or design.rig.flow.range_lpm
    page.section(
        "Response times over flow",
        f"Simulated without noise, at a reference of {timed_reference(design):.3g} {design.rig.sensor.unit}. The rise "
        "is from a step to 90 % of it, and the recovery from a disturbance at the plant's input to within 5 % of the "
        'drop. "Not reached" means that the output does not get there, as when the actuator is too weak at that flow.',
    )
    rows = [
        (f"{flow:g} lpm", *(milliseconds(ms) for each in at for ms in (each.rise_ms, each.recovery_ms)))
        for flow, *at in zip(flows, *times.values(), strict=True)
    ]
    spreads = (figure(percent, "%", ".1f") for each in times.values() for percent in variations(each, low, high))
    header = ("Flow", *(f"{name}, {label}" for label in times for name in ("Rise", "Recovery")))
    page.table(header, [*rows, (f"Variation, {low:g} to {high:g} lpm", *spreads)])

    caption = (
        "The dashed lines mark where they are meant to be equal."
        if equal
        else "A flat line means the same time at every flow."
    )
    plot = Plot("Response times", caption, "Flow (lpm)", "Rise (ms)", "Recovery (ms)")
    for panel, name in ((plot.top, "rise_ms"), (plot.bottom, "recovery_ms")):
        for label, found in times.items():
            values = np.array([getattr(each, name) for each in found], dtype=float)
            panel.plot(flows, values, marker="o", markersize=3, label=label, color=COLOURS[label])
        for edge in equal or ():
            panel.axvline(edge, **GUIDE)
        panel.margins(x=0.03)
        panel.set_ylim(bottom=0)
    page.plots(plot)
