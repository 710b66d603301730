"""Ahead of a flash: which board it is, and bringing that board's output down gently."""

import os
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import NamedTuple

from coanda.contract.errors import InputError, NeedsAYes, UnavailableError
from coanda.contract.progress import Progress
from coanda.contract.registers import Feature
from coanda.hdl.boards import BoardKind
from coanda.host import Board, stops
from coanda.host.link.ports import PortError, Transport, canonical_name, default_port, usb_bridges

_SWITCH_OFF = "Switch the amplifier off until the board has restarted."


class Target(NamedTuple):
    port: str | None  # None if no board shows one, as under Zadig's driver
    serial_number: str
    among_others: bool = False  # of its kind


def choose_target(port: str | None, kind: BoardKind) -> Target:
    """The board that is stopped must be the one that is written. Where that is not sure, this refuses."""
    bridges = usb_bridges()
    port = port or (default_port() if _any_port() else None)
    if port is None:
        return Target(None, "")
    own = next((bridge for bridge in bridges if canonical_name(bridge.port) == canonical_name(port)), None)
    others = [bridge for bridge in bridges if bridge is not own and bridge.product_id == kind.usb_product_id]
    if own and own.product_id != kind.usb_product_id:
        raise InputError(f"--port: {port} is another kind of board than the {kind.title}. Nothing was flashed.")
    number = own.serial_number if own else ""
    if rivals := [other.port for other in others if not number or other.serial_number == number]:
        if not own:
            Transport.to(port).open().close()  # a port that is mistyped has the plainer error
        reason = "has no serial number of its own" if own else "is not the UART of a board on this computer's USB"
        raise InputError(
            f"--port: {port} {reason}, so the flashing tool might write the board at {', '.join(rivals)} instead. "
            "Nothing was flashed. Check --port, or unplug the other boards."
        )
    return Target(port, number, bool(others))


def check_consent(port: str | None, wakes_centred: bool, yes: bool) -> None:
    """Raise what `bring_down` would for want of a yes, and change nothing."""
    with _answering(port) as board:
        _hazard(board, wakes_centred, yes)


def bring_down(port: str | None, wakes_centred: bool, yes: bool, progress: Progress) -> list[str]:
    """Stop the drive, and ramp the DAC to where a new bitstream begins. Returns a warning if that is not all gentle."""
    with _answering(port) as board:
        if warning := _hazard(board, wakes_centred, yes):
            progress(warning, None)  # afterwards would be too late
        if board:
            progress("Bringing the drive down", None)
            if not stops.bring_to_zero(board.connection):
                raise UnavailableError("The board was started again at its button, so nothing was flashed.")
    return [warning] if warning else []


def wake_again(port: str | None) -> None:
    """After a flash that failed, the old bitstream may still be running."""
    with suppress(UnavailableError):
        if port:
            with Board(port) as board:
                stops.wake(board.connection)


def _hazard(board: Board | None, wakes_centred: bool, yes: bool) -> str | None:
    """How the flash would drive the rig, if it would. Without a `yes`, that is raised."""
    if board is None:
        hazard = "No board answers, so coanda cannot ramp down a drive that may be on."
    elif not board.hardware.centred and wakes_centred:
        hazard = "The new bitstream may raise the DAC to mid-scale, which on this rig is half of the full drive."
    elif board.hardware.centred and not board.carrier_hz:
        hazard = "A new bitstream starts the DAC at 0 V, which on this rig is the full negative drive."
    elif board.hardware.centred and Feature.DAC_SLEEP not in board.connection.features:
        hazard = "The old bitstream cannot ramp the DAC down, so flashing steps it from mid-scale to 0 V."
    else:
        return None
    if not yes:
        raise NeedsAYes(f"{hazard} {_SWITCH_OFF}")
    return f"{hazard} {_SWITCH_OFF}"


def _any_port() -> bool:
    return bool(usb_bridges() or os.environ.get("COANDA_PORT"))


def _answering(port: str | None) -> AbstractContextManager[Board | None]:
    try:
        return Board(port) if port else nullcontext()
    except PortError:
        raise
    except UnavailableError:  # a blank board does not answer
        return nullcontext()
