"""Serving a simulated board and rig."""

from coanda.contract.errors import InputError
from coanda.contract.parameter_file import AnyController
from coanda.contract.progress import Progress, no_progress
from coanda.sim.twin import TwinModel, twin_of, wire_model
from coanda.sim.virtual.board import SquareWave, VirtualBoard, compile_quick_board
from coanda.sim.virtual.server import USUAL_LATENCY_MS, BoardServer, Bridge, listen_on_loopback

from ..arguments import check_seed
from ..controller.preparation import Prepared, prepare_file
from ..controller.surroundings import Levels, surroundings_of

MAX_TRIGGER_HZ = 50_000


def virtual_board(
    rig: AnyController,
    *,
    listen: int = 0,
    flow: Levels = None,
    over: float | None = None,
    pull_meter: float | None = None,
    case: str | None = None,
    ideal: bool = False,
    seed: int = 0,
    loopback: bool = False,
    bridge: str = "ft2232h",
    stall: float = 0.0,
    latency: float = USUAL_LATENCY_MS,
    trigger_hz: float | None = None,
    generator: Levels = None,
    generator_hz: float | None = None,
    progress: Progress = no_progress,
) -> BoardServer:
    """A server, not yet serving, for the slowest board that fits, since that simulates fastest."""
    check_seed(seed)
    if trigger_hz is not None and not 0 < trigger_hz <= MAX_TRIGGER_HZ:
        raise InputError(f"--trigger-hz: must be above 0, and at most {MAX_TRIGGER_HZ}.")
    usb = Bridge(bridge, stall, latency)
    flow_lpm, surroundings = surroundings_of(flow, over, pull_meter, generator, generator_hz)
    of_the_rig = {"--flow": flow, "--case": case, "--pull-meter": pull_meter, "--generator": generator}
    if loopback and (flags := [flag for flag, value in of_the_rig.items() if value is not None]):
        raise InputError(f"{flags[0]}: with --loopback there is no rig for it to act on. Leave one of them out.")
    prepared = prepare_file(rig, progress)
    design = prepared.design
    twin = wire_model(design.rig.hardware, ideal) if loopback else twin_of(design, flow_lpm, ideal, case, surroundings)
    listener = listen_on_loopback(listen)
    board = quick_board(prepared, twin, progress, ideal, seed)
    board.trigger = SquareWave(trigger_hz) if trigger_hz else None
    return BoardServer(board, listener, usb)


def quick_board(
    prepared: Prepared, twin: TwinModel, progress: Progress, ideal: bool = False, seed: int = 0
) -> VirtualBoard:
    progress("Compiling the virtual board", None)
    library = compile_quick_board(prepared.parameters, prepared.clock_hz, ideal)
    return VirtualBoard(prepared.parameters, twin, prepared.clock_hz, ideal=ideal, seed=seed, library=library)
