"""Plots in one style, as SVG that can stand inside a page."""

import io
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from cycler import cycler
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.markers import TICKDOWN
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

BLUE, ORANGE, GREEN, PURPLE, RED, GREY = "#1f66b0", "#d9730d", "#2a8a5c", "#8553b3", "#c23b45", "#7a8591"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, RED, GREY)
DOTS: dict[str, Any] = {"linestyle": "none", "marker": "o", "markersize": 3}
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.9, "linestyle": "--"}
_MINOR_TICKS: dict[str, Any] = {
    "linestyle": "",
    "marker": TICKDOWN,
    "markersize": 2,
    "markeredgewidth": 0.6,
    "color": "k",
}

_STYLE: Any = {
    "axes.edgecolor": "#b9c1ca",
    "axes.grid": True,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.xmargin": 0.0,
    "axes.formatter.useoffset": False,
    "font.size": 10,
    "grid.color": "#e8ecf0",
    "legend.fontsize": 9,
    "legend.edgecolor": "none",
    "lines.linewidth": 1.5,
    "svg.fonttype": "none",
    "svg.hashsalt": "coanda",
    "text.parse_math": False,  # a unit with dollar signs stays text
}


_styling = threading.RLock()  # Matplotlib has one set of settings for all threads


@contextmanager
def house_style() -> Iterator[None]:
    """Our settings inside the block, and the caller's own again afterwards. It also serves as a decorator."""
    with _styling, matplotlib.style.context(["default", _STYLE]):
        yield


class Plot:
    """Panels one above another, sharing their x axis. Make and draw it within `house_style`."""

    def __init__(self, title: str, caption: str, x_label: str, *y_labels: str, log_x: bool = False) -> None:
        self.title, self.caption = title, caption
        self._figure = Figure(figsize=(5.4, 3.7))
        self._figure.subplots_adjust(left=0.15, right=0.97, bottom=0.125, top=0.975, hspace=0.14)
        self.panels: list[Any] = list(self._figure.subplots(len(y_labels), 1, sharex=True, squeeze=False)[:, 0])
        self.top, self.bottom = self.panels[0], self.panels[-1]
        for panel, label in zip(self.panels, y_labels, strict=True):
            panel.set_ylabel(label)
        self.bottom.set_xlabel(x_label)
        if log_x:
            self.bottom.set_xscale("log")
            self.bottom.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x / 1e3:g}k" if x >= 1e3 else f"{x:g}"))
            self.bottom.xaxis.set_minor_locator(NullLocator())

    def show_decades(self, most: int) -> None:
        """Make the top panel's axis logarithmic, over at most this many decades."""
        self.top.set_yscale("log")
        self.top.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:g}"))
        self.top.yaxis.set_minor_locator(NullLocator())
        lowest, highest = self.top.dataLim.intervaly
        self.top.set_ylim(min(max(lowest, highest / 10**most), highest / 10) / 1.5, 1.5 * highest)

    def svg(self, standalone: bool = False) -> str:
        if self.top.get_legend_handles_labels()[0]:
            self.top.legend(loc="best")
        if self.bottom.get_xscale() == "log":
            self._mark_within_decades()
        for panel in self.panels:  # a common factor would be written above the panel, where there is no room
            if panel.get_yscale() == "linear" and not 1e-4 < max(map(abs, panel.get_ylim())) < 1e6:
                panel.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:.3g}"))
        text = io.StringIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text, with its own fonts
            self._figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
        svg = text.getvalue()
        return svg if standalone else re.sub(r' xmlns(:xlink)?="[^"]*"', "", svg[svg.index("<svg") :])

    def as_data(self) -> dict[str, Any]:
        """Its axes and its lines, for a page that draws them itself. A guide has None for the axis that it spans."""

        def axis(panel: Any, name: str) -> dict[str, Any]:
            label, scale, limits = (getattr(panel, f"get_{name}{part}")() for part in ("label", "scale", "lim"))
            return {"label": label, "is_log": scale == "log", "limits": limits}

        def curve(line: Line2D, panel: Any) -> dict[str, Any]:
            spans_x, spans_y = (
                not follows for follows in line.get_transform().contains_branch_seperately(panel.transData)
            )
            return {
                "x": None if spans_x else line.get_xdata(),
                "y": None if spans_y else line.get_ydata(),
                "name": None if str(line.get_label()).startswith("_") else line.get_label(),
                "colour": line.get_color(),
                "dashed": line.is_dashed(),
                "dots": line.get_linestyle() == "None",
            }

        panels = [axis(panel, "y") | {"curves": [curve(line, panel) for line in panel.lines]} for panel in self.panels]
        return {"title": self.title, "x": axis(self.bottom, "x"), "panels": panels}

    def _mark_within_decades(self) -> None:
        """As markers on one line. Matplotlib's own minor ticks take as long to draw as all the rest."""
        low, high = self.bottom.get_xlim()
        places = [
            place for place in LogLocator(subs="auto", numticks=10).tick_values(low, high) if low <= place <= high
        ]
        for panel in self.panels:
            along_the_axis = {"transform": panel.get_xaxis_transform(), "clip_on": False}
            panel.add_artist(Line2D(places, np.zeros(len(places)), **_MINOR_TICKS, **along_the_axis))


def decibels(response: Any) -> Any:
    return 20 * np.log10(np.maximum(np.abs(response), 1e-15))


def degrees(response: Any) -> Any:
    return np.degrees(np.unwrap(np.angle(response)))


def bode(title: str, caption: str) -> Plot:
    return Plot(title, caption, "Frequency (Hz)", "Gain (dB)", "Phase (°)", log_x=True)


def gain_plot(title: str, caption: str, label: str = "Gain (dB)") -> Plot:
    return Plot(title, caption, "Frequency (Hz)", label, log_x=True)


def outline(values: Any, most: int = 1200) -> tuple[Any, Any]:
    """Places and values to draw. A long record is drawn by the extremes of each block, so that no spike is lost."""
    if len(values) <= most:
        return np.arange(len(values)), values
    edges = np.linspace(0, len(values), most // 2, endpoint=False).astype(int)
    return np.repeat(edges, 2), np.column_stack([pick.reduceat(values, edges) for pick in (np.fmin, np.fmax)]).ravel()


def draw_response(plot: Plot, frequency_hz: Any, response: Any, label: str | None = None, **style: Any) -> None:
    plot.top.plot(frequency_hz, decibels(response), label=label, **style)
    plot.bottom.plot(frequency_hz, degrees(response), **style)


def draw_points(plot: Plot, frequency_hz: Any, values: Any, model: Any, label: str, **style: Any) -> None:
    """Measured points over the response that was drawn first, which is `model` at their frequencies.

    Noisy phases cannot be unwrapped, so each is drawn on the turn that is nearest to the model's.
    """
    phase = np.interp(frequency_hz, *plot.bottom.lines[0].get_data()) + np.angle(values * np.conj(model), deg=True)
    plot.top.plot(frequency_hz, decibels(values), label=label, **DOTS | style)
    plot.bottom.plot(frequency_hz, phase, **DOTS | style)


def limit_fall(panel: Any, most: float) -> None:
    """A delay's phase, and a roll-off, fall without end. Show only the top of them."""
    top = panel.dataLim.y1
    bottom = max(panel.dataLim.y0, top - most)
    margin = 0.05 * (top - bottom) or 1.0
    panel.set_ylim(bottom - margin, top + margin)
