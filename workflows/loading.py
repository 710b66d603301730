"""Reaching a board, and loading either kind of file into it."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from coanda import workflows
from coanda.contract.errors import blaming
from coanda.contract.files import read_text
from coanda.contract.parameter_file import parse_parameters
from coanda.contract.progress import Progress, no_progress
from coanda.host import Board

from .arguments import AnyPath
from .results import Result

if TYPE_CHECKING:
    from .pipeline import Prepared

Port = str | Board | None


@dataclass(frozen=True)
class Loaded(Result):
    parameters_id: str
    warnings: list[str]


def connected(port: Port) -> AbstractContextManager[Board]:
    """A board that the caller opened stays open afterwards."""
    return nullcontext(port) if isinstance(port, Board) else Board(port)


def load(file: AnyPath, *, port: Port = None, progress: Progress = no_progress) -> Loaded:
    """Load a parameter file, or design from a rig file and load that, without stopping the loop."""
    text = read_text(Path(file))
    with connected(port) as board:
        return load_text(board, text, str(Path(file)), progress)[0]


def load_text(board: Board, text: str, name: str, progress: Progress = no_progress) -> tuple[Loaded, "Prepared | None"]:
    """For a rig file, it also returns the design."""
    with blaming(name):
        if name.lower().endswith(".json") or text.lstrip().startswith("{"):
            return Loaded(board.load(parse_parameters(text, name), name=name), []), None
        progress("Designing", None)
        # Through the package, so that a parameter file does not wait for SciPy to load.
        prepared = workflows.prepare_for_board(text, board.hardware)
        return Loaded(board.load(prepared.parameters, name=name), prepared.warnings), prepared
