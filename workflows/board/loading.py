"""Reaching a board, and loading either kind of file into it."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from coanda import workflows
from coanda.contract.errors import InputError, blaming
from coanda.contract.files import read_text
from coanda.contract.parameter_file import parse_parameters
from coanda.contract.progress import Progress, no_progress
from coanda.host import Board
from coanda.host.banks.of_board import load_with_warnings

from ..arguments import AnyPath
from ..results import Result

if TYPE_CHECKING:
    from ..controller.preparation import Prepared

AnyPort = str | Board | None


@dataclass(frozen=True)
class Loaded(Result):
    parameters_id: str
    warnings: list[str]


def connected(port: AnyPort) -> AbstractContextManager[Board]:
    """A board that the caller opened stays open afterwards."""
    return nullcontext(port) if isinstance(port, Board) else Board(port)


def load(file: AnyPath, *, flow: float | None = None, port: AnyPort = None, progress: Progress = no_progress) -> Loaded:
    """Load a parameter file, or design from a rig file and load that, without stopping the loop."""
    path = Path(file)
    text = read_text(path)
    with connected(port) as board:
        return load_text(board, text, str(path), path.parent, flow, progress)[0]


def load_text(
    board: Board, text: str, name: str, folder: Path, flow_lpm: float | None = None, progress: Progress = no_progress
) -> tuple[Loaded, "Prepared | None"]:
    """For a rig file, it also returns the design. `folder` is where its relative paths start from."""
    with blaming(name):
        if name.lower().endswith(".json") or text.lstrip().startswith("{"):
            if flow_lpm is not None:
                raise InputError("--flow: a parameter file holds a finished design. Load the rig file instead.")
            return Loaded(*load_with_warnings(board, parse_parameters(text, name))), None
        progress("Designing", None)
        # Through the package, so that a parameter file does not wait for SciPy to load.
        prepared = workflows.prepare_for_board(text, folder, board.hardware, flow_lpm)
        loaded_id, warnings = load_with_warnings(board, prepared.parameters)
        return Loaded(loaded_id, prepared.warnings + warnings), prepared
