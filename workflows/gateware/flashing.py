"""Writing a bitstream to a board, and reading back what the board then holds."""

import re
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from coanda.contract import notes, origin
from coanda.contract.blocks import Blocks
from coanda.contract.errors import CheckError, CoandaError, InputError, UnavailableError, blaming
from coanda.contract.files import as_path
from coanda.contract.progress import Progress, no_progress
from coanda.contract.registers import EVERY_BUILD, PROTOCOL, Feature, flag_names
from coanda.contract.results import Result
from coanda.contract.tools import run_tool
from coanda.hdl.boards import BoardKind, board_named, board_names, flash_command
from coanda.hdl.toolchain import FAMILIES
from coanda.host import Board, Status
from coanda.host.link.ports import board_name, default_port
from coanda.reports.board import bitstream_sentences

from ..arguments import AnyPath
from .flash_target import Target, bring_down, check_consent, choose_target, wake_again

_HEAD_BYTES = 256
_WAKE_S = 5.0  # for the port to come back
_SETTLE_S = 0.3
_PROTECTED = re.compile("block protection is set|--unprotect-flash")
_CRASHES = (-11, 139, 0xC0000005)  # a segmentation fault: as Python, a shell and Windows report it


class NoPortError(UnavailableError):
    """The flashing tool was content, but there is no port to ask the board through."""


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
