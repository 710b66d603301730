"""The report that `measure loop` writes: the measured loop, over the promised one if there is a rig file."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from coanda.contract.origin import Origin
from coanda.design.controller.analysis import Margins
from coanda.design.controller.design import Design
from coanda.design.controller.measured_loop import MeasuredLoop, clear_logarithms
from coanda.design.controller.requirements import Compliance
from coanda.design.lti.frequency_response import NOISE_ALLOWANCE
from coanda.design.lti.system import sharp_poles
from coanda.design.plant.cases import sharp_angles

from .page import Page
from .plots import BLUE, GREEN, GREY, GUIDE, ORANGE, RED, Plot, bode, decibels, degrees, house_style, limit_fall
from .requirements import draw_bands
from .words import MARGIN_HEADER, REQUIREMENT_HEADER, margin_cells, margin_notes, measured_margin_rows, requirement_rows

_DOTS: dict[str, Any] = {"linestyle": "none", "marker": "o", "markersize": 3, "color": ORANGE}
_JOINING: dict[str, Any] = {"color": ORANGE, "linewidth": 0.8}


class BodeCurve(NamedTuple):
    frequency_hz: np.ndarray
    gain_db: np.ndarray
    phase_deg: np.ndarray


def bode_curves(loop: MeasuredLoop, design: Design | None) -> dict[str, BodeCurve]:
    """The clear tones as "Measured", and a design's loop as "Designed". Each tone is on the design's turn of phase."""
    points, curves = loop.clear, {}
    phase = np.degrees(clear_logarithms(loop.gain).imag)
    if design:
        fine, model = _designed(loop, design)
        designed = degrees(model)
        # No sweep sees the whole turn that a resonator may add.
        for hz in np.angle(sharp_poles(design.law.feedback.poles)) * design.rig.sample_rate_hz / (2 * np.pi):
            designed[fine > hz] -= 360 * np.round(np.diff(np.interp([hz / 1.1, hz * 1.1], fine, designed)) / 360)
        curves["Designed"] = BodeCurve(fine, decibels(model), designed)
        phase += 360 * np.round((np.interp(points.frequency_hz, fine, designed) - phase) / 360)
    return curves | {"Measured": BodeCurve(points.frequency_hz, decibels(points.values), phase)}


def _designed(loop: MeasuredLoop, design: Design) -> tuple[np.ndarray, np.ndarray]:
    low, high = loop.gain.frequency_hz[[0, -1]]
    sharp_hz = sharp_angles(design.law.feedback.poles, 8) * design.rig.sample_rate_hz / (2 * np.pi)
    fine = np.union1d(np.geomspace(low, high, 1500), sharp_hz[(low < sharp_hz) & (sharp_hz < high)])
    angles = 2 * np.pi * fine / design.rig.sample_rate_hz
    return fine, design.plant.response(angles) * design.law.feedback.response(angles)


@house_style()
def loop_report(
    origin: Origin,
    loop: MeasuredLoop,
    design: Design | None,
    promised: Margins | None,
    verdict: str | None,
    warnings: list[str],
    requirements: Sequence[Compliance] = (),
) -> str:
    page = Page("Measured loop", origin.name, origin.parameters_id, warnings)
    if verdict:
        page.section(*(f"{part[0].upper()}{part[1:]}" for part in verdict.split(": ", 1)))
    page.text(
        f"From {len(loop.gain.values) + len(loop.spots.values)} sines added to the running loop's control. From a "
        "virtual board, all of it is simulated."
    )
    page.tiles(dict(zip(MARGIN_HEADER[1:], margin_cells(loop.margins), strict=True)))
    rows = measured_margin_rows(loop.margins, loop.uncertainty, promised)
    page.table(MARGIN_HEADER, rows + ([("Designed, nominal", *margin_cells(design.margins))] if design else []))
    if notes := margin_notes(loop.margins):
        page.text(" ".join(notes))
    if requirements:
        page.table(REQUIREMENT_HEADER, requirement_rows(requirements))
    if len(loop.clear.values) > 1:
        page.plots(_bode(loop, design), _nyquist(loop, design, promised), _sensitivity(loop, design, promised))
    return page.html()


def _span(loop: MeasuredLoop) -> tuple[float, float]:
    every = np.append(loop.gain.frequency_hz, loop.spots.frequency_hz)
    return every.min() / 1.15, every.max() * 1.15


def _bode(loop: MeasuredLoop, design: Design | None) -> Plot:
    plot = bode("Bode", "The loop's gain. Grey tones are too noisy to read margins from.")
    for name, curve in bode_curves(loop, design).items():
        style = _DOTS if name == "Measured" else {"color": BLUE}
        plot.top.plot(curve.frequency_hz, curve.gain_db, label=name, **style)
        plot.bottom.plot(curve.frequency_hz, curve.phase_deg, **style)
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
    plot, points = Plot("Sensitivity", caption, "Frequency (Hz)", "|S|", log_x=True), loop.sensitivity
    if design and promised:
        fine, model = _designed(loop, design)
        plot.top.plot(fine, 1 / np.abs(1 + model), label="Designed", color=BLUE)
        plot.top.axhline(promised.peak_sensitivity, label="The design's worst case", **GUIDE | {"color": RED})
    for label, each, style in (
        ("Measured", points, _DOTS),
        ("At chosen frequencies", loop.spots, _DOTS | {"color": GREEN}),
    ):
        if len(each.values):
            bars = NOISE_ALLOWANCE * each.uncertainty / np.sqrt(2)
            plot.top.errorbar(each.frequency_hz, np.abs(each.values), bars, label=label, elinewidth=0.8, **style)
    highest = max(loop.margins.peak_sensitivity, promised.peak_sensitivity if promised else 0.0)
    plot.top.set(xlim=_span(loop), ylim=(0, 1.15 * highest))
    if design:
        draw_bands(plot.top, design.specification, in_decibels=False)
    return plot
