"""The design report's parts on a schedule, and on the response times over flow."""

from collections.abc import Mapping, Sequence

import numpy as np

from coanda.contract.blocks import Blocks, Plots, Table, figure
from coanda.design.controller.analysis import margins
from coanda.design.controller.design import Design
from coanda.design.controller.law import METER_ERROR
from coanda.design.schedule.figures import fastest_change, plants_of
from coanda.sim.response_times import ResponseTime, response_times, timed_reference, variations

from .comparison import COLOURS
from .plots import BLUE, GREY, GUIDE, Plot, decibels, gain_plot, limit_fall
from .requirements import frequency_axis
from .words import margins_table, milliseconds

_READINGS_SHOWN = 6


def schedule_words(design: Design) -> str:
    assert design.law.schedule
    (first, *_, last), unit = design.law.schedule.readings, plants_of(design).channel.unit
    return (
        f"The gains follow the meter from {first:.4g} to {last:.4g} {unit}. The reading may move by up to "
        f"{fastest_change(design):.3g} {unit} a second."
    )


def schedule_details(design: Design) -> Blocks:
    schedule, plants, rate_hz = design.law.schedule, plants_of(design), design.rig.sample_rate_hz
    assert schedule
    yield (
        f"Over every reading, and with a meter {100 * METER_ERROR:g} % off, the worst peak sensitivity is "
        f"{figure(schedule.worst_sensitivity, spec='.3f')}, and the worst noise gain "
        f"{figure(schedule.worst_noise_gain, spec='.3f')}."
    )
    values, unit = np.linspace(plants.low, plants.high, _READINGS_SHOWN), plants.channel.unit
    loops = {f"{value:.3g} {unit}": (plants.plant(value), design.law.at(value).feedback) for value in values}
    yield margins_table("With an exact meter, at", {label: margins(*loop, rate_hz) for label, loop in loops.items()})

    frequency, angles = frequency_axis(design)
    sensitivity = gain_plot("Sensitivity", "At each reading, with an exact meter.")
    sensitivity.top.axhline(decibels(design.specification.limits.sensitivity), **GUIDE)
    for label, (plant, feedback) in loops.items():
        sensitivity.top.plot(frequency, -decibels(1 + plant.response(angles) * feedback.response(angles)), label=label)
    limit_fall(sensitivity.top, 25)
    yield Plots([sensitivity, gains_plot(design)])


def gains_plot(design: Design) -> Plot:
    schedule, rate_hz, unit = design.law.schedule, design.rig.sample_rate_hz, plants_of(design).channel.unit
    assert schedule
    caption = "Each gain is divided by the fallback controller's."
    gains = Plot("Gains and delays", caption, f"Reading ({unit})", "Gain", "Delay (ms)")
    gains.top.plot(schedule.readings, schedule.integral_gains / design.law.integral_gain, ".-", label="Integral")
    if design.law.shaper:
        gains.top.plot(schedule.readings, schedule.feedforward_gains, ".-", label="Feed-forward")
        edges = np.linspace(schedule.readings[0], schedule.readings[-1], len(schedule.delays) + 1)
        gains.bottom.stairs(1e3 * schedule.delays / rate_hz, edges, baseline=None, color=GREY, label="The plant's")
        padded = 1e3 * (schedule.delays + schedule.pads) / rate_hz
        gains.bottom.stairs(padded, edges, baseline=None, color=BLUE, linestyle=":", label="With the reference's wait")
        gains.bottom.legend()
    return gains


def response_times_table(times: Mapping[str, Sequence[ResponseTime]]) -> Table:
    """A pair of columns for each design, by its label."""
    rows = [
        (f"{at[0].flow_lpm:g} lpm", *(milliseconds(ms) for each in at for ms in (each.rise_ms, each.recovery_ms)))
        for at in zip(*times.values(), strict=True)
    ]
    return Table(
        ("Flow", *(f"{name}, {label or 'simulated'}" for label in times for name in ("Rise", "Recovery"))), rows
    )


def response_time_details(shown: Mapping[str, Design], own: Sequence[ResponseTime]) -> Blocks:
    """`shown` has the design itself first, and `own` are its times."""
    (label, design), *others = shown.items()
    assert design.rig.flow
    flows, equal = [each.flow_lpm for each in own], design.rig.controller.equal_response_lpm
    times = {label: list(own)} | {label: response_times(other, flows) for label, other in others}
    low, high = equal or design.rig.flow.range_lpm
    yield (
        f"Simulated without noise, at a reference of {timed_reference(design):.3g} {design.rig.sensor.unit}. The rise "
        "is from a step to 90 % of it, and the recovery from a disturbance at the plant's input to within 5 % of the "
        'drop. "Not reached" means that the output does not get there, as when the actuator is too weak at that flow.'
    )
    spreads = (figure(percent, "%", ".1f") for each in times.values() for percent in variations(each, low, high))
    header, rows = response_times_table(times)
    yield Table(header, [*rows, (f"Variation, {low:g} to {high:g} lpm", *spreads)])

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
    yield Plots([plot])
