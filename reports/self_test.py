"""A self-test: its checks, and what the ADC read of the DAC."""

from collections.abc import Iterator, Sequence

import numpy as np

from coanda.contract.blocks import Blocks, Plots, Table, Title, Verdict
from coanda.signals.loopback import ConverterFigures, LoopbackRecords
from coanda.signals.tones import Samples

from .plots import GUIDE, Plot

_MOST_DOTS = 1500


def self_test_page(
    parameters_id: str, failure: str | None, checks: Sequence[Sequence[str]], figures: ConverterFigures
) -> Blocks:
    def plots() -> Iterator[Plot]:
        if len(figures.records.ramp):
            yield _in_time(figures.records)
        if figures.sine:
            yield _transfer((figures.sent_v, figures.sine.readings), figures.departures)

    yield Title("Self-test", "The link and the converters", parameters_id)
    yield "With a wire from the DAC to the ADC. From a virtual board, all of it is simulated."
    yield Table(("Check", "Found", "Limit", "Result"), checks)
    yield Verdict(f"Failed. {failure}" if failure else "Passed.", not failure)
    yield Plots(plots())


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
