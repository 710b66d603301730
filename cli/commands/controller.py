"""`init`, `design` and `simulate`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from coanda import workflows
from coanda.reports.words import (
    CASE_HEADER,
    MARGIN_HEADER,
    REQUIREMENT_HEADER,
    RESPONSE_TIME_HEADER,
    case_rows,
    hertz,
    margin_notes,
    margin_rows,
    named_figures,
    noise_words,
    requirement_rows,
    response_time_rows,
)
from coanda.signals.periodic.tracking import Followed
from coanda.workflows.arguments import DEFAULT_OUT

from .. import play_options as demand
from ..options import CaseName, DesignFile, Ideal, Json, OnlyFlow, Out, Over, PullMeter, RigFile, Seed, TwinFlow
from ..terminal import Terminal, shown


def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write rig.toml.")] = Path(),
    example: Annotated[
        str, typer.Option(metavar="NAME", help="paper, robust, scheduled, ultrasonic or baseband.")
    ] = "paper",
    as_json: Json = False,
) -> None:
    """Write a commented rig.toml. It never overwrites one."""
    terminal, written = Terminal(as_json), workflows.init(folder, example=example)
    terminal.say(f"Wrote {shown(written.rig)}. Next: coanda design {shown(written.rig)}")
    terminal.result(written)


def design(rig: RigFile, flow: OnlyFlow = None, out: Out = DEFAULT_OUT, as_json: Json = False) -> None:
    """Design and quantise the controller. Writes design.json, parameters.json and report.html."""
    terminal = Terminal(as_json)
    with terminal.progress() as progress:
        found = workflows.design(rig, flow=flow, out=out, progress=progress)
    terminal.say(found.name)
    if schedule := found.schedule:
        terminal.say(
            f"The gains follow the meter from {schedule.points[0].at:.4g} to {schedule.points[-1].at:.4g} "
            f"{schedule.unit}. The reading may move by up to {schedule.fastest_change_per_s:.3g} "
            f"{schedule.unit} a second."
        )
        if found.response_times:
            terminal.table(response_time_rows(found.response_times), RESPONSE_TIME_HEADER)
        terminal.say("If the meter is lost or leaves that range, this fallback controller runs:")
    terminal.table(margin_rows(found.margins, found.margins_without_delay, found.margins_quantised), MARGIN_HEADER)
    if len(found.cases) > 1:
        terminal.table(
            case_rows((each.name, each.margins, each.worst_sensitivity) for each in found.cases), CASE_HEADER
        )
    if found.bandwidth_hz:
        terminal.say(f"The bandwidth is {hertz(found.bandwidth_hz)}, where the sensitivity first rises to -3 dB.")
    for note in margin_notes(found.margins, (each.margins for each in found.cases)):
        terminal.say(note)
    if found.requirements:
        terminal.table(requirement_rows(found.requirements), REQUIREMENT_HEADER)
    if found.source and found.output_rms:
        terminal.say(noise_words(found.source))
    if found.measured_sensitivity:
        terminal.say(f"The peak sensitivity on the measured response is {found.measured_sensitivity:.3f}.")
    terminal.say(
        f"The controller takes {found.clocks_per_sample} clock cycles for each sample. It is fast enough on: "
        f"{', '.join(found.boards)}."
        + " No reading of the sensor can make it overflow."
        * all(word.headroom_bits >= 0 for word in found.formats)
    )
    terminal.warn(found.warnings)
    terminal.say(f"Design:     {shown(found.design)}, with parameters {found.parameters_id}")
    terminal.say(f"Parameters: {shown(found.parameters)}\nReport:     {shown(found.report)}")
    terminal.result(found)


def simulate(
    rig: DesignFile,
    file: demand.WaveformArgument = None,
    scenario: Annotated[str, typer.Option(metavar="step|disturbance|windup", help="The experiment.")] = "step",
    engine: Annotated[str, typer.Option(metavar="float|fixed|rtl", help="The model of the controller.")] = "float",
    reference: Annotated[float | None, typer.Option(metavar="X", help="In the sensor's unit.")] = None,
    flow: TwinFlow = None,
    over: Over = None,
    pull_meter: PullMeter = None,
    case: CaseName = None,
    ideal: Ideal = False,
    seed: Seed = 0,
    trace: Annotated[Path | None, typer.Option(metavar="CSV", help="Write the samples here instead.")] = None,
    out: Out = DEFAULT_OUT,
    play: Annotated[bool, typer.Option("--play", help="Repeat a demand, as `coanda play` does on a board.")] = False,
    repeat: demand.Repeat = 1,
    capture: demand.CaptureFile = None,
    sine: demand.Sine = None,
    triangle: demand.Triangle = None,
    pulse: demand.Pulse = None,
    duty: demand.Duty = None,
    amplitude: demand.Amplitude = None,
    offset: demand.Offset = None,
    seconds: demand.Seconds = None,
    forever: demand.Forever = False,
    learn: demand.Learn = 0,
    save: demand.Save = None,
    trigger: demand.TriggerEdge = None,
    delay: demand.Delay = 0.0,
    trigger_hz: demand.TriggerHz = None,
    as_json: Json = False,
) -> None:
    """Close the loop around the simulated rig. Writes simulation.html and simulation.csv, or tracking.html."""
    arguments = demand.for_the_job(locals())
    terminal = Terminal(as_json)
    with terminal.progress() as progress:
        run = workflows.simulate(**arguments, progress=progress)
    if isinstance(run, Followed):
        terminal.say(f"Simulated, on the {engine} engine:")
        return demand.tell_tracking(terminal, run)
    terminal.say(f"Simulated {scenario}, on the {engine} engine:")
    for name, text in named_figures(asdict(run)):
        terminal.say(f"  {name:17} {text}")
    terminal.warn(run.warnings)
    if run.report:
        terminal.say(f"Samples: {shown(run.trace)}\nReport:  {shown(run.report)}")
    terminal.result(run)
