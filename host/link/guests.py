"""Letting another program read and stop a board that this one holds.

The holder listens on an abstract Unix socket, which only Linux has. It is no file, so it goes when its process
does. Each end asks the kernel who the other is, and deals only with its own user.

A request is a frame's kind, address and payload. A reply is a zero byte and the payload, or a one and an error's text.
"""

import hashlib
import os
import socket
import struct
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

from coanda.contract.bank import pack_words, unpack_words
from coanda.contract.errors import UnavailableError
from coanda.contract.frames import Kind
from coanda.contract.registers import Command, Register

from .line import PATIENCE_S, Guard, closed_error, unguarded
from .ports import BusyError, canonical_name

_ALLOWED = Command.STOP | Command.CLEAR_FLAGS | Command.ACKNOWLEDGE_RESTART
_REQUEST = struct.Struct("<BH")
_DONE, _REFUSED = b"\0", b"\1"
_MOST_BYTES = 4096
_HOLDER_PATIENCE_S = 3 * PATIENCE_S  # the holder may first wait out a request of its own


class HolderLeft(UnavailableError):
    """The port is free again, or soon will be."""


def _address(port: str) -> str:
    return f"\0coanda-{os.getuid()}-{hashlib.sha256(os.fsencode(canonical_name(port))).hexdigest()[:32]}"


def _own_users_process(peer: socket.socket) -> int | None:
    process, user, _ = struct.unpack("iII", peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return process if user == os.getuid() else None


class Door:
    """The holder's end. Where no socket can be had, the port is simply busy to others."""

    def __init__(self, port: str, read: Callable[[int], list[int]], command: Callable[[Command], None]) -> None:
        self._port, self._read, self._command = port, read, command
        self._sockets: list[socket.socket] = []
        self._closed = False
        if sys.platform != "linux":
            return
        with suppress(OSError):
            self._sockets.append(listener := socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
            listener.bind(_address(port))
            listener.listen()
            threading.Thread(target=self._admit, args=[listener], daemon=True).start()

    def close(self) -> None:
        self._closed = True
        for each in list(self._sockets):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)  # which wakes its thread
            each.close()

    def _admit(self, listener: socket.socket) -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=[listener.accept()[0]], daemon=True).start()

    def _serve(self, guest: socket.socket) -> None:
        self._sockets.append(guest)
        with guest, suppress(OSError, struct.error):
            while _own_users_process(guest) is not None and (request := guest.recv(_MOST_BYTES)):
                try:
                    reply = _DONE + self._answer(request)
                except UnavailableError as error:
                    reply = _REFUSED + str(error).encode(errors="replace")
                if self._closed:
                    break
                guest.send(reply)
        self._sockets.remove(guest)

    def _answer(self, request: bytes) -> bytes:
        (kind, address), words = _REQUEST.unpack_from(request), unpack_words(request[_REQUEST.size :])
        if kind == Kind.READ:
            return pack_words(self._read(address))
        if address != Register.COMMAND.address or len(words) != 1 or words[0] | _ALLOWED != _ALLOWED:
            raise BusyError.at(self._port)
        self._command(Command(words[0]))
        return b""


class GuestLine:
    """The other end, which takes a Line's place."""

    def __init__(self, port: str, holder: socket.socket, process: int) -> None:
        self._port, self._holder, self._process = port, holder, process
        self._turn = threading.Lock()
        self.failure: UnavailableError | None = None

    @classmethod
    def to_holder_of(cls, port: str) -> "GuestLine | None":
        if sys.platform != "linux":
            return None
        holder = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        holder.settimeout(_HOLDER_PATIENCE_S)
        with suppress(OSError):
            holder.connect(_address(port))
            if (process := _own_users_process(holder)) is not None:
                return cls(port, holder, process)
        holder.close()
        return None

    def close(self) -> None:
        self.failure = closed_error(self._port)
        self._holder.close()

    def request(self, kind: Kind, address: int, payload: bytes = b"", guard: Guard = unguarded) -> bytes:
        with self._turn:
            if self.failure:
                raise self.failure
            guard()
            try:
                self._holder.send(_REQUEST.pack(kind, address) + payload)
                reply = self._holder.recv(_MOST_BYTES)
            except TimeoutError:
                # A late reply would be taken for the next request's, so this line is done.
                self.failure = UnavailableError(
                    f"{self._port} is held by process {self._process}, which does not answer. It may be suspended. "
                    "Resume it or end it, or use the board's button."
                )
                raise self.failure from None
            except OSError:
                reply = b""
        if not reply:
            raise HolderLeft(f"The program that held {self._port} has left it. Try again.")
        if reply.startswith(_REFUSED):
            raise UnavailableError(reply[1:].decode(errors="replace"))
        return reply[1:]
