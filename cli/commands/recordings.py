"""`inspect` and `fit`."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from coanda.cli.terminal import Terminal, figure
from coanda.contract.errors import InputError, blaming
from coanda.contract.files import read_text, write_atomically

from ..options import DEFAULT_OUT, Json, Out

File = Annotated[Path, typer.Argument(metavar="FILE", help="Text, .lvm, .tdms, .mat or .npz.")]


def inspect(file: File, as_json: Json = False) -> None:
    """Say what a recording holds."""
    from coanda.design.recordings import read_recording

    terminal, recording = Terminal(as_json), read_recording(file)
    channels: list[dict[str, Any]] = [
        {
            "name": channel.name,
            "column": channel.column,
            "unit": channel.unit,
            "first": float(channel.values[0]),
            "last": float(channel.values[-1]),
        }
        for channel in recording.channels
    ]
    if recording.kind == "frequency":
        terminal.say(f"A frequency response of {recording.rows} rows.")
    else:
        period = f"one every {recording.sample_period_s:.10g} s" if recording.sample_period_s else "with no period"
        terminal.say(f"A time record of {recording.rows} rows, {period}.")
    terminal.table(
        [
            (str(c["column"]), c["name"], c["unit"], figure(c["first"], spec=".8g"), figure(c["last"], spec=".8g"))
            for c in channels
        ],
        ("Column", "Channel", "Unit", "First", "Last"),
    )
    warnings = recording.notes + [f"It has {recording.time_fault}."] * bool(recording.time_fault)
    terminal.warn(warnings)
    terminal.result(
        {
            "kind": recording.kind,
            "rows": recording.rows,
            "sample_period_s": recording.sample_period_s,
            "channels": channels,
            "warnings": warnings,
        }
    )


def fit(
    file: File,
    input_: Annotated[
        str | None, typer.Option("--input", metavar="CH", help="A channel's name, or its column.")
    ] = None,
    output: Annotated[str | None, typer.Option(metavar="CH", help="Likewise.")] = None,
    period: Annotated[float | None, typer.Option(metavar="S", help="The sample period, in seconds.")] = None,
    order: Annotated[int | None, typer.Option(metavar="N", help="Default: chosen from the data.")] = None,
    delay: Annotated[int | None, typer.Option(metavar="N", help="In samples. Default: chosen from the data.")] = None,
    split: Annotated[
        float | None, typer.Option(metavar="FRACTION", help="Fit this share, and judge by the rest.")
    ] = None,
    validate: Annotated[Path | None, typer.Option(metavar="FILE", help="Judge by this recording.")] = None,
    rig: Annotated[
        Path | None, typer.Option("--rig", metavar="RIG", help="Write a copy of RIG with the new plant.")
    ] = None,
    unstable: Annotated[bool, typer.Option("--unstable", help="Allow poles outside the unit circle.")] = False,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Fit a plant to a time record or a frequency response."""
    from coanda.design.rig_writer import RigDraft
    from coanda.workflows.fitting import Request, fit_file, rig_with_plant

    terminal, draft, new_rig = Terminal(as_json), None, None
    if period is not None and not 0 < period < math.inf:
        raise InputError("--period: must be a positive number of seconds.")
    if rig:
        new_rig = new_rig_path(rig, out)
        with blaming(rig):
            draft = RigDraft(read_text(rig))
    request = Request(input_, output, period, draft.settings if draft else None)
    with terminal.progress() as progress:
        progress("Fitting", None)
        found, warnings = fit_file(
            file, validate, request, order=order, delay_samples=delay, split=split, unstable=unstable
        )
    if draft and new_rig:
        with blaming(rig):
            text, changes = rig_with_plant(draft, found, unstable)
        write_atomically(new_rig, text)
        warnings += changes
    terminal.say(
        f"Order {found.order}, with a delay of {found.delay_samples} samples of {found.sample_period_s:.10g} s. "
        f"The fit is {found.fit_percent:.1f} % on {'held-out' if found.held_out else 'the same'} data.\n\n"
        f"[plant]\nnumerator = {found.numerator}\ndenominator = {found.denominator}\ndelay_samples = "
        f"{found.delay_samples}"
    )
    terminal.warn(warnings)
    if new_rig:
        terminal.say(f"\nRig: {new_rig}")
    keys = ("numerator", "denominator", "delay_samples", "sample_period_s", "fit_percent", "held_out", "order")
    terminal.result({key: getattr(found, key) for key in keys} | {"rig": new_rig, "warnings": warnings})


def new_rig_path(rig: Path, out: Path) -> Path:
    path = out / "rig.toml"
    if path.exists() and rig.exists() and path.samefile(rig):
        raise InputError(f"--out: the new rig file would replace {rig}. Choose another folder.")
    return path
