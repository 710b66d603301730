"""From a rig to parameters that fit a board: the first step of most jobs."""

from dataclasses import dataclass
from pathlib import Path

from coanda.contract.errors import CoandaError, InputError, blaming
from coanda.contract.files import write_atomically
from coanda.contract.parameters import Hardware, Parameters
from coanda.contract.progress import Progress, no_progress
from coanda.design import design_controller, quantise, read_rig
from coanda.design.controller.design import Design
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.design.quantise import Quantised
from coanda.design.rig.reader import parse_rig
from coanda.design.rig.schema import Rig
from coanda.hdl.boards import board_named, boards_that_fit
from coanda.host.banks.loader import check_hardware
from coanda.sim.twin import twin_model, wire_model
from coanda.sim.virtual.board import VirtualBoard, compile_quick_board
from coanda.sim.virtual.bridge import Bridge
from coanda.sim.virtual.server import BoardServer, listen_on_loopback

from ..arguments import AnyPath, check_seed


@dataclass(frozen=True)
class Prepared:
    design: Design
    quantised: Quantised
    boards: list[str]

    @property
    def parameters(self) -> Parameters:
        return self.quantised.parameters

    @property
    def clock_hz(self) -> float:
        """Of the slowest board that fits."""
        return board_named(self.boards[0]).clock_hz

    @property
    def warnings(self) -> list[str]:
        return self.design.warnings + self.quantised.warnings


def prepare(rig: Rig, flow_lpm: float | None = None) -> Prepared:
    design = design_controller(rig, flow=flow_lpm)
    quantised = quantise(design)
    return Prepared(design, quantised, boards_that_fit(quantised.parameters))


def prepare_file(path: AnyPath, progress: Progress = no_progress) -> Prepared:
    progress("Designing", None)
    with blaming(Path(path)):
        return prepare(read_rig(path))


def prepare_for_board(rig_text: str, folder: Path, built: Hardware, flow_lpm: float | None = None) -> Prepared:
    """`folder` is where the text's relative paths start from."""
    rig = parse_rig(rig_text, folder)
    check_hardware(rig.hardware, built)  # before the seconds that designing takes
    return prepare(rig, flow_lpm)


def write_fitted_rig(path: Path, rig_text: str, measurement: FrequencyResponse) -> list[str]:
    """With its measured response beside it. Returns what `design` will say of it."""
    name, points = measurement.file()
    write_atomically(path.with_name(name), points)
    write_atomically(path, rig_text)
    try:
        return prepare(parse_rig(rig_text, path.parent)).warnings
    except CoandaError as error:
        return [f"The controller's settings do not suit the new plant yet. {error}"]


def virtual_board(
    rig: AnyPath,
    *,
    listen: int = 0,
    flow: float | None = None,
    ideal: bool = False,
    seed: int = 0,
    loopback: bool = False,
    bridge: str = "ft2232h",
    stall: float = 0.0,
    progress: Progress = no_progress,
) -> BoardServer:
    """On the slowest board that fits, since that simulates fastest."""
    check_seed(seed)
    usb = Bridge(bridge, stall)
    if loopback and flow is not None:
        raise InputError("--flow: with --loopback there is no rig for it to act on. Leave one of them out.")
    prepared = prepare_file(rig, progress)
    rig_model = prepared.design.rig
    twin = wire_model(rig_model.hardware, ideal) if loopback else twin_model(rig_model, flow, ideal)
    listener = listen_on_loopback(listen)
    progress("Compiling the virtual board", None)
    library = compile_quick_board(prepared.parameters, prepared.clock_hz, ideal)
    board = VirtualBoard(prepared.parameters, twin, prepared.clock_hz, ideal=ideal, seed=seed, library=library)
    return BoardServer(board, listener, usb)
