"""`init`, `design` and `simulate`."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Annotated

import typer

from coanda.cli.terminal import Terminal, figure
from coanda.contract.bank import parameters_id
from coanda.contract.errors import InputError
from coanda.contract.files import replacing, write_atomically
from coanda.contract.parameter_file import write_parameters

from ..options import DEFAULT_OUT, Flow, Ideal, Json, Out, RigFile, Seed


def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write rig.toml.")] = Path(),
    example: Annotated[str, typer.Option(metavar="NAME", help="paper, robust, ultrasonic or baseband.")] = "paper",
    as_json: Json = False,
) -> None:
    """Write a commented rig.toml. It never overwrites one."""
    from coanda.design.rig_file import example_text

    terminal, path, text = Terminal(as_json), folder / "rig.toml", example_text(example)
    if path.exists() or path.is_symlink():
        raise InputError(f"{path}: already exists, and is left as it is. Choose another folder.")
    write_atomically(path, text)
    terminal.say(f"Wrote {path}. Next: coanda design {path}")
    terminal.result({"rig": path})


def design(rig: RigFile, out: Out = DEFAULT_OUT, as_json: Json = False) -> None:
    """Design and quantise the controller. Writes parameters.json and report.html."""
    from coanda.reports.design import MARGIN_HEADER, design_report, margin_rows
    from coanda.workflows.pipeline import prepare_file

    terminal = Terminal(as_json)
    with terminal.progress() as progress:
        progress("Designing", None)
        prepared = prepare_file(rig)
        progress("Writing the report", None)
        page = design_report(prepared)
    # The report takes its place only once the parameters have, so the two always agree.
    report = out / "report.html"
    with replacing(report) as scratch:
        scratch.write_text(page, encoding="utf-8")
        parameters = write_parameters(prepared.parameters, out / "parameters.json")

    designed, quantised = prepared.design, prepared.quantised
    terminal.say(designed.rig.name)
    terminal.table(margin_rows(prepared), MARGIN_HEADER)
    terminal.say(
        f"{prepared.parameters.clocks_per_sample} clocks a sample, {quantised.headroom_bits:.1f} bits of headroom "
        f"over the worst case. Fits: {', '.join(prepared.boards)}."
    )
    terminal.warn(prepared.warnings)
    terminal.say(f"Parameters: {parameters}\nReport:     {report}")
    a, b, c, d = designed.law.feedback
    terminal.result(
        {
            "dc_gain": designed.plant.dc_gain,
            "margins": asdict(designed.margins),
            "margins_without_delay": asdict(designed.margins_without_delay),
            "margins_quantised": asdict(quantised.margins),
            "worst_sensitivity": designed.worst_sensitivity,
            "noise_gain": designed.noise_gain,
            "controller": {"a": a, "b": b[:, None], "c": c[None], "d": [[d]]},
            "formats": [
                {
                    "name": word.name,
                    "format": word.q_format,
                    "lsb_volts": word.lsb_volts,
                    "headroom_bits": word.headroom_bits,
                }
                for word in quantised.formats
            ],
            "clocks_per_sample": prepared.parameters.clocks_per_sample,
            "warnings": prepared.warnings,
            "parameters_id": parameters_id(prepared.parameters),
            "parameters": parameters,
            "report": report,
        }
    )


def simulate(
    rig: RigFile,
    scenario: Annotated[str, typer.Option(metavar="step|disturbance|windup", help="The experiment.")] = "step",
    engine: Annotated[str, typer.Option(metavar="float|fixed|rtl", help="The model of the controller.")] = "float",
    reference: Annotated[float | None, typer.Option(metavar="X", help="In the sensor's unit.")] = None,
    flow: Flow = None,
    ideal: Ideal = False,
    seed: Seed = 0,
    trace: Annotated[Path | None, typer.Option(metavar="CSV", help="Write every sample here.")] = None,
    out: Annotated[Path, typer.Option(hidden=True)] = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Close the loop around the simulated rig."""
    import numpy as np

    from coanda import sim
    from coanda.workflows.pipeline import prepare_file

    terminal = Terminal(as_json)
    prepared = prepare_file(rig)
    with terminal.progress() as progress:
        progress("Simulating", None)
        run = sim.simulate(
            prepared.design, scenario, engine=engine, reference=reference, flow_lpm=flow, ideal=ideal, seed=seed
        )
    if trace:
        names = [field.name for field in fields(run.trace)]
        with replacing(trace) as scratch, scratch.open("w") as file:
            columns = np.column_stack([getattr(run.trace, name) for name in names])
            np.savetxt(file, columns, fmt="%.10g", delimiter=",", header=",".join(names), comments="")
    terminal.say(f"Simulated {scenario}, on the {engine} engine:")
    for key, value in run.figures.items():
        name, unit = key.rsplit("_", 1)
        terminal.say(f"  {name.replace('iae', 'IAE'):10} {figure(value, unit.replace('percent', '%'))}")
    terminal.warn(run.warnings)
    terminal.result(run.figures)
