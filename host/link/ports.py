"""Finding a board's port, opening it without taking it from anyone, and the clock by which the host waits for it."""

import errno
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Self

import serial
from serial.tools import list_ports

from coanda.contract.errors import InputError, UnavailableError
from coanda.contract.frames import BAUD
from coanda.contract.progress import never

_FTDI = 0x0403
_FT2232H, _FT231X = 0x6010, 0x6015
_POLL_S = 0.002
_DRIVER_BYTES = 1 << 20  # 5 s of capture. pyserial asks Windows for 4,096, which is 19 ms.
# On Windows, pyserial gives the cause only as text. A port is denied there only because it is open already.
_WINDOWS_CAUSES = {"PermissionError(": errno.EBUSY, "FileNotFoundError(": errno.ENOENT}


class Clock:
    def __init__(self) -> None:
        self._news = threading.Condition()

    def wait(self, seconds: float, until: Callable[[], bool] = never) -> bool:
        """Whether `until` came to hold within `seconds`. It is asked again at each `notify`."""
        with self._news:
            return self._news.wait_for(until, seconds)

    def lock(self) -> "threading.Lock":
        """A lock for threads that hold it while they wait by this clock."""
        return threading.Lock()

    def notify(self) -> None:
        with self._news:
            self._news.notify_all()

    def repeat(self, seconds: float, action: Callable[[], bool]) -> Callable[[], None]:
        """The function that ends a background task, which calls `action` after each pause while that is true."""
        ending = threading.Event()

        def go_on() -> None:
            while not ending.wait(seconds) and action():
                pass

        def end() -> None:
            ending.set()
            thread.join()

        thread = threading.Thread(target=go_on, daemon=True)
        thread.start()
        return end


class UsbBridge(NamedTuple):
    port: str  # its UART
    product_id: int
    serial_number: str  # empty if the chip has none


class PortError(UnavailableError):
    """The port itself cannot be opened, whatever is or is not behind it."""


class BusyError(PortError):
    @classmethod
    def at(cls, port: str) -> Self:
        return cls(f"{port} is busy: it is held by another program. Close that program, and try again.")


class Transport:
    """The way to a board: a port to open, and the clock to wait by. A simulated board can replace both."""

    def __init__(self, port: str) -> None:
        self.port, self.clock = port, Clock()

    @staticmethod
    def to(port: str) -> "Transport":
        """The transport for a device or a pyserial URL."""
        return Transport(port)

    def open(self) -> serial.SerialBase:
        return open_port(self.port)


def default_port() -> str:
    """COANDA_PORT, or else the only board plugged in. No port is opened to find out."""
    if chosen := os.environ.get("COANDA_PORT"):
        return chosen
    found = [bridge.port for bridge in usb_bridges()]
    if not found:
        raise UnavailableError("No board was found. Plug one in, or give --port or COANDA_PORT.")
    if len(found) > 1:
        raise UnavailableError(f"Several boards may be connected: {', '.join(found)}. Choose one with --port.")
    return found[0]


def usb_bridges() -> list[UsbBridge]:
    """One for each board. An FT2232H shows two ports: interface 0 programs the FPGA, and interface 1 is the UART."""
    boards, ports = {}, list_ports.comports()
    for port in sorted(port for port in ports if port.vid == _FTDI and port.pid in (_FT2232H, _FT231X)):
        place, _, interface = (port.location or "").partition(":")
        number = port.serial_number or ""
        if not place and number.endswith(("A", "B")):  # FTDI's Windows driver adds the channel, and hides the place
            number, interface = number[:-1], f".{'AB'.index(number[-1])}"
        # macOS gives no interface number, but names the ports in its order, so the later one stands.
        if port.pid == _FT231X or not interface.endswith(".0"):
            boards[number, place] = UsbBridge(port.device, port.pid or 0, number)
    return list(boards.values())


def canonical_name(port: str) -> str:
    """The same for every spelling of one port."""
    if "://" not in port:
        return port.upper().removeprefix("\\\\.\\") if sys.platform == "win32" else os.path.realpath(port)
    return port.partition("?")[0].rstrip("/").lower().replace("://localhost:", "://127.0.0.1:")


def board_name(port: str) -> str:
    """Its bridge's serial number if it has one, since a board may come back from a loss of power at another port."""
    name = canonical_name(port)
    bridges = [] if "://" in port else usb_bridges()
    numbers = [bridge.serial_number for bridge in bridges]
    own = (bridge.serial_number for bridge in bridges if canonical_name(bridge.port) == name)
    return next((number for number in own if number and numbers.count(number) == 1), name)


def open_port(port: str) -> serial.SerialBase:
    try:
        opened = serial.serial_for_url(port, BAUD, timeout=_POLL_S, write_timeout=1, exclusive=True)
    except ValueError as error:
        raise InputError(
            f"--port: {port} cannot be used: {error}. Give a device, or a URL like socket://127.0.0.1:7777."
        ) from None
    except OSError as error:
        number = error.errno or getattr(error.__context__, "errno", None)
        number = number or next((code for words, code in _WINDOWS_CAUSES.items() if words in str(error)), None)
        if number in (errno.EAGAIN, errno.EBUSY):
            raise BusyError.at(port) from None
        if number == errno.EACCES:
            raise PortError(f"{port}: permission is denied. Join the group that owns it, often dialout.") from None
        if number in (errno.ENOENT, errno.ECONNREFUSED):
            raise PortError(
                f"{port} is absent: no board is there. Plug it in, or start `coanda virtual-board`."
            ) from None
        raise PortError(f"{port} cannot be opened as a serial port: {error}. Check --port.") from None
    if hasattr(opened, "set_buffer_size"):  # only on Windows
        opened.set_buffer_size(rx_size=_DRIVER_BYTES, tx_size=4096)
    if sys.platform == "linux" and isinstance(opened, serial.Serial):
        with suppress(ValueError):  # a port that is no FTDI bridge may have no such mode
            opened.set_low_latency_mode(True)  # the bridge then holds a short reply back for 1 ms, and not 16
    return opened
