"""The report on a repeating demand: how well the loop followed it."""

import math

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator

from coanda.contract.origin import Origin
from coanda.contract.registers import PERIOD_ENTRIES
from coanda.signals.periodic.mean_period import MeanPeriod
from coanda.signals.periodic.tracking import Followed, Traces

from .page import Page
from .plots import BLUE, GREEN, GREY, GUIDE, ORANGE, RED, Plot, house_style
from .words import figure, tracking_figures

_MOST_POINTS = 2048


@house_style()
def tracking_report(followed: Followed, traces: Traces, origin: Origin, conditions: str) -> str:
    page, unit, mean = Page("Tracking", origin.name, origin.parameters_id, followed.warnings), origin.unit, traces.mean
    page.tiles(dict(tracking_figures(followed, unit)))
    noise = " A longer --seconds leaves less noise in it."
    page.text(
        f"{conditions} The demand repeats at {figure(followed.frequency_hz, 'Hz', '.6g')}, and the mean period is "
        f"taken over {mean.periods:.0f} periods.{noise * mean.is_noisy}"
    )
    curves = PeriodCurves(traces)
    plots = [curves.output(), curves.error(), curves.control()]
    page.plots(*plots, *([_learning(followed, unit)] if followed.learning_rms else []))
    return page.html()


class PeriodCurves:
    def __init__(self, traces: Traces) -> None:
        self._traces, self._unit, period_s = traces, traces.scale.unit, 1 / traces.period.frequency_hz
        # Every period may have its samples at these same places, and then nothing is known between them.
        samples = period_s * traces.scale.rate_hz
        self._phase = np.arange(0, samples - 0.5, math.ceil(samples / _MOST_POINTS)) / samples
        self._entries = np.minimum(np.floor(self._phase * PERIOD_ENTRIES + 1e-6).astype(int), PERIOD_ENTRIES - 1)
        self._time, self._label = (
            (self._phase * period_s * 1e3, "Time in the period (ms)")
            if period_s < 2
            else (self._phase * period_s, "Time in the period (s)")
        )

    def as_columns(self) -> dict[str, object]:
        """For a page that draws them itself."""
        mean, before = self._traces.mean, self._traces.before_learning
        return {
            "time": self._time,
            "time_label": self._label,
            "demand": self._traces.period.at(self._phase),
            "output": self._wave(mean, "output"),
            "error": self._wave(mean, "error"),
            "error_before": self._wave(before, "error") if before else None,
        }

    def output(self) -> Plot:
        plot = Plot("The mean period", "As the sensor reads it.", self._label, f"Output ({self._unit})")
        self._draw(plot, "output", BLUE, "Output")
        plot.top.plot(self._time, self._traces.period.at(self._phase), label="Demand", color=ORANGE, linestyle="--")
        return plot

    def error(self) -> Plot:
        plot = Plot("The error", "The demand minus the mean period.", self._label, f"Error ({self._unit})")
        self._draw(plot, "error", RED, "Error")
        return plot

    def control(self) -> Plot:
        plot = Plot("The control", "Its mean period, and its limits.", self._label, "Control (V)")
        self._draw(plot, "control", GREEN, "Control")
        for limit in self._traces.scale.limits_v:
            plot.top.axhline(limit, **GUIDE)
        return plot

    def _draw(self, plot: Plot, name: str, colour: str, label: str) -> None:
        before = self._traces.before_learning
        for mean, style in (
            (before, {"color": GREY, "linewidth": 1, "label": "Before learning"}),
            (self._traces.mean, {"color": colour, "label": "After learning" if before else label}),
        ):
            if mean:
                plot.top.plot(self._time, self._wave(mean, name), **style)

    def _wave(self, mean: MeanPeriod, name: str) -> np.ndarray:
        return np.where(mean.played, getattr(mean, name).wave, math.nan)[self._entries]


def _learning(followed: Followed, unit: str) -> Plot:
    plot = Plot(
        "Learning",
        f"The error of the mean period after each pass. Learning took {followed.learning_s:.3g} s of the rig's time.",
        *("Pass", f"Error ({unit} RMS)"),
    )
    plot.top.plot(followed.learning_rms, color=BLUE, marker="o", label="While learning")
    plot.top.plot([len(followed.learning_rms) - 1], [followed.error_rms], "*", color=RED, ms=10, label="In the end")
    plot.top.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    plot.top.margins(x=0.05)
    plot.show_decades(6)
    low, high = plot.top.get_ylim()
    plot.top.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,)))
    return plot
