"""Requests and replies over an unreliable port."""

import secrets
from collections import deque
from collections.abc import Callable, Sequence
from itertools import takewhile

from coanda.contract.errors import Cure, UnavailableError
from coanda.contract.frames import BAUD, READ_WORDS, Frame, FrameParser, Kind

from .ports import BusyError, Transport

RETRY_S = 0.08
PATIENCE_S = 1.5

Guard = Callable[[], object]  # called just before each try, while no other request can come between


def unguarded() -> None:
    """The default Guard."""


class Line:
    """One request or burst at a time, from any thread. A thread of its own reads the port, and passes samples on."""

    def __init__(self, transport: Transport, on_samples: Callable[[Frame], None]) -> None:
        self.port, self._on_samples, self._clock = transport.port, on_samples, transport.clock
        self.failure: UnavailableError | None = None
        self._serial, self._turn = transport.open(), self._clock.lock()
        self._parser, self._replies = FrameParser(), deque[Frame](maxlen=64)
        self._sequence = secrets.randbelow(256)
        self._answered = False
        self._end_reading = self._clock.repeat(0.0, self._read)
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
        with self._turn:
            self._replies.clear()
            request = self._numbered(kind, address, payload)
            # Tries are counted, not timed, so that a host that was suspended does not blame the board.
            for _ in range(round(PATIENCE_S / RETRY_S)):
                guard()
                if replies := self._exchange([request]):
                    return replies[0]
        raise UnavailableError(
            f"{self.port} is silent: no reply came in {PATIENCE_S:g} s. "
            "Check the cable, and that the board holds a bitstream from `coanda build`."
        )

    def burst(self, kind: Kind, requests: Sequence[tuple[int, bytes]], gap_bytes: int) -> list[bytes]:
        """The replies to requests that are sent together and once, as far as the first that gets none.

        A USB bridge may hold a short reply back for 16 ms, and a burst waits for that only once. The board takes one
        frame at a time, so zeros fill the gap that it needs between two.
        """
        with self._turn:
            self._replies.clear()
            return self._exchange([self._numbered(kind, *request) for request in requests], gap_bytes)

    def _numbered(self, kind: Kind, address: int, payload: bytes) -> Frame:
        self._sequence = (self._sequence + 1) % 256
        return Frame(kind, self._sequence, address, payload)

    def _exchange(self, requests: list[Frame], gap_bytes: int = 0) -> list[bytes]:
        length = 4 * READ_WORDS if requests[0].kind == Kind.READ else 0

        def arrived() -> dict[tuple[object, ...], bytes]:
            return {reply[:3]: reply.payload for reply in self._replies.copy() if len(reply.payload) == length}

        data = bytes(gap_bytes).join(request.encode() for request in requests)
        self._send(b"\0" + data)  # the zero ends whatever noise came before
        self._clock.wait(RETRY_S + 10 * len(data) / BAUD, lambda: requests[-1][:3] in arrived())
        replies = arrived()
        return [replies[request[:3]] for request in takewhile(lambda request: request[:3] in replies, requests)]

    def _send(self, data: bytes) -> None:
        if self.failure is None:
            try:
                self._serial.write(data)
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
    return UnavailableError(f"The connection to {port} is closed.", Cure.REOPEN)
