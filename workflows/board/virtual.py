"""Serving a simulated board and rig."""

from coanda.contract.errors import InputError
from coanda.contract.progress import Progress, no_progress
from coanda.sim.twin import twin_of, wire_model
from coanda.sim.virtual.board import VirtualBoard, compile_quick_board
from coanda.sim.virtual.bridge import Bridge
from coanda.sim.virtual.pin_signals import SquareWave
from coanda.sim.virtual.server import BoardServer, listen_on_loopback

from ..arguments import AnyPath, check_seed
from ..controller.preparation import prepare_file

MAX_TRIGGER_HZ = 50_000


def virtual_board(
    rig: AnyPath,
    *,
    listen: int = 0,
    flow: float | None = None,
    case: str | None = None,
    ideal: bool = False,
    seed: int = 0,
    loopback: bool = False,
    bridge: str = "ft2232h",
    stall: float = 0.0,
    trigger_hz: float | None = None,
    progress: Progress = no_progress,
) -> BoardServer:
    """A server, not yet serving, for the slowest board that fits, since that simulates fastest."""
    check_seed(seed)
    if trigger_hz is not None and not 0 < trigger_hz <= MAX_TRIGGER_HZ:
        raise InputError(f"--trigger-hz: must be above 0, and at most {MAX_TRIGGER_HZ}.")
    usb = Bridge(bridge, stall)
    if loopback and (flow, case) != (None, None):
        flag = "--case" if flow is None else "--flow"
        raise InputError(f"{flag}: with --loopback there is no rig for it to act on. Leave one of them out.")
    prepared = prepare_file(rig, progress)
    twin = wire_model(prepared.design.rig.hardware, ideal) if loopback else twin_of(prepared.design, flow, ideal, case)
    listener = listen_on_loopback(listen)
    progress("Compiling the virtual board", None)
    library = compile_quick_board(prepared.parameters, prepared.clock_hz, ideal)
    board = VirtualBoard(prepared.parameters, twin, prepared.clock_hz, ideal=ideal, seed=seed, library=library)
    board.trigger = SquareWave(trigger_hz) if trigger_hz else None
    return BoardServer(board, listener, usb)
