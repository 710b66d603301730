"""Figures as text, for the reports and the terminal. It loads nothing heavy, since every command prints."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from coanda.design.controller.analysis import Margins

MARGIN_HEADER = ("Loop", "Gain margin", "Phase margin", "Crossover", "Peak sensitivity")
CASE_HEADER = ("Case", *MARGIN_HEADER[1:], "Worst sensitivity")
SCORE_WORDS = {
    "simulation": "by simulation",
    "prediction": "by prediction one sample ahead",
    "response": "by the response's points",
}
REPRODUCTION_HEADER = ("Figure", "Paper", "Ours", "Basis")


def figure(value: float | None, unit: str = "", spec: str = ".4g") -> str:
    return (
        "none"
        if value is None or not math.isfinite(value)
        else f"{value:{spec}}{'' if unit == '°' else ' '}{unit}".rstrip()
    )


def named_figures(figures: Mapping[str, float | None]) -> list[tuple[str, str]]:
    """A response's figures, whose keys end with their unit, each as a name and a text."""
    rows = []
    for key, value in figures.items():
        name, unit = key.replace("iae", "IAE").replace("percent", "%").rsplit("_", 1)
        rows.append((name, figure(value, unit, ".3g" if (value or 0) < 999 else ".0f")))
    return rows


def margin_cells(margins: "Margins") -> tuple[str, ...]:
    return (
        figure(margins.gain_db, "dB", ".2f"),
        figure(margins.phase_deg, "°", ".1f"),
        figure(margins.crossover_hz, "Hz", ".3g" if (margins.crossover_hz or 0) < 999 else ".0f"),
        figure(margins.peak_sensitivity, spec=".3f"),
    )


def margin_rows(delayed: "Margins", undelayed: "Margins", quantised: "Margins") -> list[tuple[str, ...]]:
    return [
        ("With the delay", *margin_cells(delayed)),
        ("Without the delay", *margin_cells(undelayed)),
        ("As quantised", *margin_cells(quantised)),
    ]


def measured_margin_rows(found: "Margins", uncertainty: "Margins", promised: "Margins | None") -> list[tuple[str, ...]]:
    rows = [("Measured", *margin_cells(found)), ("Standard deviation", *margin_cells(uncertainty))]
    return rows + ([("Promised, at worst", *margin_cells(promised))] if promised else [])


def case_rows(cases: Iterable[tuple[str | None, "Margins", float | None]]) -> list[tuple[str, ...]]:
    """The table's rows, from each case's name, margins and worst sensitivity."""
    return [
        (name or "[plant]", *margin_cells(margins), "unstable" if worst is None else f"{worst:.3f}")
        for name, margins, worst in cases
    ]


def column_words(columns: Iterable[tuple[str, str, str]]) -> str:
    """A sentence on the columns, from each one's role, name and unit."""
    return "The fit takes " + "; ".join(f"{name!r} as the {role} ({unit})" for role, name, unit in columns) + "."
