"""`flash` and `selftest`."""

from pathlib import Path
from typing import Annotated

import typer

from coanda import workflows
from coanda.contract.errors import InputError
from coanda.reports.status_words import CHECK_HEADER
from coanda.workflows.arguments import DEFAULT_OUT
from coanda.workflows.results import ReportedFailure

from ..options import AmplifierOff, Json, Out, PortOption, Unprotect
from ..terminal import Terminal, shown


def ask_before_flashing(terminal: Terminal, port: str | None) -> None:
    warning = workflows.amplifier_warning(port) if terminal.can_ask else None
    if warning and not terminal.agrees(f"{warning} Is it off?"):
        raise InputError("Nothing was flashed, and the board is as it was. Switch the amplifier off, and flash again.")


def flash(
    bitstream: Annotated[Path, typer.Argument(metavar="BITSTREAM", help="A .bin or .bit file that `build` wrote.")],
    board: Annotated[str | None, typer.Option(metavar="icebreaker|ulx3s", help="Default: read from the file.")] = None,
    port: PortOption = None,
    unprotect_flash: Unprotect = False,
    yes: AmplifierOff = False,
    as_json: Json = False,
) -> None:
    """Write a bitstream to the board, and check that the board then runs it."""
    terminal = Terminal(as_json)
    if not yes:
        ask_before_flashing(terminal, port)
    with terminal.progress() as progress:
        flashed = workflows.flash(
            bitstream,
            board=board,
            port=port,
            unprotect_flash=unprotect_flash,
            progress=progress,
        )
    terminal.warn(flashed.warnings)
    terminal.say(f"The {flashed.board_title} has restarted, with parameters {flashed.parameters_id}.")
    terminal.result(flashed)


def selftest(
    yes: AmplifierOff = False,
    port: PortOption = None,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Check the link and both converters, with a wire from the DAC to the ADC. It drives the DAC."""
    terminal = Terminal(as_json)
    if (
        terminal.can_ask
        and not yes
        and not terminal.agrees("The DAC will be driven to its limits. Is the amplifier off?")
    ):
        raise InputError("Nothing was driven. Switch the amplifier off, and run the self-test again.")
    with terminal.progress() as progress:
        found = workflows.selftest(port=port, out=out, progress=progress)
    terminal.table([check.cells for check in found.checks], CHECK_HEADER)
    terminal.warn(found.warnings)
    if found.report:
        terminal.say(f"Report: {shown(found.report)}")
    if found.failure:
        raise ReportedFailure(f"The self-test failed. {found.failure}", found)
    terminal.say("Passed.")
    terminal.result(found)
