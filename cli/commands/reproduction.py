"""`reproduce`."""

from coanda import workflows
from coanda.reports.words import REPRODUCTION_HEADER
from coanda.workflows.arguments import DEFAULT_OUT

from ..options import Json, Out
from ..terminal import Terminal, shown


def reproduce(out: Out = DEFAULT_OUT, as_json: Json = False) -> None:
    """Repeat the paper's experiments on the simulated rig, and set its figures beside ours."""
    terminal = Terminal(as_json)
    with terminal.progress() as progress:
        found = workflows.reproduce(out=out, progress=progress)
    terminal.table([row.cells() for row in found.results], REPRODUCTION_HEADER)
    terminal.say(f"Report: {shown(found.report)}")
    terminal.result(found)
