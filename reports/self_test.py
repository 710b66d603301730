"""The report that `selftest` writes."""

from collections.abc import Sequence

import numpy as np

from coanda.signals.loopback import LoopbackRecords
from coanda.signals.tones import Samples

from .page import Page
from .plots import GUIDE, Plot, house_style
from .status_words import CHECK_HEADER

_MOST_DOTS = 1500


@house_style()
def self_test_report(
    parameters_id: str,
    failure: str | None,
    checks: Sequence[Sequence[str]],
    records: LoopbackRecords,
    transfer: tuple[Samples, Samples],
    departures: tuple[Samples, Samples],
) -> str:
    page = Page("Self-test", "Failed" if failure else "Passed", parameters_id, [failure] if failure else [])
    page.text("With a wire from the DAC to the ADC. From a virtual board, all of it is simulated.")
    page.table(CHECK_HEADER, checks)
    plots = [_in_time(records)] if len(records.ramp) else []
    page.plots(*plots, *([_transfer(transfer, departures)] if len(transfer[0]) else []))
    return page.html()


def _in_time(records: LoopbackRecords) -> Plot:
    caption = "A good board shows a smooth sine, which grows until it touches both lines."
    plot = Plot("What the ADC read", caption, "Time (ms)", "ADC's pin (V)")
    readings = np.concatenate([records.ramp, records.sine[: round(2 / records.sine_turns)]])
    plot.top.plot(1e3 * np.arange(len(readings)) / records.hardware.sample_rate_hz, readings)
    for side in (-1, 1):
        plot.top.axhline(records.sine_centre_v + side * records.sine_amplitude_v, **GUIDE)
    return plot


def _transfer(transfer: tuple[Samples, Samples], departures: tuple[Samples, Samples]) -> Plot:
    caption = "A perfect wire follows the dashed line. Below is the mean distance from the best straight line."
    plot = Plot("From the DAC to the ADC", caption, "DAC's pin (V)", "ADC's pin (V)", "Distance (LSB)")
    sent, read = (values[:: 1 + len(values) // _MOST_DOTS] for values in transfer)
    plot.top.plot(sent, read, linestyle="none", marker=".", markersize=2)
    plot.top.plot(*[[sent.min(), sent.max()]] * 2, **GUIDE)
    plot.bottom.plot(*departures)
    return plot
