"""Letting another program read and stop a board that this one holds.

The holder listens on loopback. It writes where, with two secrets, to a file that only its user can read. A guest sends
the first secret and the holder answers with the second, so each end deals only with its own user.

Each further line is JSON. A request is a frame's kind, address and words. A reply is words, or an error's text.
"""

import hashlib
import json
import os
import secrets
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from coanda.contract.bank import pack_words, unpack_words
from coanda.contract.errors import CoandaError, UnavailableError
from coanda.contract.files import replacing
from coanda.contract.frames import Kind
from coanda.contract.registers import Command, Register
from coanda.contract.tools import usual_cache_folder

from .line import PATIENCE_S, Guard, closed_error, unguarded
from .ports import BusyError, canonical_name, open_port

_ALLOWED = Command.STOP | Command.CLEAR_FLAGS | Command.ACKNOWLEDGE_RESTART
_LOOPBACK = "127.0.0.1"
_MOST_BYTES = 4096
_HOLDER_PATIENCE_S = 3 * PATIENCE_S  # the holder may first wait out a request of its own


class HolderLeft(UnavailableError):
    """The port is free again, or soon will be."""


def _notice_path(port: str) -> Path:
    """The holder's file.

    No setting moves it, so two terminals agree. It names the computer, as a home may be shared.
    """
    name = hashlib.sha256(os.fsencode(f"{socket.gethostname()} {canonical_name(port)}")).hexdigest()[:32]
    return usual_cache_folder() / "holders" / name


def _send(peer: socket.socket, message: Any) -> None:
    peer.sendall(json.dumps(message).encode() + b"\n")


def _receive(lines: BinaryIO) -> Any:
    return json.loads(lines.readline(_MOST_BYTES))


class ControlSocket:
    """The holder's end. If it cannot listen or write its file, the port is simply busy to others."""

    def __init__(self, port: str, read: Callable[[int], list[int]], command: Callable[[Command], None]) -> None:
        self._port, self._read, self._command = port, read, command
        self._sockets: list[socket.socket] = []
        self._closed, self._secrets = False, (secrets.token_hex(), secrets.token_hex())
        with suppress(OSError, CoandaError):
            self._sockets.append(listener := socket.create_server((_LOOPBACK, 0)))
            with replacing(_notice_path(port)) as scratch:
                scratch.touch(0o600)
                scratch.write_text(json.dumps([listener.getsockname()[1], os.getpid(), *self._secrets]))
            threading.Thread(target=self._admit, args=[listener], daemon=True).start()

    def close(self) -> None:
        if not self._closed:  # by a second time, the notice may be the next holder's
            with suppress(OSError):
                _notice_path(self._port).unlink()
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
        with guest, guest.makefile("rb") as lines, suppress(OSError, ValueError, TypeError, RecursionError):
            guest.settimeout(_HOLDER_PATIENCE_S)  # for a stranger who says nothing
            if secrets.compare_digest(_receive(lines), self._secrets[0]):
                guest.settimeout(None)
                reply: object = self._secrets[1]
                while not self._closed:
                    _send(guest, reply)
                    reply = self._answer(*_receive(lines))
        self._sockets.remove(guest)

    def _answer(self, kind: int, address: int, words: list[int]) -> list[int] | str:
        try:
            if kind == Kind.READ:
                return self._read(address)
            if address != Register.COMMAND.address or len(words) != 1 or words[0] | _ALLOWED != _ALLOWED:
                raise BusyError.at(self._port)
            self._command(Command(words[0]))
        except UnavailableError as error:
            return str(error)
        return []


class GuestLine:
    """The other end, which takes a Line's place."""

    def __init__(self, port: str, holder: socket.socket, process: int) -> None:
        self._port, self._holder, self._lines, self._process = port, holder, holder.makefile("rb"), process
        self._turn = threading.Lock()
        self.failure: UnavailableError | None = None

    @classmethod
    def to_holder_of(cls, port: str) -> "GuestLine | None":
        """None if no program has the port. One that was killed leaves a notice, whose address may be another's now."""
        try:
            number, process, ours, theirs = json.loads(_notice_path(port).read_bytes())
            line = cls(port, socket.create_connection((_LOOPBACK, number), _HOLDER_PATIENCE_S), process)
        except (OSError, ValueError, TypeError):
            return None
        with suppress(HolderLeft):
            try:
                if line._exchange(ours) == theirs:
                    return line
            except UnavailableError:
                if line.failure and _may_be_held(port):
                    return line
        line.close()
        return None

    def close(self) -> None:
        self.failure = closed_error(self._port)
        self._lines.close()
        self._holder.close()

    def request(self, kind: Kind, address: int, payload: bytes = b"", guard: Guard = unguarded) -> bytes:
        with self._turn:
            if self.failure:
                raise self.failure
            guard()
            reply = self._exchange([kind, address, unpack_words(payload)])
        if isinstance(reply, str):
            raise UnavailableError(reply)
        return pack_words(reply)

    def _exchange(self, message: Any) -> Any:
        try:
            _send(self._holder, message)
            return _receive(self._lines)
        except TimeoutError:
            # A late reply would be taken for the next request's, so this line is done.
            self.failure = UnavailableError(
                f"{self._port} is held by process {self._process}, which does not answer. It may be suspended. "
                "Resume it or end it, or use the board's button."
            )
            raise self.failure from None
        except (OSError, ValueError):
            raise HolderLeft(f"The program that held {self._port} has left it. Try again.") from None


def _may_be_held(port: str) -> bool:
    """Whether another program may hold the port. A URL opens either way, so it may always be held."""
    try:
        open_port(port).close()
    except BusyError:
        return True
    return "://" in port
