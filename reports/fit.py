"""The report that `fit` writes."""

from itertools import product
from typing import Any

import numpy as np

from coanda.design.fitting.fit import Finding
from coanda.design.fitting.record import runs
from coanda.design.lti.system import Array

from .page import Page
from .plots import BLUE, GREEN, GREY, GUIDE, ORANGE, RED, Plot, bode, decibels, draw_response, house_style, limit_fall
from .words import SCORE_WORDS, band_figure, figure, scope_words, score_figure

_MOST_POINTS = 1200
_CLOSE_SAMPLES = 400
_DOTS: dict[str, Any] = {"linestyle": "none", "marker": ".", "markersize": 4}


@house_style()
def fit_report(
    name: str, parameters_id: str | None, finding: Finding, columns: str, warnings: list[str], kind: str = "Fit report"
) -> str:
    fit, page = finding.fit, Page(kind, name, parameters_id, warnings)
    page.text(
        f"{columns} It is judged {SCORE_WORDS[finding.score]}, on {'held-out' if fit.held_out else 'the same'} data."
        + scope_words(finding.repeat_percent, finding.coverage.band_hz)
    )
    page.tiles(
        {
            "Fit": score_figure(fit.fit_percent),
            "Band that the data show": band_figure(finding.coverage.band_hz),
            "Order": str(fit.order),
            "Delay": figure(1e3 * fit.delay_samples * fit.sample_period_s, "ms"),
            "Gain at 0 Hz": "infinite" if fit.integrates else figure(float(fit.response(0.0).real)),
            "Points left out": f"{np.isnan(finding.modelled).sum():,} of {len(finding.modelled):,}",
        }
    )
    page.plots(*(_response_plots(finding, finding.axis) if finding.axis is not None else _record_plots(finding)))
    page.section("The model's poles")
    speeds = np.log(fit.system.poles[fit.system.poles.imag >= 0] + 1e-300) / fit.sample_period_s
    page.table(
        ("Kind", "Frequency", "Damping"),
        [
            (
                ("mode" if speed.imag else "real") + (", unstable" if speed.real * fit.sample_period_s > 1e-7 else ""),
                figure(abs(speed) / (2 * np.pi), "Hz", ".4g" if abs(speed) < 6e4 else ".0f"),
                figure(-speed.real / abs(speed), spec=".3g") if speed.imag else "",
            )
            for speed in sorted(speeds, key=abs)
        ],
    )
    return page.html()


