"""`reproduce`."""

from coanda.cli.terminal import Terminal
from coanda.contract.files import write_atomically

from ..options import DEFAULT_OUT, Json, Out


def reproduce(out: Out = DEFAULT_OUT, as_json: Json = False) -> None:
    """Repeat the paper's experiments on the simulated rig, and set its figures beside ours."""
    from coanda.reports.reproduction import HEADER, reproduction_report, rows
    from coanda.sim import reproduction

    terminal = Terminal(as_json)
    with terminal.progress() as progress:
        found = reproduction.reproduce(progress)
    report, results = write_atomically(out / "reproduction.html", reproduction_report(found)), rows(found)
    terminal.table([row.cells() for row in results], HEADER)
    terminal.say(f"Report: {report}")
    terminal.result({"results": [row._asdict() for row in results], "report": report})
