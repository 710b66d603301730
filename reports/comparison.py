"""The design report's comparison of the design with a tuned PID, and with another method."""

from collections.abc import Mapping

import numpy as np

from coanda.contract.blocks import Blocks, Plots, Table, figure
from coanda.design.comparison import Comparison, point
from coanda.design.controller.design import Design
from coanda.design.controller.pid import Pid
from coanda.sim.scenarios import Simulation, previews

from .plots import BLUE, GREEN, ORANGE, PURPLE, Plot, decibels, gain_plot, limit_fall
from .records import draw_run, run_plot
from .requirements import frequency_axis
from .words import NOT_REACHED

_TUNED = "tuned PID"
COLOURS = {"lqg": BLUE, "robust": ORANGE, _TUNED: GREEN, "pid": PURPLE, "custom": PURPLE}
_FIGURES = (
    ("Step settles", "step", "settling_ms", "ms", ".4g"),
    ("Overshoot", "step", "overshoot_percent", "%", ".1f"),
    ("Undershoot", "step", "undershoot_percent", "%", ".1f"),
    ("Recovery", "disturbance", "recovery_ms", "ms", ".4g"),
    ("IAE", "disturbance", "iae_ms", "ms", ".4g"),
)


def labelled_designs(comparison: Comparison) -> dict[str, Design]:
    """The design itself comes first."""
    return {
        _TUNED if each is comparison.tuned_pid else each.rig.controller.method: each
        for each in (comparison.design, comparison.tuned_pid, comparison.rival)
        if each
    }


def comparison_details(comparison: Comparison, own_runs: Mapping[str, Simulation]) -> Blocks:
    design, shown = comparison.design, labelled_designs(comparison)
    runs = {label: own_runs if each is design else previews(each) for label, each in shown.items()}
    yield f"{_settings(comparison)} IAE is the area of the error, divided by the size of the disturbance."
    columns = [column for column in _FIGURES if column[1] in own_runs]
    noisy = ["Output RMS"] if design.residual else []
    yield Table(
        ("Method", "Worst sensitivity", "Worst noise gain", *(column[0] for column in columns), *noisy),
        [
            (
                f"{label} (this design)" if each is design else label,
                *(
                    figure(peak, spec=".2f", missing="unstable")
                    for peak in (each.worst_sensitivity, each.worst_noise_gain)
                ),
                *(
                    figure(runs[label][run].figures[key], unit, spec, NOT_REACHED)
                    for _, run, key, unit, spec in columns
                ),
                *(figure(each.output_rms, design.rig.sensor.unit, ".3g") for _ in noisy),
            )
            for label, each in shown.items()
        ],
    )

    frequency, angles = frequency_axis(design)
    sensitivity = gain_plot("Sensitivity", "On the nominal plant.")
    responses = {scenario: run_plot(scenario, "", design) for scenario in own_runs}
    for label, each in shown.items():
        sensitivity.top.plot(frequency, -decibels(1 + each.loop_gain(angles)), label=label, color=COLOURS[label])
    for scenario, plot in responses.items():
        longest = [each[scenario] for each in runs.values()]
        for label in shown:
            draw_run(plot, runs[label][scenario], label, COLOURS[label], beside=longest)
    limit_fall(sensitivity.top, 30)
    yield Plots([*_trade_plot(comparison, shown), sensitivity, *responses.values()])


def _pid_words(pid: Pid) -> str:
    notches = "".join(
        f", and a notch at {notch.frequency_hz:.4g} Hz that is {notch.width_hz:.4g} Hz wide"
        + (f" and {notch.depth_db:.3g} dB deep" if notch.depth_db else "")
        for notch in pid.notches
    )
    derivative = f", kd = {pid.kd:.5g} V/V × s and filter_hz = {pid.filter_hz:.5g}" if pid.filter_hz else ""
    return f"kp = {pid.kp:.5g} V/V, ki = {pid.ki:.5g} V/V per s{derivative}{notches}"


def _settings(comparison: Comparison) -> str:
    tuned, rival, (sensitivity, noise_gain) = comparison.tuned_pid, comparison.rival, comparison.limits
    sentences = [f"The limits are a sensitivity of {sensitivity:g} and a noise gain of {noise_gain:g}."]
    sentences.append(
        f"The tuned PID has {_pid_words(tuned.pid)}." if tuned and tuned.pid else "No PID was found that keeps them."
    )
    if not comparison.design.specification.is_for_speed_alone:
        sentences.append("The others are designed for speed within those limits, and for no other requirement.")
    if comparison.design.law.schedule:
        sentences.append("The first plots show the fallback controller. Those against time show the scheduled one.")
    if rival and (table := rival.rig.controller).method == "lqg":
        sentences.append(
            f"The LQG design has integral_weight = {table.integral_weight:.3g} and effort_weight = "
            f"{table.effort_weight:.3g}."
        )
    return " ".join(sentences)


def _trade_plot(comparison: Comparison, shown: dict[str, Design]) -> list[Plot]:
    """One plot; or none, if no controller has a finite area, or speed is not all that counts."""
    if not comparison.design.specification.is_for_speed_alone:
        return []
    plot = Plot(
        "Speed against robustness",
        "Each line is one method: LQG as its integral weight changes, and robust as max_sensitivity does. The star is "
        "this design.",
        *("Worst peak sensitivity (lower is safer)", "IAE (ms; lower is faster)"),
    )
    marks = {label: found for label, each in shown.items() if (found := point(each, each.law.feedback))}
    for method, points in (("lqg", comparison.lqg_trade), ("robust", comparison.robust_trade)):
        if points:
            plot.top.plot(*np.array(points).T, marker="o", markersize=3, label=method, color=COLOURS[method])
    for label, found in marks.items():
        own, name = shown[label] is comparison.design, None if label in ("lqg", "robust") else label
        plot.top.plot(*found, "*" if own else "s", markersize=13 if own else 5, color=COLOURS[label], label=name)
    if not marks:
        return []
    plot.top.set_ylim(0, min(4 * max(found.iae_ms for found in marks.values()), 1.1 * plot.top.dataLim.y1))
    plot.top.margins(x=0.04)
    return [plot]