def _outline(values: Array, start: int, end: int) -> tuple[Array, Array]:
    """Rows and values. A long record is drawn by the extremes of each block, so that no spike is lost."""
    if end - start <= _MOST_POINTS:
        return np.arange(start, end, dtype=float), values[start:end]
    edges = np.linspace(0, end - start, _MOST_POINTS // 2, endpoint=False).astype(int)
    extremes = [pick.reduceat(values[start:end], edges) for pick in (np.fmin, np.fmax)]
    return np.repeat(edges + float(start), 2), np.column_stack(extremes).ravel()


def _record_plots(finding: Finding) -> list[Plot]:
    assert finding.control is not None
    rows, period, first = len(finding.data), finding.fit.sample_period_s, int(finding.held_out.argmax())
    label = "Prediction" if finding.score == "prediction" else "Model"
    left_out = np.isnan(finding.modelled)
    block = -(-rows // _MOST_POINTS)
    holes = runs(np.logical_or.reduceat(left_out, np.arange(0, rows, block)))

    def draw(panel: Any, values: Array, span: tuple[int, int], **style: Any) -> None:
        at, shown = _outline(values, *span)
        panel.plot(at * period, shown, linewidth=0.9, **style)

    def plot(title: str, caption: str, span: tuple[int, int], *labels: str) -> Plot:
        made = Plot(title, caption, "Time (s)", *labels)
        made.top.set_xlim(span[0] * period, span[1] * period)
        if finding.held_out.any() and span == (0, rows):
            made.top.axvspan(first * period, rows * period, color=GREEN, alpha=0.1, linewidth=0, label="Held out")
        if bars := [
            (a * block * period, (b - a) * block * period)
            for a, b in holes
            if a * block < span[1] and b * block > span[0]
        ]:
            style = {"color": RED, "linewidth": 0, "label": "Left out", "transform": made.top.get_xaxis_transform()}
            made.top.broken_barh(bars, (0, 0.03), **style)
        return made

    # Close up, where the judged part is liveliest.
    starts = np.unique(np.linspace(first, max(rows - _CLOSE_SAMPLES, first), 40).astype(int))
    start = int(
        max(starts, key=lambda at: np.abs(np.nan_to_num(np.diff(finding.modelled[at : at + _CLOSE_SAMPLES]))).sum())
    )
    spans = {"The record": (0, rows), "Close up": (start, min(start + _CLOSE_SAMPLES, rows))}
    captions = ("With the model over it.", f"Of the {'held-out' if finding.fit.held_out else 'fitted'} part.")
    plots = []
    for (title, span), caption in zip(spans.items(), captions, strict=True):
        plots.append(plot(title, caption, span, "Output", "Input"))
        draw(plots[-1].top, finding.data, span, color=ORANGE, label="Data")
        draw(plots[-1].top, finding.modelled, span, color=BLUE, label=label, alpha=0.8)
        draw(plots[-1].bottom, finding.control, span, color=GREY)
    residual = plot("Residual", f"The data minus the {label.lower()}.", (0, rows), "Output")
    draw(residual.top, finding.data - finding.modelled, (0, rows), color=BLUE)
    residual.top.axhline(0, **GUIDE)
    shown = finding.coverage.points
    reach_hz = np.append(shown.frequency_hz, [1 / (rows * period), 0.499 / period])
    response = _bode(finding, reach_hz, "The dots are from the record's spectrum.")
    _dots(response, finding, shown.frequency_hz, shown.values, color=ORANGE, label="Data")
    return [*plots, residual, response]


def _bode(finding: Finding, frequency_hz: Array, caption: str) -> Plot:
    plot, fine = bode("Frequency response", caption), np.geomspace(frequency_hz.min(), frequency_hz.max(), 1500)
    draw_response(plot, fine, finding.fit.response(fine), "Model", color=BLUE, linewidth=1.1, zorder=3)
    low, high = finding.coverage.band_hz or fine[[0, 0]]
    silent = [span for span in ((fine[0], low), (high, fine[-1])) if span[1] > 1.1 * span[0]]
    for panel, (number, span) in product((plot.top, plot.bottom), enumerate(silent)):
        label = "Unknown" if panel is plot.top and not number else None
        panel.axvspan(*span, color=GREY, alpha=0.15, linewidth=0, label=label)
    return plot


def _dots(plot: Plot, finding: Finding, frequency_hz: Array, values: np.ndarray, **style: Any) -> None:
    """Each phase is drawn on the turn that is nearest to the model's."""
    fine, turned = plot.bottom.lines[0].get_data()
    phase = np.interp(frequency_hz, fine, turned) + np.angle(
        values * finding.fit.response(frequency_hz).conj(), deg=True
    )
    plot.top.plot(frequency_hz, decibels(values), **_DOTS, **style)
    plot.bottom.plot(frequency_hz, phase, **_DOTS, color=style["color"])
    limit_fall(plot.top, 110)


def _response_plots(finding: Finding, frequency_hz: Array) -> list[Plot]:
    shown = np.isfinite(frequency_hz + finding.data) & (frequency_hz > 0)
    shown &= np.arange(len(shown)) % (len(shown) // (2 * _MOST_POINTS) * 2 + 1) == 0
    used = shown & ~np.isnan(finding.modelled)
    response = _bode(finding, frequency_hz[used], "The data, with the model over it.")
    residual = Plot(
        "Residual", "The data divided by the model.", "Frequency (Hz)", "Gain (dB)", "Phase (°)", log_x=True
    )
    for label, colour, picked in (
        ("Fitted", ORANGE, used & ~finding.held_out),
        ("Held out", GREEN, used & finding.held_out),
    ):
        if picked.any():
            _dots(response, finding, frequency_hz[picked], finding.data[picked], color=colour, label=label)
            ratio = finding.data[picked] / finding.modelled[picked]
            residual.top.plot(frequency_hz[picked], decibels(ratio), **_DOTS, color=colour, label=label)
            residual.bottom.plot(frequency_hz[picked], np.angle(ratio, deg=True), **_DOTS, color=colour)
    if (beyond := shown & ~used).any():
        response.top.plot(frequency_hz[beyond], decibels(finding.data[beyond]), **_DOTS, color=RED, label="Left out")
    return [response, residual]
