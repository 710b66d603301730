"""Ahead of a flash: which board it is, and bringing that board's output down gently."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from coanda.contract.errors import InputError, UnavailableError
from coanda.contract.progress import Progress
from coanda.hdl.boards import Board as BoardKind
from coanda.host import Board, sleep
from coanda.host.ports import PortError, canonical_name, default_port, open_port, usb_bridges

# It is told why the amplifier must be off, before anything is changed, and answers whether to go on.
Agree = Callable[[str], bool]

_SWITCH_OFF = "Switch the amplifier off until the board has restarted."


class Target(NamedTuple):
    port: str | None  # None if no board shows one, as under Zadig's driver
    serial_number: str


def choose_target(port: str | None, kind: BoardKind) -> Target:
    """The board that is stopped must be the one that is written. Where that is not sure, this refuses."""
    bridges = usb_bridges()
    port = port or (default_port() if bridges or os.environ.get("COANDA_PORT") else None)
    if port is None:
        return Target(None, "")
    own = next((bridge for bridge in bridges if canonical_name(bridge.port) == canonical_name(port)), None)
    others = [bridge for bridge in bridges if bridge is not own and bridge.product_id == kind.usb_product_id]
    if own and own.product_id != kind.usb_product_id:
        raise InputError(f"--port: {port} is another kind of board than the {kind.title}. Nothing was flashed.")
    number = own.serial_number if own else ""
    if rivals := [other.port for other in others if not number or other.serial_number == number]:
        if not own:
            open_port(port).close()  # a port that is mistyped has the plainer error
        reason = "has no serial number of its own" if own else "is not the UART of a board on this computer's USB"
        raise InputError(
            f"--port: {port} {reason}, so the flashing tool might write the board at {', '.join(rivals)} instead. "
            "Nothing was flashed. Check --port, or unplug the other boards."
        )
    return Target(port, number)


def bring_down(port: str | None, agree: Agree, progress: Progress) -> list[str]:
    """Stop the drive, and ramp the DAC to where a new bitstream begins. Returns a warning if that is not all gentle."""
    try:
        board = Board(port) if port else None
    except PortError:
        raise
    except UnavailableError:  # a blank board does not answer
        board = None
    if board is None:
        return _warned(f"No board answers, so coanda cannot ramp down a drive that may be on. {_SWITCH_OFF}", agree)
    with board:
        warnings = _warned(_hazard(board), agree)
        progress("Bringing the drive down", None)
        sleep.bring_to_rest(board)
        if sleep.can_sleep(board) and not sleep.put_to_sleep(board):
            raise UnavailableError("The board was started again at its button, so nothing was flashed.")
    return warnings


def wake_again(port: str | None) -> None:
    """After a flash that failed, the old bitstream may still be running."""
    with suppress(UnavailableError):
        if port:
            with Board(port) as board:
                if sleep.can_sleep(board):
                    sleep.wake(board)


def _hazard(board: Board) -> str | None:
    if not board.hardware.centred:
        return None
    if not board.carrier_hz:
        return f"A new bitstream starts the DAC at 0 V, which on this rig is the full negative drive. {_SWITCH_OFF}"
    if sleep.can_sleep(board):
        return None
    return f"The old bitstream cannot ramp the DAC down, so flashing steps it from mid-scale to 0 V. {_SWITCH_OFF}"


def _warned(warning: str | None, agree: Agree) -> list[str]:
    if warning and not agree(warning):
        raise InputError("Nothing was flashed, and the board is as it was. Switch the amplifier off, and flash again.")
    return [warning] if warning else []
