"""Reaching a board, and loading a controller into it."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from coanda import workflows
from coanda.contract.checked_json import looks_like_json
from coanda.contract.errors import blaming
from coanda.contract.parameter_file import Loadable, parse_loadable, read_controller_text
from coanda.contract.parameters import Hardware
from coanda.contract.progress import Progress, no_progress
from coanda.host import Board
from coanda.host.loader import id_on, load_parameters

from ..arguments import AnyPath
from ..results import Result

if TYPE_CHECKING:
    from ..controller.preparation import Prepared

AnyPort = str | Board | None


@dataclass(frozen=True)
class Loaded(Result):
    parameters_id: str
    warnings: list[str]


@contextmanager
def connected(port: AnyPort) -> Iterator[Board]:
    """A board that the caller opened stays open afterwards."""
    with nullcontext(port) if isinstance(port, Board) else Board(port) as board:
        board.connection.require_todays_protocol()  # before a job spends seconds on designing
        yield board


def load(file: AnyPath, *, flow: float | None = None, port: AnyPort = None, progress: Progress = no_progress) -> Loaded:
    """Load a parameter file or a stored design, or design from a rig file and load that. The loop runs on."""
    path = Path(file)
    text = read_controller_text(path)
    with connected(port) as board, blaming(path):
        loadable, _ = read_loadable(text, str(path), path.parent, board.hardware, flow, progress)
        return load_into(board, loadable)


def load_into(board: Board, loadable: Loadable) -> Loaded:
    warnings = load_parameters(board.loop, loadable.parameters)
    return Loaded(id_on(board.loop, loadable.parameters), loadable.warnings + warnings)


def read_loadable(
    text: str, name: str, folder: Path, built: Hardware, flow_lpm: float | None, progress: Progress
) -> tuple[Loadable, "Prepared | None"]:
    """What a file gives to load, and for a rig file its design. `folder` is where its relative paths start from."""
    with blaming(name):
        if looks_like_json(text, name):
            loadable = parse_loadable(text, name)
            loadable.check_flow(flow_lpm)
            if not (loadable.converted and loadable.design):
                return loadable, None
            # Through the package, so that a finished design does not wait for SciPy to load.
            converted = workflows.for_a_board(workflows.prepare_stored(loadable, name), progress)
            return Loadable(converted.parameters, converted.warnings), None
        progress("Designing", None)
        prepared = workflows.for_a_board(workflows.prepare_rig_text(text, folder, built, flow_lpm, progress), progress)
        return Loadable(prepared.parameters, prepared.warnings), prepared
