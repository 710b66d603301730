"""The boards. Each is one file here that defines BOARD, and is found by its name."""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from coanda.contract.errors import InputError
from coanda.contract.parameters import Parameters

from ..timing import check_fits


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
