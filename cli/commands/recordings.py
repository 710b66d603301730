"""`inspect` and `fit`."""

from pathlib import Path
from typing import Annotated

import typer

from coanda import workflows
from coanda.reports.words import SCORE_WORDS, column_words, figure, scope_words, score_figure, unit_words
from coanda.workflows.arguments import DEFAULT_OUT

from ..options import Json, NewCase, Out
from ..terminal import Terminal, shown

File = Annotated[
    Path, typer.Argument(metavar="FILE", help="Text, .xlsx, .lvm, .tdms, .mat, .npz, HDF5, UFF, Touchstone or WAV.")
]


def inspect(file: File, as_json: Json = False) -> None:
    """Say what a recording holds."""
    terminal, found = Terminal(as_json), workflows.inspect(file)
    if found.kind == "frequency":
        terminal.say(f"A frequency response of {found.rows} rows.")
    else:
        period = f"one every {found.sample_period_s:.10g} s" if found.sample_period_s else "with no period"
        terminal.say(f"A time record of {found.rows} rows, {period}.")
    terminal.table(
        [
            (
                str(each.column),
                each.name,
                unit_words(each.unit),
                figure(each.first, spec=".8g"),
                figure(each.last, spec=".8g"),
            )
            for each in found.channels
        ],
        ("Column", "Channel", "Unit", "First", "Last"),
    )
    if origin := found.origin:
        terminal.say(
            f"Origin: {origin.date}, by coanda {origin.version}, on {origin.name} with parameters "
            f"{origin.parameters_id}. The tare was {origin.tare_v:.4f} V, and the reference {origin.reference:.4g} "
            f"{origin.unit}."
        )
    terminal.warn(found.warnings)
    terminal.result(found)


def fit(
    file: File,
    input_: Annotated[
        str | None, typer.Option("--input", metavar="CH", help="The plant's input: a channel's name, or its column.")
    ] = None,
    output: Annotated[str | None, typer.Option(metavar="CH", help="The plant's output, named in the same way.")] = None,
    reference: Annotated[
        str | None, typer.Option(metavar="CH", help="In a closed loop's record, what was fed in.")
    ] = None,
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
    case: NewCase = None,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Fit a plant to a time record or a frequency response. Writes fit.html."""
    terminal = Terminal(as_json)
    with terminal.progress() as progress:
        found = workflows.fit(
            file,
            input=input_,
            output=output,
            reference=reference,
            period=period,
            order=order,
            delay=delay,
            split=split,
            validate=validate,
            rig=rig,
            unstable=unstable,
            case=case,
            out=out,
            progress=progress,
        )
    terminal.say(column_words((each.role, each.name, each.unit) for each in found.columns))
    terminal.say(
        f"Order {found.order}, with a delay of {found.delay_samples} samples of {found.sample_period_s:.10g} s. "
        f"The fit is {score_figure(found.fit_percent)} on {'held-out' if found.held_out else 'the same'} data, "
        f"{SCORE_WORDS[found.score]}.{scope_words(found.repeat_percent, found.band_hz)}\n\n"
        + ("[plant]\n" if case is None else f"# The case {case!r}\n")
        + "\n".join(f"{key} = {value}" for key, value in found.plant.items())
    )
    terminal.warn(found.warnings)
    terminal.say("")
    for name, path in (("Rig:   ", found.rig), ("Report:", found.report)):
        if path:
            terminal.say(f"{name} {shown(path)}")
    terminal.result(found)
