"""Reaching a board, reading its meter, and loading a controller into it."""

import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from coanda.contract.blocks import Blocks
from coanda.contract.errors import blaming
from coanda.contract.parameter_file import AnyController, ControllerFile, Loadable, parse_loadable, read_controller
from coanda.contract.parameters import Hardware
from coanda.contract.progress import Progress, no_progress
from coanda.contract.results import Result
from coanda.host import Board
from coanda.host.loader import id_on, load_parameters
from coanda.signals.capture import TwoChannelCapture

if TYPE_CHECKING:
    from ..controller.preparation import Prepared

AnyPort = str | Board | None
_MEAN_S = 0.1
_LEAST_SAMPLES = 32


@dataclass(frozen=True)
class Loaded(Result):
    parameters_id: str
    warnings: list[str]

    def describe(self) -> Blocks:
        yield f"Loaded parameters {self.parameters_id}."


@contextmanager
def connected(port: AnyPort) -> Iterator[Board]:
    """A board that the caller opened stays open afterwards."""
    with nullcontext(port) if isinstance(port, Board) else Board(port) as board:
        board.connection.require_todays_protocol()  # before a job spends seconds on designing
        yield board


def load(
    file: AnyController, *, flow: float | None = None, port: AnyPort = None, progress: Progress = no_progress
) -> Loaded:
    """Load a parameter file or a stored design, or design from a rig file and load that. The loop runs on."""
    source = read_controller(file, "file")
    with connected(port) as board, blaming(source.name):
        return load_into(board, read_loadable(source, board.hardware, flow, progress)[0])


def load_into(board: Board, loadable: Loadable) -> Loaded:
    warnings = load_parameters(board.loop, loadable.parameters)
    return Loaded(id_on(board.loop, loadable.parameters), loadable.warnings + warnings)


def read_loadable(
    file: ControllerFile, built: Hardware, flow_lpm: float | None, progress: Progress
) -> tuple[Loadable, "Prepared | None"]:
    """What a file gives to load, and its design if that had to be made."""
    if file.is_json:
        loadable = parse_loadable(file.text, file.name)
        with blaming(file.name):
            loadable.check_flow(flow_lpm)
        if not (loadable.converted and loadable.design):
            return loadable, None
    # It is imported only now, so that a finished design does not wait for SciPy to load.
    prepare = pkgutil.resolve_name("coanda.workflows.controller.preparation:prepare_for_a_board")
    prepared = prepare(file, progress, flow_lpm, built)
    return Loadable(prepared.parameters, prepared.warnings), prepared


def mean_reading(board: Board) -> float | None:
    """In the meter's unit, or None if the board has no second channel."""
    capture = board.capture(max(_MEAN_S, _LEAST_SAMPLES / board.sample_rate_hz))
    return float(np.nanmean(capture.second_channel)) if isinstance(capture, TwoChannelCapture) else None
