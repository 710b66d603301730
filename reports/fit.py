"""A fitted plant, over the data that it was fitted to."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from coanda.contract.blocks import Blocks, Code, Details, Figures, Plots, Table, Title, figure
from coanda.design.fitting.coverage import JudgedFit
from coanda.design.fitting.fit import Fit
from coanda.design.fitting.record import runs
from coanda.design.lti.system import Array

from .plots import (
    BLUE,
    DOTS,
    GREEN,
    GREY,
    GUIDE,
    ORANGE,
    RED,
    Plot,
    bode,
    decibels,
    draw_points,
    draw_response,
    limit_fall,
    outline,
)

_MOST_POINTS = 1200
_CLOSE_SAMPLES = 400
_DOTS = DOTS | {"markersize": 2}
_SCORE_WORDS = {
    "simulation": "with the model run from the input alone",
    "prediction": "with the model predicting one sample ahead",
    "response": "at the measured frequencies",
}


def fit_page(title: Title, judged: JudgedFit, method: str, case: str | None = None) -> Blocks:
    """`method` is a sentence on what was fitted."""
    fit, band_hz = judged.fit, judged.coverage.band_hz
    ends = dict.fromkeys(f"{float(f'{hz:.3g}'):g}" for hz in band_hz or [])
    repeat = judged.repeat_percent and f" Simply repeating the last sample scores {_score(judged.repeat_percent)}."
    yield title
    yield method
    yield Figures(
        model_figures(fit) | {"Points left out": f"{np.isnan(judged.modelled).sum():,} of {len(judged.modelled):,}"}
    )
    yield (
        f"The fit is judged on {'held-out' if fit.held_out else 'the same'} data, {_SCORE_WORDS[judged.score]}."
        f"{repeat or ''} The data show the plant at {' to '.join(ends) + ' Hz' if ends else 'no frequency'}, and say "
        "nothing of other frequencies."
    )
    yield Plots(_record_plots(judged) if judged.axis is None else _response_plots(judged, judged.axis))
    yield _plant_keys(fit, case)
    yield Details("The model's poles", map(_poles_table, [fit]))


def model_page(fit: Fit) -> Blocks:
    """For a fit that is shown without its data."""

    def plots() -> Iterator[Plot]:
        slowest = np.abs(np.log(fit.system.poles + 1e-300)).min(initial=1.0) / (2 * np.pi)
        frequency_hz = np.geomspace(max(slowest / 30, 1e-6), 0.499, 1500) / fit.sample_period_s
        plot = bode("Frequency response", "Of the model, with its delay.")
        draw_response(plot, frequency_hz, fit.response(frequency_hz))
        limit_fall(plot.top, 90)
        limit_fall(plot.bottom, 720)
        yield plot

    yield from (Figures(model_figures(fit)), Plots(plots()), _poles_table(fit), _plant_keys(fit))


def model_figures(fit: Fit) -> dict[str, str]:
    return {
        "Fit": _score(fit.fit_percent),
        "Order": str(fit.order),
        "Delay": f"{fit.delay_samples} samples",
        "Sample period": f"{fit.sample_period_s:.10g} s",
        "Gain at 0 Hz": "infinite" if fit.integrates else figure(float(fit.response(0.0).real)),
    }


def _score(percent: float) -> str:
    """With digits enough that a fit is never rounded up to a perfect one."""
    digits = next((count for count in range(1, 6) if round(percent, count) < 100), 6)
    return figure(percent, "%", f".{digits}f")


def _plant_keys(fit: Fit, case: str | None = None) -> Code:
    heading = "[plant]" if case is None else f"# The case {case!r}"
    return Code("\n".join([heading, *(f"{key} = {value}" for key, value in fit.plant.items())]))


def _poles_table(fit: Fit) -> Table:
    speeds = np.log(fit.system.poles[fit.system.poles.imag >= 0] + 1e-300) / fit.sample_period_s
    rows = [
        (
            ("mode" if speed.imag else "real") + (", unstable" if speed.real * fit.sample_period_s > 1e-7 else ""),
            figure(abs(speed) / (2 * np.pi), "Hz", ".4g" if abs(speed) < 6e4 else ".0f"),
            figure(-speed.real / abs(speed), spec=".3g") if speed.imag else "",
        )
        for speed in sorted(speeds, key=abs)
    ]
    return Table(("Pole", "Frequency", "Damping"), rows)


def _record_plots(judged: JudgedFit) -> Iterator[Plot]:
    assert judged.control is not None
    rows, period, first = len(judged.data), judged.fit.sample_period_s, int(judged.held_out.argmax())
    label = "Prediction" if judged.score == "prediction" else "Model"
    left_out = np.isnan(judged.modelled)
    block = -(-rows // _MOST_POINTS)
    holes = runs(np.logical_or.reduceat(left_out, np.arange(0, rows, block)))

    def draw(panel: Any, values: Array, span: tuple[int, int], **style: Any) -> None:
        at, shown = outline(values[slice(*span)], _MOST_POINTS)
        panel.plot((span[0] + at) * period, shown, linewidth=0.9, **style)

    def plot(title: str, caption: str, span: tuple[int, int], *labels: str) -> Plot:
        made = Plot(title, caption, "Time (s)", *labels)
        made.top.set_xlim(span[0] * period, span[1] * period)
        if judged.held_out.any() and span == (0, rows):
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
        max(starts, key=lambda at: np.abs(np.nan_to_num(np.diff(judged.modelled[at : at + _CLOSE_SAMPLES]))).sum())
    )
    spans = {"The record": (0, rows), "Close up": (start, min(start + _CLOSE_SAMPLES, rows))}
    captions = ("With the model over it.", f"Of the {'held-out' if judged.fit.held_out else 'fitted'} part.")
    plots = []
    for (title, span), caption in zip(spans.items(), captions, strict=True):
        plots.append(plot(title, caption, span, "Output", "Input"))
        draw(plots[-1].top, judged.data, span, color=ORANGE, label="Data")
        draw(plots[-1].top, judged.modelled, span, color=BLUE, label=label, alpha=0.8)
        draw(plots[-1].bottom, judged.control, span, color=GREY)
    residual = plot("Residual", f"The data minus the {label.lower()}.", (0, rows), "Output")
    draw(residual.top, judged.data - judged.modelled, (0, rows), color=BLUE)
    residual.top.axhline(0, **GUIDE)
    shown = judged.coverage.points
    reach_hz = np.append(shown.frequency_hz, [1 / (rows * period), 0.499 / period])
    response = _bode(judged, reach_hz, "The dots are from the record's spectrum.")
    _dots(response, judged, shown.frequency_hz, shown.values, "Data", ORANGE)
    yield from (*plots, residual, response)


def _bode(judged: JudgedFit, frequency_hz: Array, caption: str) -> Plot:
    plot, fine = bode("Frequency response", caption), np.geomspace(frequency_hz.min(), frequency_hz.max(), 1500)
    draw_response(plot, fine, judged.fit.response(fine), "Model", color=BLUE, linewidth=1.1, zorder=3)
    low, high = judged.coverage.band_hz or fine[[0, 0]]
    silent = [span for span in ((fine[0], low), (high, fine[-1])) if span[1] > 1.1 * span[0]]
    for panel, (number, span) in product((plot.top, plot.bottom), enumerate(silent)):
        label = "Unknown" if panel is plot.top and not number else None
        panel.axvspan(*span, color=GREY, alpha=0.15, linewidth=0, label=label)
    return plot


def _dots(plot: Plot, judged: JudgedFit, frequency_hz: Array, values: np.ndarray, label: str, colour: str) -> None:
    draw_points(plot, frequency_hz, values, judged.fit.response(frequency_hz), label, **_DOTS, color=colour)
    limit_fall(plot.top, 110)


def _response_plots(judged: JudgedFit, frequency_hz: Array) -> Iterator[Plot]:
    shown = np.isfinite(frequency_hz + judged.data) & (frequency_hz > 0)
    shown &= np.arange(len(shown)) % (len(shown) // (2 * _MOST_POINTS) * 2 + 1) == 0
    used = shown & ~np.isnan(judged.modelled)
    response = _bode(judged, frequency_hz[used], "The data, with the model over it.")
    residual = Plot(
        "Residual", "The data divided by the model.", "Frequency (Hz)", "Gain (dB)", "Phase (°)", log_x=True
    )
    for label, colour, picked in (
        ("Fitted", ORANGE, used & ~judged.held_out),
        ("Held out", GREEN, used & judged.held_out),
    ):
        if picked.any():
            _dots(response, judged, frequency_hz[picked], judged.data[picked], label, colour)
            ratio = judged.data[picked] / judged.modelled[picked]
            residual.top.plot(frequency_hz[picked], decibels(ratio), **_DOTS, color=colour, label=label)
            residual.bottom.plot(frequency_hz[picked], np.angle(ratio, deg=True), **_DOTS, color=colour)
    if (beyond := shown & ~used).any():
        response.top.plot(frequency_hz[beyond], decibels(judged.data[beyond]), **_DOTS, color=RED, label="Left out")
    yield from (response, residual)
