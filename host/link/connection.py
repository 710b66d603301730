"""A board's registers, through its port or through the program that holds the port."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from coanda.contract.bank import pack_words, unpack_words
from coanda.contract.errors import UnavailableError
from coanda.contract.frames import MAX_FRAME_BYTES, READ_WORDS, Frame, Kind
from coanda.contract.registers import MAGIC, PROTOCOL, WATCHDOG_MS, Command, Feature, Register

from .guests import ControlSocket, GuestLine, HolderLeft
from .line import Guard, Line, unguarded
from .ports import BusyError, Transport

Registers = dict[Register, int]

_KEEP_ALIVE_S = WATCHDOG_MS / 5000
_HANDOVER_S = 1.0  # a holder that is just arriving or leaving has the port, and lets no guest in
_MOST_HANDOVERS = 5
_BURST_FRAMES = 16  # so that a stop never waits long, and a burst of segments is shorter than their window
_SERVING_BYTES = 100  # the time that the slower board needs for a frame, in bytes of the link


@dataclass(eq=False)
class SentStop:
    thread: int = field(default_factory=threading.get_ident)


class Connection:
    """Any thread may use it. A thread of its own feeds the watchdog.

    A `guest` that finds the port held by another coanda program goes through that, and can only read and stop.
    """

    def __init__(self, transport: Transport, guest: bool = False) -> None:
        self._transport, self.port, self.clock = transport, transport.port, transport.clock
        self.listeners: tuple[Callable[[Frame], None], ...] = ()  # of sample frames, called on the reading thread
        self.whole_streams = 0  # how many of them need every sample, and not only means
        self.exciting = False
        self.latest_stop = SentStop()
        self._control_socket: ControlSocket | None = None
        self._line = self._visit() if guest else Line(transport, self._pass_on)
        self._end_keeping_alive = self.clock.repeat(_KEEP_ALIVE_S, self._keep_alive)
        try:
            self.greet()
        except BaseException:
            self.close()
            raise

    @property
    def failed(self) -> bool:
        return self._line.failure is not None

    def greet(self) -> None:
        """Learn what the board is, and let guests in."""
        words = self.read(0)
        magic, self.protocol = divmod(words[Register.IDENTITY.address], 1 << 16)
        if magic != MAGIC:
            raise UnavailableError(f"{self.port} answers, but not as a coanda board. Check --port.")
        self.features = Feature(Register.FEATURES.decode(words[Register.FEATURES.address]))
        if self._control_socket is None and isinstance(self._line, Line):
            self._control_socket = ControlSocket(self.port, self.read, self.command)

    def require_todays_protocol(self) -> None:
        """Every protocol keeps what `status`, `stop` and `flash` need. All else must pass this check."""
        if self.protocol != PROTOCOL:
            raise UnavailableError(
                f"{self.port} holds a bitstream from {'an earlier' if self.protocol < PROTOCOL else 'a later'} coanda "
                f"(protocol {self.protocol}, where this coanda has {PROTOCOL}), so it can only be read, stopped and "
                "flashed. Nothing has changed. Flash it with `coanda build RIG --flash`."
            )

    def close(self) -> None:
        if self._control_socket:
            self._control_socket.close()
        self._line.close()
        self._end_keeping_alive()

    def read(self, address: int, count: int = READ_WORDS) -> list[int]:
        pages = [(page, b"") for page in range(address, address + count, READ_WORDS)]
        return unpack_words(b"".join(self._request_each(Kind.READ, pages)))[:count]

    def write(self, address: int, words: Sequence[int], guard: Guard = unguarded) -> None:
        self._request(Kind.WRITE, address, pack_words(list(words)), guard)

    def write_each(self, frames: Sequence[tuple[int, Sequence[int]]]) -> None:
        """Write these words at these addresses. The board must ignore a frame that comes twice, or out of its turn."""
        self._request_each(Kind.WRITE, [(address, pack_words(list(words))) for address, words in frames])

    def write_at_once(self, frames: Sequence[tuple[int, Sequence[int]]]) -> bool:
        """Whether all of these frames arrived at the first try."""
        requests = [(address, pack_words(list(words))) for address, words in frames]
        return len(self._burst(Kind.WRITE, requests)) == len(requests)

    def registers(self, beside: Register = Register.STATE) -> Registers:
        """One page of registers, all read at once."""
        first = beside.address - beside.address % READ_WORDS
        words = dict(enumerate(self.read(first), first))
        return {
            register: register.decode(words[register.address])
            for register in Register
            if register.value.access != "write" and register.address in words
        }

    def set(self, values: Registers, guard: Guard = unguarded) -> None:
        """Write neighbouring registers, in one frame."""
        first = next(iter(values)).address
        assert [register.address for register in values] == list(range(first, first + len(values)))
        assert all(register.holds(value) for register, value in values.items()), values
        self.write(first, list(values.values()), guard)

    def command(self, command: Command) -> None:
        """Send a command. One that drives must go through a StopWatcher instead."""
        if Command.STOP not in command:
            return self.set({Register.COMMAND: command})
        # Noted now, so that a request which is being retried gives way; and again in its turn, for watchers made since.
        self._note_stop()
        self.set({Register.COMMAND: command}, self._note_stop)

    def wait_until(self, condition: Callable[[Registers], object], samples: float) -> Registers:
        """The registers, once `condition` holds or `samples` have passed. A virtual board keeps its own time."""
        registers = self.registers()
        first = registers[Register.SAMPLE_COUNT]
        while not condition(registers) and (registers[Register.SAMPLE_COUNT] - first) % (1 << 32) < samples:
            self.clock.wait(0.002)
            registers = self.registers()
        return registers

    def wait(self, samples: float, look: Callable[[Registers], object] | None = None) -> Registers:
        """The registers, once `samples` have passed. `look` sees them meanwhile, and may raise."""
        return self.wait_until(lambda registers: look and look(registers) and False, samples)

    def _note_stop(self) -> None:
        self.latest_stop = SentStop()

    def _request(self, kind: Kind, address: int, payload: bytes = b"", guard: Guard = unguarded) -> bytes:
        for _ in range(_MOST_HANDOVERS):
            try:
                return self._line.request(kind, address, payload, guard)
            except HolderLeft:  # all that a guest may ask can safely be asked twice
                self._line.close()
                self._line = self._visit()
        return self._line.request(kind, address, payload, guard)

    def _request_each(self, kind: Kind, requests: list[tuple[int, bytes]]) -> list[bytes]:
        replies: list[bytes] = []
        while rest := requests[len(replies) :][:_BURST_FRAMES]:
            replies += (rest[1:] and self._burst(kind, rest)) or [self._request(kind, *rest[0])]
        return replies

    def _burst(self, kind: Kind, requests: list[tuple[int, bytes]]) -> list[bytes]:
        """The replies to a burst. During a capture, each may have to wait for a whole frame of samples."""
        gap_bytes = _SERVING_BYTES + MAX_FRAME_BYTES * bool(self.listeners)
        return self._line.burst(kind, requests, gap_bytes) if isinstance(self._line, Line) else []

    def _visit(self) -> Line | GuestLine:
        deadline = time.monotonic() + _HANDOVER_S
        while True:
            try:
                return GuestLine.to_holder_of(self.port) or Line(self._transport, self._pass_on)
            except BusyError:
                if time.monotonic() > deadline:
                    raise
            time.sleep(0.02)

    def _pass_on(self, frame: Frame) -> None:
        for listener in self.listeners:
            listener(frame)

    def _keep_alive(self) -> bool:
        if self.failed and self._control_socket:
            self._control_socket.close()  # the board may come back, and then it belongs to whoever opens it
        elif self.exciting or self.listeners:
            with suppress(UnavailableError):  # whoever is waiting for samples will find that out
                self.command(Command.KEEP_EXCITING if self.exciting else Command(0))
        return True
