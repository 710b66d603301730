"""Serves a virtual board's UART on a loopback socket, through a model of its FTDI bridge, which has no flow control."""

import socket
import threading
import time
from contextlib import suppress
from typing import Self

from coanda.contract import notes
from coanda.contract.errors import CheckError, InputError, UnavailableError
from coanda.hdl.converters import WAKE_SECONDS

from .board import VirtualBoard

BUFFER_BYTES = {"ft2232h": 4096, "ft231x": 512}  # towards the host: the iCEBreaker's, and the ULX3S's
USUAL_LATENCY_MS = 16.0  # as the chips wake. Only on Linux can the host set 1 ms.
STALL_EVERY_S = 1.0
_TRANSFER_BYTES = 510  # that fill one of the driver's reads
_SLICE_S = 0.001
_BUFFER_BYTES = 1 << 16  # like a serial driver's: what a program is too slow to take is dropped


class Bridge:
    """It passes bytes on once they fill a transfer, or once its latency timer runs out. Either restarts the timer.

    Each second of the board's time begins with a stall. Bytes that arrive at a full buffer are lost.
    """

    def __init__(self, name: str = "ft2232h", stall_ms: float = 0.0, latency_ms: float = USUAL_LATENCY_MS) -> None:
        if name.lower() not in BUFFER_BYTES:
            raise InputError(f"--bridge: there is no bridge {name!r}. Choose from: {', '.join(BUFFER_BYTES)}.")
        if not 0 <= stall_ms <= 500 * STALL_EVERY_S:
            raise InputError(f"--stall: must be from 0 to {500 * STALL_EVERY_S:g} ms.")
        if not 0 <= latency_ms <= 50:
            raise InputError("--latency: must be from 0 to 50 ms.")
        self._capacity, self._stall_s, self._latency_s = BUFFER_BYTES[name.lower()], stall_ms / 1e3, latency_ms / 1e3
        self._waiting, self._held, self._timer_s = b"", b"", 0.0

    def carry(self, sent: bytes, now_s: float) -> bytes:
        """What the host gets, now that the board has `sent` these bytes."""
        if now_s % STALL_EVERY_S < self._stall_s:
            self._held = (self._held + sent)[: self._capacity]
            return b""
        waiting, self._held = self._waiting + self._held + sent, b""
        timed_out = now_s >= self._timer_s + self._latency_s - 1e-9
        passed = len(waiting) if timed_out else len(waiting) - len(waiting) % _TRANSFER_BYTES
        if timed_out or passed:
            self._timer_s = now_s
        self._waiting = waiting[passed:]
        return waiting[:passed]


def listen_on_loopback(port: int) -> socket.socket:
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise UnavailableError(
            f"--listen: port {port} cannot be used ({error.strerror}). Choose another, or 0."
        ) from None
    if not port:  # only a board that comes back at a chosen port is the same board
        notes.forget(_url_of(listener))
    return listener


def _url_of(listener: socket.socket) -> str:
    return f"socket://127.0.0.1:{listener.getsockname()[1]}"


class BoardServer:
    """One client at a time: a second is hung up on. The board runs with or without one, never faster than real time.

    `serve` blocks. A `with` block serves from a thread instead; hold `lock` to touch the board meanwhile.
    """

    def __init__(
        self, board: VirtualBoard, listener: socket.socket | None = None, bridge: Bridge | None = None
    ) -> None:
        self.board, self.lock = board, threading.Lock()
        self._bridge = bridge or Bridge()
        self._listener = listener or listen_on_loopback(0)
        self._listener.setblocking(False)
        self.url = _url_of(self._listener)
        self._client: socket.socket | None = None
        self._unsent = b""
        self._stopping = False
        self._thread = threading.Thread(target=self.serve, name="virtual board", daemon=True)
        board.run(1.2 * WAKE_SECONDS)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self._thread.join()

    def serve(self) -> None:
        due = time.monotonic()
        try:
            while not self._stopping:
                received = self._receive() if self.board.backlog < _BUFFER_BYTES else b""
                received += self._admit()
                with self.lock:
                    sent = self.board.run(_SLICE_S, received)
                    self._send(self._bridge.carry(sent, self.board.probes.seconds))
                if self.board.violation:
                    raise CheckError(f"The board broke a converter's timing. {self.board.violation}.")
                due = max(due + _SLICE_S, time.monotonic() - 0.05)
                if (early := due - time.monotonic()) > 0:
                    time.sleep(early)
        finally:
            self._hang_up()
            self._listener.close()

    def _admit(self) -> bytes:
        """Returns the last bytes of a client that turns out to have left."""
        try:
            newcomer, _ = self._listener.accept()
        except OSError:
            return b""
        last_words = b"".join(self._receive() for _ in range(16))
        if self._client:
            newcomer.close()
        else:
            newcomer.setblocking(False)
            newcomer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._client = newcomer
        return last_words

    def _receive(self) -> bytes:
        if self._client is None:
            return b""
        try:
            if received := self._client.recv(_BUFFER_BYTES):
                return received
        except BlockingIOError:
            return b""
        except OSError:
            pass
        self._hang_up()
        return b""

    def _send(self, data: bytes) -> None:
        if self._client and (unsent := (self._unsent + data)[:_BUFFER_BYTES]):
            self._unsent = unsent
            with suppress(OSError):  # a client that has gone is noticed when reading
                self._unsent = unsent[self._client.send(unsent) :]

    def _hang_up(self) -> None:
        if self._client:
            self._client.close()
        self._client, self._unsent = None, b""
