"""`flash` and `selftest`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from coanda import workflows
from coanda.reports.status_words import CHECK_HEADER
from coanda.workflows.arguments import DEFAULT_OUT
from coanda.workflows.results import ReportedFailure

from ..options import AmplifierOff, Json, Out, PortOption, Unprotect
from ..terminal import Terminal, shown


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
    job = partial(workflows.flash, bitstream, board=board, port=port, unprotect_flash=unprotect_flash)
    flashed = terminal.run_with_consent(job, yes)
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
    found = terminal.run_with_consent(partial(workflows.selftest, port=port, out=out), yes)
    terminal.table([check.cells for check in found.checks], CHECK_HEADER)
    terminal.warn(found.warnings)
    if found.report:
        terminal.say(f"Report: {shown(found.report)}")
    if found.failure:
        raise ReportedFailure(f"The self-test failed. {found.failure}", found)
    terminal.say("Passed.")
    terminal.result(found)
