"""Requests and replies over an unreliable port."""

import secrets
import threading
from collections import deque
from collections.abc import Callable

from coanda.contract.errors import UnavailableError
from coanda.contract.frames import READ_WORDS, Frame, FrameParser, Kind

from .clock import Clock
from .ports import BusyError, open_port

RETRY_S = 0.08
PATIENCE_S = 1.5

Guard = Callable[[], object]  # called just before each try, while no other request can come between


def unguarded() -> None:
    """The default Guard."""


class Line:
    """One request at a time, from any thread. A thread of its own reads the port, and passes samples on."""

    def __init__(self, port: str, on_samples: Callable[[Frame], None], clock: Clock) -> None:
        self.port, self._on_samples, self._clock = port, on_samples, clock
        self.failure: UnavailableError | None = None
        self._serial = open_port(port)
        self._turn = threading.Lock()
        self._parser, self._replies = FrameParser(), deque[Frame](maxlen=64)
        self._sequence = secrets.randbelow(256)
        self._answered = False
        self._end_reading = clock.repeat(0.0, self._read)
        try:
            self.request(Kind.READ, 0)
        except BaseException:
            self.close()
            raise
        self._answered = True

    def close(self) -> None:
        self.failure = closed_error(self.port)
        self._end_reading()
        with self._turn:
            self._serial.close()

    def request(self, kind: Kind, address: int, payload: bytes = b"", guard: Guard = unguarded) -> bytes:
        length = 4 * READ_WORDS if kind == Kind.READ else 0
        with self._turn:
            self._replies.clear()
            self._sequence = (self._sequence + 1) % 256
            request = Frame(kind, self._sequence, address, payload)

            def replies() -> list[Frame]:
                arrived = self._replies.copy()
                return [reply for reply in arrived if reply[:3] == request[:3] and len(reply.payload) == length]

            # Tries are counted, not timed, so that a host that was suspended does not blame the board.
            for _ in range(round(PATIENCE_S / RETRY_S)):
                guard()
                self._send(request)
                if self._clock.wait(RETRY_S, lambda: bool(replies())):
                    return replies()[0].payload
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

    def _read(self) -> bool:
        """Whether to go on reading."""
        try:
            frames = self._parser.feed(self._serial.read(1 << 14))
        except OSError:
            self.failure = self.failure or self._lost()
            return False
        for frame in frames:
            if frame.kind == Kind.SAMPLES:
                self._on_samples(frame)
            else:
                self._replies.append(frame)
        self._clock.notify()
        return self.failure is None


def closed_error(port: str) -> UnavailableError:
    return UnavailableError(f"The connection to {port} is closed. Open the board again.")
