"""`measure` and `identify`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from coanda.cli.terminal import Terminal
from coanda.contract.errors import InputError, UnavailableError, blaming
from coanda.contract.files import read_text, write_atomically

from ..options import DEFAULT_OUT, Json, Out, Port, RigFile
from .board import connect
from .recordings import new_rig_path

if TYPE_CHECKING:
    from coanda.design.rig import Rig
    from coanda.workflows.identification.store import Store


def measure(
    experiment: Annotated[str, typer.Argument(metavar="ramp|carrier|response|noise|step", help="The experiment.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A .csv, .npz or .mat file.")],
    seconds: Annotated[
        float | None, typer.Option(metavar="S", help="Its length; for a response, the longest dwell.")
    ] = None,
    table: Annotated[
        bool | None, typer.Option("--table/--no-table", help="Default: in for a response or a step.")
    ] = None,
    compensate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A saved carrier sweep, to scale a response's sine by 1/psi.")
    ] = None,
    port: Port = None,
    as_json: Json = False,
) -> None:
    """Run one open-loop experiment, and save it. The loop must be stopped."""
    from coanda.host.capture_file import check_capture_path, write_table
    from coanda.workflows.measuring import EXPERIMENTS, Choices, run_experiment

    terminal = Terminal(as_json)
    if experiment not in EXPERIMENTS:
        raise InputError(f"There is no experiment {experiment!r}. Choose from: {', '.join(EXPERIMENTS)}.")
    if seconds is not None and not 0 < seconds < math.inf:
        raise InputError("--seconds: must be a positive number.")
    check_capture_path(file, 0)
    with connect(port) as board, terminal.progress() as progress:
        columns, summarise = run_experiment(board, experiment, Choices(seconds, table, compensate), progress)
    write_table(file, columns)
    terminal.say(f"Wrote {file}.")
    figures = summarise()
    terminal.table([(name.replace("_", " "), f"{value:.5g}") for name, value in figures.items()])
    terminal.result({"file": file} | figures)


def identify(
    rig: RigFile,
    flow: Annotated[
        float | None, typer.Option(metavar="LPM", help="The flow that you have set. Runs at several combine.")
    ] = None,
    refit: Annotated[bool, typer.Option("--refit", help="Use the stored measurements, and no board.")] = False,
    fresh: Annotated[bool, typer.Option("--fresh", help="Start again, and do not resume an interrupted run.")] = False,
    microphone: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The tone itself over one upward ramp, for the Hammerstein check."),
    ] = None,
    port: Port = None,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Run every experiment, fit a model, and write a new rig.toml and a report."""
    from coanda.design.identification import hammerstein_error
    from coanda.design.recordings import read_recording
    from coanda.design.rig_writer import RigDraft
    from coanda.reports.identification import identification_report
    from coanda.workflows.fitting import design_warnings
    from coanda.workflows.identification.analysis import Analysis
    from coanda.workflows.identification.result import design_run, findings, write_rig
    from coanda.workflows.identification.store import Store

    terminal, new_rig = Terminal(as_json), new_rig_path(rig, out)
    if flow is not None and not 0 < flow < math.inf:
        raise InputError("--flow: must be a positive number.")
    with blaming(rig):
        draft = RigDraft(read_text(rig))
    sound = read_recording(microphone).channels[0].values if microphone else None
    store = Store.for_flow(out, flow)
    if refit and flow is None and not store.finished:
        store = next(iter(Store.finished_flows(out)), store)
    if refit and not store.finished:
        raise InputError(f"--refit: {store.folder} holds no finished run. Run `coanda identify` with a board first.")
    with blaming(rig):
        rig_seconds = None if refit else _measure(terminal, store, draft.settings, port, flow, fresh)

    with terminal.progress() as progress, blaming(rig):
        progress("Fitting", None)
        stores = [store] if store.conditions.flow_lpm is None else Store.finished_flows(out)
        runs = sorted(map(Analysis, stores), key=lambda run: run.conditions.flow_lpm or 0)
        run = design_run(runs, draft.settings)
        text = write_rig(draft, runs, run)
        warnings = findings(run, draft.settings) + design_warnings(text)
        ramp = (run.conditions.low_v, run.conditions.high_v)
        check = None if sound is None else hammerstein_error(run.static.curve, sound, ramp)
        page = identification_report(draft.settings, runs, run, check, warnings)
    write_atomically(new_rig, text)
    report = write_atomically(out / "identification.html", page)
    terminal.say(
        f"Order {run.fit.order}, with a delay of {run.fit.delay_samples} samples; {run.fit.fit_percent:.1f} % on "
        "held-out tones."
    )
    terminal.warn(warnings)
    terminal.say(f"Rig:    {new_rig}\nReport: {report}")
    terminal.result(
        {
            "rig": new_rig,
            "report": report,
            "fit_percent": run.fit.fit_percent,
            "recommended_carrier_hz": run.carrier.recommended_hz if run.carrier else None,
            "hammerstein_error_percent": check.error_percent if check else None,
            "rig_seconds": rig_seconds,
            "warnings": warnings,
        }
    )


def _measure(
    terminal: Terminal, store: "Store", rig: "Rig", port: str | None, flow: float | None, fresh: bool
) -> float | None:
    """Measure what the store lacks. Returns how long the rig was in use, by the board's clock."""
    from coanda.host import Experiments
    from coanda.workflows.identification.campaign import Campaign, conditions_for

    try:
        board = connect(port)
    except UnavailableError as error:
        if fresh or not store.finished:
            raise
        terminal.warn([f"{error} The measurements in {store.folder} are fitted again instead."])
        return None
    with board, terminal.progress() as progress, Experiments(board, progress) as experiments:
        conditions = conditions_for(board, rig, flow)
        if store.started and (fresh or store.finished or store.conditions != conditions):
            terminal.say(f"The earlier measurements are kept in {store.set_aside()}.")
        elif store.started:
            terminal.say(f"Resuming the run in {store.folder}.")
        store.mark(conditions, finished=False)
        Campaign(board, experiments, store, progress).run()
        store.mark(conditions, finished=True)
        return experiments.elapsed_s()
