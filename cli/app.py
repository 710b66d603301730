"""The `coanda` command."""

import functools
import gc
from collections.abc import Callable
from typing import Annotated, Any

import typer

from coanda.contract.errors import CoandaError
from coanda.contract.origin import version as coanda_version

from .commands import board, controller, gateware, identification, panel, power_on, recordings, reproduction
from .signals import interruptible
from .terminal import Terminal

_GROUPS: dict[str, list[Callable[..., None]]] = {
    "From a rig file to a bitstream": [
        *(controller.init, controller.design, controller.simulate),
        *(gateware.verify, gateware.prove, gateware.export, gateware.build, reproduction.reproduce),
    ],
    "With a board": [
        *(board.virtual_board, power_on.flash, power_on.selftest, board.status, board.load, board.tare),
        *(board.start, board.hold, board.stop, board.set_, board.play, board.capture),
        *(identification.measure, identification.identify, panel.panel),
    ],
    "With recordings": [recordings.inspect, recordings.fit],
}

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _show_version(asked: bool) -> None:
    if asked:
        print(coanda_version())
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Closed-loop control of a single-loop plant on an FPGA, from measurement to bitstream."""


def _with_exit_codes(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def guarded(**options: Any) -> None:
        try:
            command(**options)
        except CoandaError as error:
            Terminal(options.get("as_json", False)).fail(error)
            raise typer.Exit(error.exit_code) from None
        except KeyboardInterrupt as interruption:
            Terminal(options.get("as_json", False)).warn(getattr(interruption, "__notes__", []))
            raise

    return guarded


for _title, _commands in _GROUPS.items():
    for _command in _commands:
        app.command(
            _command.__name__.strip("_").replace("_", "-"),
            rich_help_panel=_title,
            # So that `set -5` is a value, not an option.
            context_settings={"ignore_unknown_options": _command is board.set_},
        )(_with_exit_codes(_command))


def main() -> None:
    with interruptible():
        try:
            app(prog_name="coanda")
        finally:
            gc.freeze()  # or the exit would spend half a second collecting what SciPy and Matplotlib have loaded
