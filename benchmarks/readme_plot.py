"""Draws docs/disturbance.svg, the README's plot."""

from pathlib import Path

from common import example

from coanda.reports.plots import BLUE, ORANGE, Plot, house_style
from coanda.reports.records import draw_run
from coanda.sim import simulate

with house_style():
    plot = Plot("", "", "Time after half of the control is taken away (ms)", "Output (Pa)", "Control (V)")
    for name, label, colour in (("paper", "The paper's LQG", BLUE), ("robust", "Robust", ORANGE)):
        draw_run(plot, simulate(example(name).design, "disturbance", engine="rtl", ideal=True), label, colour)
    plot.top.set_xlim(-0.5, 12)
    (Path(__file__).parent.parent / "docs" / "disturbance.svg").write_text(plot.svg(standalone=True))
