"""The commands that call a Board or the panel directly. Each returns what is to be shown or served."""

import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from coanda.contract.progress import Progress
from coanda.host import Board, Status
from coanda.signals.capture_files import Recorded

from .options import Listen, PortOption


def _status_after(action: Callable[[Board], object], port: str | None, guest: bool = False) -> Status:
    with Board(port, guest=guest) as board:
        action(board)
        return board.status()


def status(
    clear: Annotated[bool, typer.Option("--clear", help="Clear the sticky flags first.")] = False,
    port: PortOption = None,
) -> Status:
    """Read the board. It changes nothing."""
    return _status_after(lambda board: board.clear_flags() if clear else None, port, guest=True)


def tare(port: PortOption = None) -> Status:
    """Zero the sensor. The loop must be stopped."""
    return _status_after(Board.tare, port)


def start(port: PortOption = None) -> Status:
    """Ramp the loop up, or resume it after a hold."""
    return _status_after(Board.start, port)


def hold(port: PortOption = None) -> Status:
    """Freeze the control, with the carrier still on, until `coanda start`."""
    return _status_after(Board.hold, port)


def stop(port: PortOption = None) -> Status:
    """Ramp the drive down to silence, even while another coanda program holds the board."""
    return _status_after(Board.stop, port, guest=True)


def set_(
    value: Annotated[float, typer.Argument(metavar="VALUE", help="In the sensor's unit.")],
    ramp: Annotated[float, typer.Option(metavar="S", help="Move a running loop there over this long.")] = 0.0,
    port: PortOption = None,
    *,
    progress: Progress,
) -> Status:
    """Set the reference."""
    return _status_after(lambda board: board.set_reference(value, ramp_s=ramp, progress=progress), port)


def capture(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A .csv, .npz or .mat file.")],
    seconds: Annotated[float, typer.Option(metavar="S", help="How long to record. Ctrl-C ends it early.")],
    rate: Annotated[float | None, typer.Option(metavar="HZ", help="Write this many means a second.")] = None,
    port: PortOption = None,
    *,
    progress: Progress,
) -> Recorded:
    """Record the measured output and the control: every sample, or means over blocks."""
    with Board(port) as board:
        return board.record(file, seconds, rate_hz=rate, progress=progress)


def panel(
    listen: Listen = 0,
    virtual: Annotated[Path | None, typer.Option(metavar="RIG", help="Start a virtual board for this rig too.")] = None,
    rig: Annotated[Path | None, typer.Option("--rig", metavar="RIG", help="A rig file whose settings to edit.")] = None,
    port: PortOption = None,
    *,
    progress: Progress,
) -> Any:
    """Serve the live page on loopback, and print its URL."""
    return pkgutil.resolve_name("coanda.panel:Panel")(listen, virtual, rig, port, progress)  # which is slow to import
