"""The paper's figures beside ours, as rows and as a report."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from coanda.contract.blocks import Blocks, Details, Plots, Table, Title, figure
from coanda.design.lti.time_response import exact_step_times, recovery_times
from coanda.sim.reproduction import (
    DISTURBANCE_RUNS,
    HELD_PA,
    STEP_PA,
    STEP_RUNS,
    TIMED_FLOWS_LPM,
    Averaged,
    Recovery,
    Reproduction,
    first_reach_ms,
)
from coanda.sim.response_times import variations

from .plots import BLUE, GREY, GUIDE, ORANGE, Plot, bode, decibels, draw_response, gain_plot, limit_fall
from .words import margins_table

COMPUTED, SIMULATED, CALIBRATED, OUTSIDE = ("computed", "simulated", "calibrated assumption", "outside the model")
_HELD_WITHIN = 0.02
_DRAWN = "The table of gain over flow was drawn to give this. Held means within 1 Pa."
_CHOSEN = "The plant was reconstructed to give the printed margins, so agreement proves little."
_NOTES = {
    "Gain margin, W/V = 10, no delay": _CHOSEN,
    "Phase margin, W/V = 10, no delay": _CHOSEN,
    "Crossover": "The paper says about 50 Hz.",
    "Gain margin, with the delay": "The paper leaves the delay out.",
    "Gain margin, LQR limit": "The paper has it only in a figure.",
    "Step rise time, filtered": "Differs. Ours runs from the command to 90 %, with 0.72 ms of delay, and the broad "
    "notch removes the first overshoot. The paper gives neither its definition nor its feed-forward gain.",
    "Step rise time, unfiltered": "Differs, as above.",
    "Open-loop full switch at 15 lpm": "The jet detaches and switches, which the twin does not model.",
    "Lowest flow that holds 50 Pa": _DRAWN,
    "Highest flow that holds 50 Pa": _DRAWN,
    "Flow that needs least control": f"The paper says 28 to 35 lpm. {_DRAWN}",
    "Mean control at 40 lpm": "It rests on the assumed sensor scale.",
    "Disturbance recovery, closed loop": "Differs, and is no speed-up. The paper prints two plant gains, 2.39 times "
    "apart; the lower would give a time near its own.",
    "Disturbance response, open loop": "Until the unfiltered mean first reaches 0 Pa. It was not used to reconstruct "
    "the plant.",
    "Variation over flow, closed loop": "Differs. It follows from the assumed gains over 30 to 50 lpm; the paper does "
    "not list its flows.",
    "Variation over flow, open loop": "It follows from taking the delay to go as 1/flow.",
}


@dataclass(frozen=True)
class PaperFigure:
    name: str
    paper: float | None
    ours: float | None
    unit: str
    basis: str
    note: str = ""

    def cells(self) -> tuple[str, ...]:
        paper = figure(self.paper, self.unit, missing="not given")
        return self.name, paper, figure(self.ours, self.unit, ".3g"), self.basis


def _spread_percent(times_ms: list[float]) -> float:
    return float(100 * np.ptp(times_ms) / times_ms[TIMED_FLOWS_LPM.index(40)])


def rows(found: Reproduction) -> list[PaperFigure]:
    undelayed, delayed, limit = (found.design.margins_without_delay, found.design.margins, found.sweep[-1].margins)
    step, closed, opened = found.step, found.closed, found.open
    held = [point for point in found.held if abs(point.output / HELD_PA - 1) < _HELD_WITHIN]
    cheapest = min(held, key=lambda point: point.control_v)
    recovery_ms = recovery_times(closed.time_s, closed.filtered, HELD_PA, HELD_PA / 2)["recovery_ms"]
    filtered_ms, raw_ms = (exact_step_times(step.time_s, y, STEP_PA)["rise_ms"] for y in (step.filtered, step.raw))
    figures = [
        ("Gain margin, W/V = 10, no delay", 19.1, undelayed.gain_db, "dB", CALIBRATED),
        ("Phase margin, W/V = 10, no delay", 80.4, undelayed.phase_deg, "°", CALIBRATED),
        ("Crossover", 50.0, undelayed.crossover_hz, "Hz", COMPUTED),
        ("Gain margin, with the delay", None, delayed.gain_db, "dB", COMPUTED),
        ("Phase margin, with the delay", None, delayed.phase_deg, "°", COMPUTED),
        ("Gain margin, LQR limit", None, limit.gain_db, "dB", COMPUTED),
        ("Phase margin, LQR limit", None, limit.phase_deg, "°", COMPUTED),
        ("Step rise time, filtered", 1.1, filtered_ms, "ms", SIMULATED),
        ("Step rise time, unfiltered", 1.1, raw_ms, "ms", SIMULATED),
        ("Open-loop full switch at 15 lpm", 34.0, None, "ms", OUTSIDE),
        ("Lowest flow that holds 50 Pa", 19.0, held[0].flow_lpm, "lpm", CALIBRATED),
        ("Highest flow that holds 50 Pa", 54.0, held[-1].flow_lpm, "lpm", CALIBRATED),
        ("Flow that needs least control", 31.5, cheapest.flow_lpm, "lpm", CALIBRATED),
        ("Mean control at 40 lpm", None, next(each.control_v for each in held if each.flow_lpm == 40), "V", CALIBRATED),
        ("Disturbance recovery, closed loop", 28.0, recovery_ms, "ms", SIMULATED),
        ("Disturbance response, open loop", 1.4, first_reach_ms(opened.time_s, opened.raw), "ms", SIMULATED),
        ("Variation over flow, closed loop", 7.0, _spread_percent(found.closed_ms), "%", CALIBRATED),
        ("Variation over flow, open loop", 35.0, _spread_percent(found.open_ms), "%", CALIBRATED),
    ]
    return [PaperFigure(*each, _NOTES.get(each[0], "")) for each in figures] + _extension_rows(found)


def _extension_rows(found: Reproduction) -> list[PaperFigure]:
    note = (
        "Our extension, and not the paper's result: its loop did not read the flow. The scheduled example follows an "
        "assumed flow meter, on the assumed gains over 30 to 50 lpm. It is simulated in floating point."
    )
    spreads = variations(list(found.scheduled), TIMED_FLOWS_LPM[0], TIMED_FLOWS_LPM[-1])
    return [
        PaperFigure(f"Our extension, with a flow meter: variation of the {name}", None, percent, "%", SIMULATED, note)
        for name, percent in zip(("rise", "recovery"), spreads, strict=True)
        if found.scheduled
    ]


def reproduction_page(found: Reproduction) -> Blocks:
    figures = rows(found)
    yield Title("Reproduction", "Nicholls and Bacic, repeated on the twin", found.parameters_id)
    yield (
        "Nothing here is measured on a rig. A computed figure follows from the model; a simulated one comes from the "
        "RTL in a loop with the twin; a calibrated assumption follows from a value that we had to choose."
    )
    yield Table(("Figure", "Paper", "Ours", "Basis"), [row.cells() for row in figures])
    yield Plots(_run_plots(found))
    yield Details(
        "Why each figure agrees or differs", [Table((), [(row.name, row.note) for row in figures if row.note])]
    )
    yield Details("Loop-transfer recovery", _recovery_details(found))


def _recovery_details(found: Reproduction) -> Blocks:
    yield "W/V is the Kalman filter's process noise divided by its sensor noise."
    yield Plots([_sweep_plot(found), _controller_plot(found)])
    yield margins_table("Design, without the delay", {_label(point): point.margins for point in found.sweep})


def _run_plots(found: Reproduction) -> Iterator[Plot]:
    notches = "filtered with a narrow notch at 2.75 kHz and a broad one at 650 Hz"
    yield _averaged_plot("Step from 0 to 74 Pa", f"Mean of {STEP_RUNS} noisy runs, {notches}.", found.step, STEP_PA)
    caption = f"The feed-forward is removed at 0 ms. Mean of {DISTURBANCE_RUNS} runs."
    disturbance = _averaged_plot("Input disturbance", caption, found.closed, HELD_PA)
    _draw(disturbance, found.open, "Open loop, filtered", ORANGE)
    yield from (disturbance, _held_plot(found), _times_plot(found))


def _label(point: Recovery) -> str:
    return "LQR" if point.noise_ratio is None else f"W/V = {point.noise_ratio:g}"


def _sweep_plot(found: Reproduction) -> Plot:
    plot = gain_plot("Sensitivity", "LQG tends to LQR as W/V grows.")
    for point in found.sweep:
        plot.top.plot(
            found.frequency_hz, decibels(point.sensitivity), "-" if point.noise_ratio else "-.", label=_label(point)
        )
    limit_fall(plot.top, 20)
    plot.top.set_xlim(5, 5000)
    return plot


def _controller_plot(found: Reproduction) -> Plot:
    plot, design = bode("The controller", "W/V = 10, as the paper chose."), found.design
    draw_response(
        plot,
        found.frequency_hz,
        design.law.feedback.response(2 * np.pi * found.frequency_hz / design.rig.sample_rate_hz),
    )
    return plot


def _draw(plot: Plot, mean: Averaged, label: str, colour: str) -> None:
    plot.top.plot(1e3 * mean.time_s, mean.filtered, label=label, color=colour)
    plot.bottom.plot(1e3 * mean.time_s, mean.control_v, color=colour)


def _averaged_plot(title: str, caption: str, mean: Averaged, reference: float) -> Plot:
    plot = Plot(title, caption, "Time (ms)", "Deflection (Pa)", "Control (V)")
    plot.top.axhline(reference, **GUIDE)
    plot.top.plot(1e3 * mean.time_s, mean.raw, label="Unfiltered", color=GREY, linewidth=0.5)
    _draw(plot, mean, "Filtered", BLUE)
    plot.top.set_xlim(-2, 18)
    return plot


def _held_plot(found: Reproduction) -> Plot:
    plot = Plot(
        "Holding 50 Pa", "The dashed lines are the paper's range.", "Flow (lpm)", "Mean control (V)", "Mean output (Pa)"
    )
    flows = [point.flow_lpm for point in found.held]
    for panel, name in ((plot.top, "control_v"), (plot.bottom, "output")):
        panel.plot(flows, [getattr(point, name) for point in found.held], marker="o", markersize=3)
        for edge in (19, 54):
            panel.axvline(edge, **GUIDE)
    return plot


def _times_plot(found: Reproduction) -> Plot:
    plot = Plot(
        "Response times",
        "Without noise. In the paper the closed loop varies less than the open; here it varies more. The schedule "
        "is our extension, with a flow meter that the paper's loop did not read.",
        "Flow (lpm)",
        "Relative to 40 lpm",
    )
    for label, times in (("Closed loop", found.closed_ms), ("Open loop", found.open_ms)):
        plot.top.plot(TIMED_FLOWS_LPM, np.array(times) / times[TIMED_FLOWS_LPM.index(40)], marker="o", label=label)
    if found.scheduled:
        ours = np.array([each.recovery_ms for each in found.scheduled], dtype=float)
        plot.top.plot(TIMED_FLOWS_LPM, ours / ours[TIMED_FLOWS_LPM.index(40)], "s--", label="Scheduled, our extension")
    plot.top.margins(x=0.04)
    return plot
