"""The boards, and the tools that flash them. Each board is one file here that defines BOARD, found by its name."""

import importlib
import pkgutil
import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from coanda.contract.errors import InputError, UnavailableError
from coanda.contract.parameters import Parameters

from ..timing import check_fits

# How each flashing tool is told which board.
_CHOOSING = {
    "openFPGALoader": ("--ftdi-serial", "{serial}"),
    "iceprog": ("-d", "s:0x0403:{product:#06x}:{serial}"),
    "fujprog": ("-S", "{serial}"),
}
# For an iCE40, openFPGALoader drops the serial number, and its --busdev-num is ignored on a bus numbered 0.
_TAKES_THE_FIRST = {("openFPGALoader", "ice40")}


@dataclass(frozen=True)
class BoardKind:
    title: str
    platform: Callable[[], Any]  # from amaranth-boards; it must have "uart" 0
    family: str  # "ice40" or "ecp5"
    adc_connector: tuple[str, int]
    dac_connector: tuple[str, int]
    adc_pins: tuple[str, str, str, str]  # the connector's pins for the Pmod's pins 1 to 4
    dac_pins: tuple[str, str, str, str]
    hold_pin: tuple[tuple[str, int], str]  # a connector, and its pin
    trigger_pin: tuple[tuple[str, int], str]
    sync_pin: tuple[tuple[str, int], str]
    enable_pin: tuple[tuple[str, int], str]
    pin_attributes: dict[str, Any]
    pull_up: dict[str, Any]
    button: tuple[str, int]
    green: tuple[str, int]
    red: tuple[str, int]
    flashers: tuple[tuple[str, ...], ...]  # commands that take the bitstream's path, in order of choice
    devices: dict[str, Callable[[], Any]] = field(default_factory=dict)  # platforms, if it comes in several sizes
    pins_held_high: tuple[str, ...] = ()
    usb_product_id: int = 0x6010  # of its FTDI chip
    windows_flasher: str | None = None  # the first choice there

    @property
    def clock_hz(self) -> float:
        return float(self.platform().default_clk_frequency)


def board_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(__path__))


def board_named(name: str, device: str | None = None) -> BoardKind:
    if name.lower() not in board_names():
        raise InputError(f"--board: there is no board {name!r}. Choose from: {', '.join(board_names())}.")
    board: BoardKind = importlib.import_module(f"{__name__}.{name.lower()}").BOARD
    if device is None:
        return board
    if device.upper() not in board.devices:
        cure = f"Choose from: {', '.join(board.devices)}." if board.devices else "It comes in one size: leave it out."
        raise InputError(f"--device: the {board.title} has no device {device!r}. {cure}")
    return replace(board, platform=board.devices[device.upper()], title=f"{board.title} {device.upper()}")


def boards_that_fit(parameters: Parameters, smaller: str = "") -> list[str]:
    """The boards that fit, slowest first. If there is none, raises the fastest board's reason, with `smaller`."""
    names, refusal = [], None
    for name in sorted(board_names(), key=lambda name: board_named(name).clock_hz):
        try:
            check_fits(parameters, board_named(name).clock_hz, board_named(name).title, smaller)
            names.append(name)
        except InputError as error:
            refusal = error
    if refusal and not names:
        raise refusal
    return names


def flash_command(
    board: BoardKind, serial_number: str = "", unprotect: bool = False, among_others: bool = False
) -> tuple[str, ...]:
    """The flashing tool's command. Without its FTDI chip's `serial_number`, a tool takes the first board it finds."""
    flashers = [command for command in board.flashers if not unprotect or command[0] == "openFPGALoader"]
    if sys.platform == "win32":
        flashers.sort(key=lambda command: command[0] != board.windows_flasher)
    for command in flashers:
        can_choose = (command[0], board.family) not in _TAKES_THE_FIRST
        if shutil.which(command[0]) and (can_choose or not among_others):
            choosing = _CHOOSING[command[0]] if serial_number and can_choose else ()
            options = [option.format(serial=serial_number, product=board.usb_product_id) for option in choosing]
            return (*command, *options, *(["--unprotect-flash"] if unprotect else []))
    if any(shutil.which(command[0]) for command in flashers):
        raise UnavailableError(
            f"Several boards are plugged in, and openFPGALoader would write the first {board.title} that it finds. "
            "Nothing was flashed. Unplug the others, or install iceprog, which is in `fpga-icestorm` in apt."
        )
    tools = " or ".join(command[0] for command in flashers)
    raise UnavailableError(
        f"Flashing needs {tools}, and none is on PATH. Install openFPGALoader: it is `openfpgaloader` in apt and "
        "Homebrew, and is part of the OSS CAD Suite for Windows."
    )
