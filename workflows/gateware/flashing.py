"""Flashing: choosing the board, bringing its output down, writing the bitstream, and reading the board back."""

import os
import re
import time
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from coanda.contract import notes, origin
from coanda.contract.blocks import Blocks
from coanda.contract.errors import CheckError, CoandaError, InputError, NeedsAYes, UnavailableError, blaming
from coanda.contract.files import as_path
from coanda.contract.progress import Progress, no_progress
from coanda.contract.registers import EVERY_BUILD, PROTOCOL, Feature, flag_names
from coanda.contract.results import Result
from coanda.contract.tools import run_tool
from coanda.hdl.boards import BoardKind, board_named, board_names, flash_command
from coanda.hdl.toolchain import FAMILIES
from coanda.host import Board, Status, stops
from coanda.host.link.ports import PortError, Transport, board_name, canonical_name, default_port, usb_bridges
from coanda.reports.board import bitstream_sentences

from ..arguments import AnyPath

_HEAD_BYTES = 256
_WAKE_S = 5.0  # for the port to come back
_SETTLE_S = 0.3
_PROTECTED = re.compile("block protection is set|--unprotect-flash")
_CRASHES = (-11, 139, 0xC0000005)  # a segmentation fault: as Python, a shell and Windows report it
_SWITCH_OFF = "Switch the amplifier off until the board has restarted."


class NoPortError(UnavailableError):
    """The flashing tool was content, but there is no port to ask the board through."""


class Target(NamedTuple):
    port: str | None  # None if no board shows one, as under Zadig's driver
    serial_number: str
    among_others: bool = False  # of its kind


class _Label(NamedTuple):
    parameters_id: str
    features: list[str]
    is_todays: bool  # of this release's protocol
    centred: bool  # or the label does not say


@dataclass(frozen=True)
class Flashed(Result):
    bitstream: Path
    board_title: str
    tool: str
    parameters_id: str  # as the board gives it
    warnings: list[str]

    def describe(self) -> Blocks:
        yield f"The {self.board_title} has restarted, with parameters {self.parameters_id}."


def write_label(bitstream: Path, parameters_id: str, features: Feature = EVERY_BUILD, centred: bool = True) -> None:
    keys = {"parameters_id": parameters_id, "features": flag_names(features), "protocol": PROTOCOL, "centred": centred}
    origin.write_label(_label_of(bitstream), bitstream, keys)


def flash(
    bitstream: AnyPath,
    *,
    board: str | None = None,
    port: str | None = None,
    unprotect_flash: bool = False,
    yes: bool = False,
    progress: Progress = no_progress,
) -> Flashed:
    """Write a bitstream from `build` to the board's flash, and check that the board then runs it.

    A flash that would drive the rig is refused, unless `yes` says that the amplifier is off.
    """
    named = [board_named(name) for name in ([board] if board else board_names())]
    with blaming(as_path(bitstream, "bitstream")):
        kind = _board_for(Path(bitstream), named)
    return flash_and_check(Path(bitstream), kind, port, progress, unprotect_flash, yes)


def check_flash(kind: BoardKind, port: str | None, centred: bool, unprotect: bool, yes: bool) -> None:
    """Raise for whatever would refuse the flash, ahead of the minutes that a build takes."""
    check_consent(_planned(kind, port, unprotect)[0].port, centred, yes)


def _planned(kind: BoardKind, port: str | None, unprotect: bool) -> tuple[Target, tuple[str, ...]]:
    target = choose_target(port, kind)
    return target, flash_command(kind, target.serial_number, unprotect, target.among_others)


def flash_and_check(
    path: Path, kind: BoardKind, port: str | None, progress: Progress, unprotect: bool, yes: bool
) -> Flashed:
    (target, command), label = _planned(kind, port, unprotect), _read_label(path)
    warnings = bring_down(target.port, not label or label.centred, yes, progress)
    try:
        progress(f"Flashing with {command[0]}", None)
        ending = _run_flasher(command, path, kind)
        progress("Reading the board back", None)
        now = _read_back(target.port, ending)
        if fault := _difference(now, label):
            raise CheckError(f"The flash did not take: {fault}. Check the cable, and flash again. {ending}")
    except CoandaError:
        wake_again(target.port)
        raise
    if target.port:
        notes.forget(board_name(target.port))
    if label is None:
        warnings.append(
            f"{_label_of(path).name} is missing or is from another build, so the parameters were not compared."
        )
    warnings += bitstream_sentences(now)
    return Flashed(path, kind.title, command[0], now.parameters_id, warnings)


def _run_flasher(command: tuple[str, ...], path: Path, kind: BoardKind) -> str:
    """Returns how an error should end, if the board turns out not to run the bitstream."""
    ran = run_tool([*command, path.resolve()], Path(), check=False)
    tool, said = command[0], "\n".join(ran.stdout.splitlines()[-15:])
    # openFPGALoader may say so and still exit 0. fujprog just crashes.
    protected = _PROTECTED.search(ran.stdout) and "--unprotect-flash" not in command
    if protected or (tool == "fujprog" and ran.returncode in _CRASHES):
        raise UnavailableError(
            f"The board's flash is {'' if protected else 'probably '}write-protected, as some boards come to keep a "
            "bootloader there. Flash again with --unprotect-flash, which needs openFPGALoader, and erases that "
            f"bootloader for good. {tool} ended with:\n{said}"
        )
    if ran.returncode:
        raise UnavailableError(f"{tool} failed. It ended with:\n{said}")
    other_size = "A bitstream that was built for another --device does not start. " if kind.devices else ""
    return f"{other_size}{tool} reported no error.\n{said}"


def _difference(now: Status, label: _Label | None) -> str | None:
    if label and label.parameters_id != now.parameters_id:
        return f"the board runs parameters {now.parameters_id}, and the bitstream holds {label.parameters_id}"
    if label and (set(now.features) != set(label.features) or label.is_todays != (now.protocol == PROTOCOL)):
        return "the board runs a bitstream from another version of coanda"
    return None if now.restarted else "the board has not restarted"


def _board_for(path: Path, named: list[BoardKind]) -> BoardKind:
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Give a bitstream that `coanda build` wrote.") from None
    fitting = [kind for kind in named if FAMILIES[kind.family].sync_word in head]
    if not fitting:
        titles = " or the ".join(kind.title for kind in named)
        raise InputError(f"is not a bitstream for the {titles}. Give one that `coanda build` wrote.")
    return fitting[0]


def _read_back(port: str | None, ending: str) -> Status:
    deadline = time.monotonic() + _WAKE_S
    while True:
        time.sleep(_SETTLE_S)
        chosen = None
        try:
            with Board(chosen := port or default_port(), guest=True) as board:
                return board.status()
        except UnavailableError as error:
            if time.monotonic() > deadline:
                kind = UnavailableError if chosen else NoPortError
                raise kind(f"The board could not be read after flashing. {error} {ending}") from None


def _label_of(bitstream: Path) -> Path:
    return bitstream.with_name(f"{bitstream.name}.json")


def _read_label(bitstream: Path) -> _Label | None:
    with suppress(KeyError, TypeError):
        if label := origin.read_label(_label_of(bitstream), bitstream):
            identity, features = str(label["parameters_id"]), list(map(str, label["features"]))
            return _Label(identity, features, label.get("protocol") == PROTOCOL, label.get("centred") is not False)
    return None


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
