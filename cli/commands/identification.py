"""`measure` and `identify`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from coanda import workflows
from coanda.contract.errors import InputError
from coanda.reports.words import (
    MARGIN_HEADER,
    REQUIREMENT_HEADER,
    SPOT_HEADER,
    STEP_HEADER,
    margin_notes,
    measured_margin_rows,
    measured_rows,
    requirement_rows,
    spot_rows,
    step_rows,
)
from coanda.workflows.arguments import DEFAULT_OUT
from coanda.workflows.results import ReportedFailure

from ..options import Json, MaxOutput, NewCase, Out, PortOption, RigFile
from ..terminal import Terminal, shown


def _frequencies(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--at: {text!r} is not a list of frequencies in Hz. Write it as --at 50,120.") from None


def measure(
    experiment: Annotated[str, typer.Argument(metavar="ramp|carrier|response|noise|step|loop", help="The experiment.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A .csv, .npz or .mat file.")],
    seconds: Annotated[
        float | None,
        typer.Option(metavar="S", help="How long to record. For a response or a loop, the most for one tone."),
    ] = None,
    table: Annotated[
        bool | None,
        typer.Option(
            "--table/--no-table", help="Whether to undo the actuator's curve. Default: only for a response or a step."
        ),
    ] = None,
    compensate: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A saved carrier sweep. It enlarges the tones to which the rig is less sensitive."
        ),
    ] = None,
    rig: Annotated[
        Path | None, typer.Option("--rig", metavar="RIG", help="For a loop: the rig file or design.json to judge.")
    ] = None,
    flow: Annotated[
        float | None, typer.Option(metavar="LPM", help="With --rig: the flow that its design was loaded for.")
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="HZ,...", help="For a loop: measure the sensitivity at these frequencies too.")
    ] = None,
    runs: Annotated[int, typer.Option(metavar="N", help="For a step: repeat it this often, and save the mean.")] = 1,
    max_output: MaxOutput = None,
    port: PortOption = None,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Run one experiment, and save it. The loop must be running for `loop`, may be for `noise`, or else stopped."""
    terminal = Terminal(as_json)
    with terminal.progress() as progress:
        found = workflows.measure(
            experiment,
            file,
            seconds=seconds,
            table=table,
            compensate=compensate,
            rig=rig,
            max_output=max_output,
            flow=flow,
            at=None if at is None else _frequencies(at),
            runs=runs,
            port=port,
            out=out,
            progress=progress,
        )
    terminal.say(f"Wrote {file}.")
    if hasattr(found, "margins"):
        loop: Any = found
        terminal.table(measured_margin_rows(loop.margins, loop.uncertainty, loop.promised), MARGIN_HEADER)
        for note in margin_notes(loop.margins):
            terminal.say(note)
        for rows, header in (
            (spot_rows(loop.at), SPOT_HEADER),
            (requirement_rows(loop.requirements), REQUIREMENT_HEADER),
        ):
            if rows:
                terminal.table(rows, header)
        terminal.warn(loop.warnings)
        terminal.say("\n".join(filter(None, [loop.verdict, loop.report and f"Report: {shown(loop.report)}"])))
        if loop.promise_holds is False:
            raise ReportedFailure("The loop does not keep the design's promise.", found)
    else:
        figures = asdict(found)
        if figures.get("closed_loop"):
            terminal.say("The loop was running, so this is the noise that it leaves.")
        terminal.table(measured_rows(figures))
        if figures.get("bounds"):
            terminal.table(step_rows(figures, figures["bounds"]), STEP_HEADER)
        terminal.warn(found.warnings)
    terminal.result(found)


def identify(
    rig: RigFile,
    flow: Annotated[
        float | None, typer.Option(metavar="LPM", help="The flow that you have set. Runs at several combine.")
    ] = None,
    refit: Annotated[bool, typer.Option("--refit", help="Use the stored measurements, and no board.")] = False,
    fresh: Annotated[bool, typer.Option("--fresh", help="Start again, and do not resume an interrupted run.")] = False,
    microphone: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A recording of the tone over one upward ramp, to check the curve against."),
    ] = None,
    closed_loop: Annotated[
        bool, typer.Option("--closed-loop", help="Find the plant while the running loop holds it. It may be unstable.")
    ] = False,
    max_output: MaxOutput = None,
    case: NewCase = None,
    port: PortOption = None,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Run every experiment, fit a model, and write a new rig.toml and a report."""
    terminal = Terminal(as_json)
    with terminal.progress() as progress:
        found = workflows.identify(
            rig,
            flow=flow,
            refit=refit,
            fresh=fresh,
            microphone=microphone,
            closed_loop=closed_loop,
            case=case,
            max_output=max_output,
            port=port,
            out=out,
            progress=progress,
        )
    if found.earlier_measurements:
        terminal.say(f"The earlier measurements are kept in {shown(found.earlier_measurements)}.")
    if found.resumed:
        terminal.say(f"Resuming kept the records that were already in {shown(found.measurements)}.")
    terminal.say(
        f"Order {found.order}, with a delay of {found.delay_samples} samples. The fit is {found.fit_percent:.1f} % "
        "on tones that were kept back to test it."
    )
    terminal.warn(found.warnings)
    terminal.say(f"Rig:    {shown(found.rig)}\nReport: {shown(found.report)}")
    terminal.result(found)
