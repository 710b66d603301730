"""The outside tools that write a bitstream to a board."""

import shutil
import sys

from coanda.contract.errors import UnavailableError

from .boards import BoardKind

# How each flashing tool is told which board.
_CHOOSING = {
    "openFPGALoader": ("--ftdi-serial", "{serial}"),
    "iceprog": ("-d", "s:0x0403:{product:#06x}:{serial}"),
    "fujprog": ("-S", "{serial}"),
}
# For an iCE40, openFPGALoader drops the serial number, and its --busdev-num is ignored on a bus numbered 0.
_TAKES_THE_FIRST = {("openFPGALoader", "ice40")}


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
