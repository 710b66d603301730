"""The options of a repeating demand, which `play` and `simulate` share, and the words for its result."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from coanda.reports.words import tracking_figures

from .terminal import Terminal, shown

if TYPE_CHECKING:
    from coanda.workflows.board.tracking import Tracked


def _option(flag: str, metavar: str | None, words: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=words, rich_help_panel="A repeating demand", show_default=False)


WaveformArgument = Annotated[
    Path | None, typer.Argument(metavar="FILE", help="With the columns time_s and reference.", show_default=False)
]
Repeat = Annotated[int, typer.Option("--repeat", metavar="N", help="How many times to play it.")]
CaptureFile = Annotated[
    Path | None, typer.Option("--capture", metavar="OUT", help="Record the playing to a .csv, .npz or .mat file.")
]
Sine = Annotated[float | None, _option("--sine", "HZ", "A sine at this frequency.")]
Triangle = Annotated[float | None, _option("--triangle", "HZ", "A triangle at this frequency.")]
Pulse = Annotated[float | None, _option("--pulse", "HZ", "A pulse at this frequency: first high, then low.")]
Duty = Annotated[float | None, _option("--duty", "D", "The share of a period that the pulse is high. Default: 0.5.")]
Amplitude = Annotated[float | None, _option("--amplitude", "X", "The peak, either side of the offset.")]
Offset = Annotated[float | None, _option("--offset", "X", "In the sensor's unit. Default: the present reference.")]
Seconds = Annotated[float | None, _option("--seconds", "S", "How long to play, after any learning.")]
Forever = Annotated[bool, _option("--forever", None, "Return, and let the board play on by itself.")]
Learn = Annotated[int, _option("--learn", "N", "Correct what the board is fed, up to this many times.")]
Save = Annotated[Path | None, _option("--save", "FILE", "Keep the learnt period, to play it again.")]
TriggerEdge = Annotated[str | None, _option("--trigger", "rising|falling", "Start each period at this edge.")]
Delay = Annotated[float, _option("--delay", "S", "From the edge to the period's start.")]
TriggerHz = Annotated[float | None, _option("--trigger-hz", "F", "Feed the trigger pin with a square wave.")]


def for_the_job(arguments: dict[str, Any]) -> dict[str, Any]:
    """A command's arguments, which its job takes by the same names."""
    return {name: value for name, value in arguments.items() if name != "as_json"}


def tell_tracking(terminal: Terminal, tracked: "Tracked", plays_on: bool = False) -> None:
    if tracked.error_rms is not None:
        terminal.table(tracking_figures(tracked, tracked.unit))
    terminal.warn(tracked.warnings)
    if plays_on and not tracked.interrupted:
        terminal.say("The board plays on, until `coanda set`, `hold`, `stop` or another `play`.")
    else:
        terminal.say(
            f"{'Interrupted. ' * tracked.interrupted}Played for {tracked.seconds:.6g} s. "
            f"The reference rests at {tracked.reference:.4g} {tracked.unit}."
        )
    if tracked.capture:
        terminal.say(f"Capture: {shown(tracked.capture)}, with {tracked.lost} samples lost")
    for label, path in (("Learnt: ", tracked.saved), ("Report: ", tracked.report)):
        if path:
            terminal.say(f"{label} {shown(path)}")
    terminal.result(tracked)
