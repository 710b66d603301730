"""Finding a board's port, and opening it without taking it from anyone."""

import errno
import os
from typing import Self

import serial
from serial.tools import list_ports

from coanda.contract.errors import InputError, UnavailableError
from coanda.contract.frames import BAUD

_FTDI = 0x0403
_FT2232H, _FT231X = 0x6010, 0x6015
_POLL_S = 0.002


class BusyError(UnavailableError):
    @classmethod
    def at(cls, port: str) -> Self:
        return cls(f"{port} is busy: it is held by another program. Close that program, and try again.")


def default_port() -> str:
    """COANDA_PORT, or else the only board plugged in. No port is opened to find out."""
    if chosen := os.environ.get("COANDA_PORT"):
        return chosen
    # An FT2232H shows two ports. The first programs the FPGA, and the second is the UART.
    found = {
        (port.serial_number, (port.location or "").split(":")[0]): port.device
        for port in sorted(list_ports.comports())
        if port.vid == _FTDI and port.pid in (_FT2232H, _FT231X)
    }
    if not found:
        raise UnavailableError("No board was found. Plug one in, or give --port or COANDA_PORT.")
    if len(found) > 1:
        raise UnavailableError(f"Several boards may be connected: {', '.join(found.values())}. Choose one with --port.")
    return next(iter(found.values()))


def canonical_name(port: str) -> str:
    """The same for every spelling of one port."""
    if "://" not in port:
        return os.path.realpath(port)
    return port.partition("?")[0].rstrip("/").lower().replace("://localhost:", "://127.0.0.1:")


def open_port(port: str) -> serial.SerialBase:
    try:
        return serial.serial_for_url(port, BAUD, timeout=_POLL_S, write_timeout=1, exclusive=True)
    except ValueError as error:
        raise InputError(
            f"--port: {port} cannot be used: {error}. Give a device, or a URL like socket://127.0.0.1:7777."
        ) from None
    except OSError as error:
        number = error.errno or getattr(error.__context__, "errno", None)
        if number in (errno.EAGAIN, errno.EBUSY):
            raise BusyError.at(port) from None
        if number == errno.EACCES:
            raise UnavailableError(
                f"{port}: permission is denied. Join the group that owns it, often dialout."
            ) from None
        if number in (errno.ENOENT, errno.ECONNREFUSED):
            raise UnavailableError(
                f"{port} is absent: no board is there. Plug it in, or start `coanda virtual-board`."
            ) from None
        raise UnavailableError(f"{port} cannot be opened as a serial port: {error}. Check --port.") from None
