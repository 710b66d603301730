"""Requests and replies over an unreliable port."""

import queue
import secrets
import threading
import time
from collections.abc import Callable

from coanda.contract.errors import UnavailableError
from coanda.contract.frames import READ_WORDS, Frame, FrameParser, Kind

from .ports import BusyError, open_port

RETRY_S = 0.08
PATIENCE_S = 1.5

Guard = Callable[[], object]  # called just before each try, while no other request can come between


def unguarded() -> None:
    """The default Guard."""


class Line:
    """One request at a time, from any thread. A thread of its own reads the port, and passes samples on."""

    def __init__(self, port: str, on_samples: Callable[[Frame], None]) -> None:
        self.port, self._on_samples = port, on_samples
        self.failure: UnavailableError | None = None
        self._serial = open_port(port)
        self._turn = threading.Lock()
        self._replies: queue.Queue[Frame] = queue.Queue(maxsize=64)
        self._sequence = secrets.randbelow(256)
        self._answered = False
        self._reader = threading.Thread(target=self._read_until_failure, daemon=True)
        self._reader.start()
        try:
            self.request(Kind.READ, 0)
        except BaseException:
            self.close()
            raise
        self._answered = True

    def close(self) -> None:
        self.failure = closed_error(self.port)
        self._reader.join()
        with self._turn:
            self._serial.close()

    def request(self, kind: Kind, address: int, payload: bytes = b"", guard: Guard = unguarded) -> bytes:
        length = 4 * READ_WORDS if kind == Kind.READ else 0
        with self._turn:
            while not self._replies.empty():
                self._replies.get_nowait()
            self._sequence = (self._sequence + 1) % 256
            request = Frame(kind, self._sequence, address, payload)
            # Tries are counted, not timed, so that a host that was suspended does not blame the board.
            for _ in range(round(PATIENCE_S / RETRY_S)):
                guard()
                self._send(request)
                deadline = time.monotonic() + RETRY_S
                while (left := deadline - time.monotonic()) > 0:
                    try:
                        reply = self._replies.get(timeout=left)
                    except queue.Empty:
                        break
                    if reply[:3] == request[:3] and len(reply.payload) == length:
                        return reply.payload
        raise UnavailableError(
            f"{self.port} is silent: no reply came in {PATIENCE_S:g} s. "
            "Check the cable, and that the board holds a bitstream from `coanda build`."
        )

    def _send(self, frame: Frame) -> None:
        if self.failure is None:
            try:
                self._serial.write(b"\0" + frame.encode())  # the zero ends whatever noise came before
                return
            except OSError:
                self.failure = self._lost()
        raise self.failure

    def _lost(self) -> UnavailableError:
        # A virtual board that has a client hangs up on the next.
        if not self._answered and self.port.startswith("socket://"):
            return BusyError.at(self.port)
        return UnavailableError(f"The link to {self.port} was lost. A running loop carries on. Check the cable.")

    def _read_until_failure(self) -> None:
        parser = FrameParser()
        try:
            while self.failure is None:
                for frame in parser.feed(self._serial.read(1 << 14)):
                    if frame.kind == Kind.SAMPLES:
                        self._on_samples(frame)
                    elif not self._replies.full():
                        self._replies.put(frame)
        except OSError:
            self.failure = self.failure or self._lost()


def closed_error(port: str) -> UnavailableError:
    return UnavailableError(f"The connection to {port} is closed. Open the board again.")
