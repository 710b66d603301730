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


def flash_command(board: BoardKind, serial_number: str = "", unprotect: bool = False) -> tuple[str, ...]:
    """The flashing tool's command. Without its FTDI chip's `serial_number`, a tool takes the first board it finds."""
    flashers = [command for command in board.flashers if not unprotect or command[0] == "openFPGALoader"]
    if sys.platform == "win32":
        flashers.sort(key=lambda command: command[0] != board.windows_flasher)
    for command in flashers:
        if shutil.which(command[0]):
            choosing = _CHOOSING[command[0]] if serial_number else ()
            options = [option.format(serial=serial_number, product=board.usb_product_id) for option in choosing]
            return (*command, *options, *(["--unprotect-flash"] if unprotect else []))
    tools = " or ".join(command[0] for command in flashers)
    raise UnavailableError(
        f"Flashing needs {tools}, and none is on PATH. Install openFPGALoader: it is `openfpgaloader` in apt and "
        "Homebrew, and is part of the OSS CAD Suite for Windows."
    )
