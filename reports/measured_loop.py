"""A measured loop, over the promised one if its design is known."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from coanda.contract.blocks import Blocks, Plots, Table, Title, Verdict
from coanda.contract.origin import Origin
from coanda.design.controller.analysis import Margins
from coanda.design.controller.design import Design
from coanda.design.controller.measured_loop import MeasuredLoop, clear_logarithms
from coanda.design.controller.requirements import Compliance
from coanda.design.lti.frequency_response import NOISE_ALLOWANCE
from coanda.design.lti.system import sharp_poles
from coanda.design.plant.cases import sharp_angles

from .plots import BLUE, DOTS, GREEN, GREY, GUIDE, ORANGE, RED, Plot, bode, decibels, degrees, gain_plot, limit_fall
from .requirements import draw_bands
from .words import margin_notes, margins_table, requirements_table

_DOTS = DOTS | {"color": ORANGE}
_JOINING: dict[str, Any] = {"color": ORANGE, "linewidth": 0.8}


def _designed(loop: MeasuredLoop, design: Design) -> tuple[np.ndarray, np.ndarray]:
    low, high = loop.gain.frequency_hz[[0, -1]]
    sharp_hz = sharp_angles(design.law.feedback.poles, 8) * design.rig.sample_rate_hz / (2 * np.pi)
    fine = np.union1d(np.geomspace(low, high, 1500), sharp_hz[(low < sharp_hz) & (sharp_hz < high)])
    return fine, design.loop_gain(2 * np.pi * fine / design.rig.sample_rate_hz)


def loop_page(
    origin: Origin,
    loop: MeasuredLoop,
    design: Design | None,
    promised: Margins | None,
    verdict: Verdict | None,
    requirements: Sequence[Compliance],
) -> Blocks:
    yield Title("Measured loop", origin.name, origin.parameters_id)
    if verdict:
        yield verdict
    yield (
        f"From {len(loop.gain.values) + len(loop.spots.values)} sines added to the running loop's control, at a "
        f"reference of {origin.reference:.3g} {origin.unit}. From a virtual board, all of it is simulated."
    )
    loops = {"Measured": loop.margins, "Standard deviation": loop.uncertainty, "Designed, at worst": promised}
    yield margins_table("Loop", loops | {"Designed, nominal": design.margins if design else None})
    yield from margin_notes(loop.margins)
    spots = sorted(zip(loop.spots.frequency_hz, np.abs(loop.spots.values), loop.spots.uncertainty, strict=True))
    rows = [
        (f"{hz:.6g} Hz", f"{size:.3g}", f"{error / 2**0.5:.2g}", f"{decibels(size):.1f} dB")
        for hz, size, error in spots
    ]
    yield Table(("At", "Sensitivity", "Standard deviation", "In decibels"), rows)
    yield requirements_table(requirements)
    if len(loop.clear.values) > 1:
        yield Plots(_plots(loop, design, promised))


def _plots(loop: MeasuredLoop, design: Design | None, promised: Margins | None) -> Iterator[Plot]:
    yield from (loop_bode(loop, design), _sensitivity(loop, design, promised), _nyquist(loop, design, promised))


def _span(loop: MeasuredLoop) -> tuple[float, float]:
    every = np.append(loop.gain.frequency_hz, loop.spots.frequency_hz)
    return every.min() / 1.15, every.max() * 1.15


def loop_bode(loop: MeasuredLoop, design: Design | None) -> Plot:
    plot, points = bode("Bode", "The loop's gain. Grey tones are too noisy to read margins from."), loop.clear
    phase = np.degrees(clear_logarithms(loop.gain).imag)
    if design:
        fine, model = _designed(loop, design)
        designed = degrees(model)
        # No sweep sees the whole turn that a resonator may add.
        for hz in np.angle(sharp_poles(design.law.feedback.poles)) * design.rig.sample_rate_hz / (2 * np.pi):
            designed[fine > hz] -= 360 * np.round(np.diff(np.interp([hz / 1.1, hz * 1.1], fine, designed)) / 360)
        plot.top.plot(fine, decibels(model), label="Designed", color=BLUE)
        plot.bottom.plot(fine, designed, color=BLUE)
        phase += 360 * np.round((np.interp(points.frequency_hz, fine, designed) - phase) / 360)  # the design's turn
    plot.top.plot(points.frequency_hz, decibels(points.values), label="Measured", **_DOTS)
    plot.bottom.plot(points.frequency_hz, phase, **_DOTS)
    noisy = loop.gain.chosen(~loop.gain.clear)
    plot.top.plot(noisy.frequency_hz, decibels(noisy.values), **_DOTS | {"color": GREY})
    plot.top.axhline(0, **GUIDE)
    plot.bottom.axhline(-180, **GUIDE)
    plot.bottom.set_xlim(_span(loop))
    limit_fall(plot.top, 70)
    limit_fall(plot.bottom, 540)
    return plot


def _nyquist(loop: MeasuredLoop, design: Design | None, promised: Margins | None) -> Plot:
    whose = "promised" if promised else "measured"
    plot = Plot("Nyquist", f"The circle round -1 is the {whose} peak sensitivity.", "Real", "Imaginary")
    if design:
        _, model = _designed(loop, design)
        plot.top.plot(model.real, model.imag, label="Designed", color=BLUE)
    curve, points, circle = loop.between(loop.fine_hz), loop.clear.values, np.exp(2j * np.pi * np.linspace(0, 1, 200))
    plot.top.plot(curve.real, curve.imag, **_JOINING)
    plot.top.plot(points.real, points.imag, label="Measured", **_DOTS)
    radius = 1 / (promised or loop.margins).peak_sensitivity
    plot.top.plot(radius * circle.real - 1, radius * circle.imag, **GUIDE | {"color": RED})
    plot.top.plot(circle.real, circle.imag, **GUIDE)
    plot.top.plot(-1, 0, "+", color=RED)
    plot.top.set(xlim=(-2.7, 1.5), ylim=(-1.8, 1.2), aspect="equal")
    return plot


def _sensitivity(loop: MeasuredLoop, design: Design | None, promised: Margins | None) -> Plot:
    caption = f"The bars are {NOISE_ALLOWANCE:g} standard deviations."
    plot, points = gain_plot("Sensitivity", caption, "|S|"), loop.sensitivity
    if design and promised:
        fine, model = _designed(loop, design)
        plot.top.plot(fine, 1 / np.abs(1 + model), label="Designed", color=BLUE)
        plot.top.axhline(promised.peak_sensitivity, label="Designed, at worst", **GUIDE | {"color": RED})
    for label, each, style in (
        ("Measured", points, _DOTS),
        ("At chosen frequencies", loop.spots, _DOTS | {"color": GREEN}),
    ):
        if len(each.values):
            bars = NOISE_ALLOWANCE * each.uncertainty / np.sqrt(2)
            plot.top.plot(each.frequency_hz, np.abs(each.values), label=label, **style)
            plot.top.errorbar(
                each.frequency_hz, np.abs(each.values), bars, fmt="none", elinewidth=0.8, color=style["color"]
            )
    highest = max(loop.margins.peak_sensitivity, promised.peak_sensitivity if promised else 0.0)
    plot.top.set(xlim=_span(loop), ylim=(0, 1.15 * highest))
    if design:
        draw_bands(plot.top, design.specification, in_decibels=False)
    return plot
