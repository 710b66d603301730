"""The `coanda` command."""

import dataclasses
import gc
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from coanda import workflows
from coanda.contract.errors import CoandaError
from coanda.contract.origin import version as coanda_version
from coanda.contract.results import Described
from coanda.signals.periodic.options import PlayOptions

from . import board, jobs
from .options import Json
from .terminal import Terminal, interruptible

_GROUPS: dict[str, list[Callable[..., Any]]] = {
    "From an unknown rig to a running loop, in the tutorial's order": [
        *(jobs.init, jobs.virtual_board, board.status, jobs.identify, jobs.design, jobs.simulate, jobs.verify),
        *(jobs.load, board.tare, board.start, board.set_, board.capture, jobs.inspect, jobs.measure, board.stop),
    ],
    "Setting up a real board": [jobs.build, jobs.flash, jobs.selftest],
    "More with a running loop": [board.panel, jobs.play, board.hold],
    "More with no board": [jobs.fit, jobs.prove, jobs.export, jobs.reproduce],
}
_PLAY_OPTIONS = {option.name: option for option in dataclasses.fields(PlayOptions)}


class _BareFlags:
    def get_params(self, ctx: Any) -> Any:
        """Typer would show <bool> beside each flag, as if it took a value."""
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for flag in (each for each in parameters if getattr(each, "is_flag", False)):
            flag.metavar = ""
        return parameters


_Command, _Group = (type(kind.__name__, (_BareFlags, kind), {}) for kind in (TyperCommand, TyperGroup))
# In Markdown, a rig file's [table] stays in the help. Rich's own markup would take it for a style.
app = typer.Typer(
    cls=_Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="markdown"
)


def _show_version(asked: bool) -> None:
    if asked:
        print(coanda_version())
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Closed-loop control of a single-loop plant on an FPGA, from measurement to bitstream."""


def _command_for(declared: Callable[..., Any]) -> Callable[..., None]:
    """The command with these flags and --json. It shows progress, the result or an error, and sets the exit code."""

    def command(as_json: bool, **arguments: Any) -> None:
        terminal = Terminal(as_json)
        action = getattr(workflows, declared.__name__) if declared.__module__ == jobs.__name__ else declared
        try:
            if isinstance(result := terminal.run(action, arguments), Described):
                return terminal.show(result)
        except CoandaError as error:
            terminal.fail(error)
            raise typer.Exit(error.exit_code) from None
        except KeyboardInterrupt as interruption:
            terminal.warn(getattr(interruption, "__notes__", []))
            raise
        with suppress(KeyboardInterrupt):  # which is how a server is meant to end
            terminal.announce(result.url)
            result.serve()

    flags = [_with_help(each) for name, each in inspect.signature(declared).parameters.items() if name != "progress"]
    json_flag = inspect.Parameter("as_json", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=Json)
    command.__signature__ = inspect.Signature([*flags, json_flag])  # type: ignore[attr-defined]
    command.__doc__, command.__annotations__ = declared.__doc__, {}
    return command


def _with_help(flag: inspect.Parameter) -> inspect.Parameter:
    """An option of `play` comes as a bare type, and has its help in PlayOptions."""
    if hasattr(flag.annotation, "__metadata__"):
        return flag
    words, panel = _PLAY_OPTIONS[flag.name].metadata, "What to play"
    option = typer.Option(f"--{flag.name}", **words, rich_help_panel=panel, show_default=False)
    return flag.replace(annotation=Annotated[flag.annotation, option])


for _title, _commands in _GROUPS.items():
    for _declared in _commands:
        app.command(
            _declared.__name__.strip("_").replace("_", "-"),
            cls=_Command,
            rich_help_panel=_title,
            context_settings={"ignore_unknown_options": _declared is board.set_},  # so that `set -5` gives a value
        )(_command_for(_declared))


def main() -> None:
    with interruptible():
        try:
            app(prog_name="coanda")
        finally:
            gc.freeze()  # or the exit would spend half a second collecting what SciPy and Matplotlib have loaded
