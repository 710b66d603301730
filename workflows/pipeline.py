"""From a rig to parameters that fit a board: the first step of most commands."""

from dataclasses import dataclass
from pathlib import Path

from coanda.contract.errors import blaming
from coanda.contract.parameters import Parameters
from coanda.design import design_controller, quantise, read_rig
from coanda.design.quantise import Quantised
from coanda.design.rig import Rig
from coanda.design.synthesis import Design
from coanda.hdl.boards import board_named, boards_that_fit
from coanda.sim.twin import twin_model
from coanda.sim.virtual.board import VirtualBoard
from coanda.sim.virtual.server import BoardServer, listen_on_loopback


@dataclass(frozen=True)
class Prepared:
    design: Design
    quantised: Quantised
    boards: list[str]

    @property
    def parameters(self) -> Parameters:
        return self.quantised.parameters

    @property
    def warnings(self) -> list[str]:
        return self.design.warnings + self.quantised.warnings


def prepare(rig: Rig) -> Prepared:
    design = design_controller(rig)
    quantised = quantise(design)
    return Prepared(design, quantised, boards_that_fit(quantised.parameters))


def prepare_file(path: Path) -> Prepared:
    with blaming(path):
        return prepare(read_rig(path))


def virtual_server(
    prepared: Prepared, port: int = 0, flow_lpm: float | None = None, ideal: bool = False, seed: int = 0
) -> BoardServer:
    """On the slowest board that fits, since that simulates fastest."""
    twin = twin_model(prepared.design.rig, flow_lpm, ideal)
    listener = listen_on_loopback(port)
    clock_hz = board_named(prepared.boards[0]).clock_hz
    return BoardServer(VirtualBoard(prepared.parameters, twin, clock_hz, ideal=ideal, seed=seed), listener)
