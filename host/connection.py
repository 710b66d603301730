"""Requests and replies over an unreliable link."""

import queue
import secrets
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from coanda.contract.bank import pack_words, unpack_words
from coanda.contract.errors import UnavailableError
from coanda.contract.frames import READ_WORDS, Frame, FrameParser, Kind
from coanda.contract.registers import MAGIC, PROTOCOL, WATCHDOG_MS, Command, Register

from .ports import busy_error, open_port

RETRY_S = 0.08
PATIENCE_S = 1.5
_KEEP_ALIVE_S = WATCHDOG_MS / 5000


class Connection:
    """One request at a time, from any thread. Threads of its own read the port and feed the watchdog."""

    def __init__(self, port: str) -> None:
        self.port = port
        self.listeners: tuple[Callable[[Frame], None], ...] = ()  # of sample frames, called on the reading thread
        self._serial = open_port(port)
        self._turn = threading.Lock()
        self._replies: queue.Queue[Frame] = queue.Queue(maxsize=64)
        self._sequence = secrets.randbelow(256)
        self._greeted, self._closing = False, threading.Event()
        self.exciting = False
        self._failure: UnavailableError | None = None
        self._threads = [threading.Thread(target=job, daemon=True) for job in (self._read_forever, self._feed_watchdog)]
        for thread in self._threads:
            thread.start()
        try:
            self._greet()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._failure = UnavailableError(f"The connection to {self.port} is closed. Open the board again.")
        self._closing.set()
        for thread in self._threads:
            thread.join()
        self._serial.close()

    def read(self, address: int, count: int = READ_WORDS) -> list[int]:
        words: list[int] = []
        while len(words) < count:
            words += unpack_words(self._request(Kind.READ, address + len(words)))
        return words[:count]

    def write(self, address: int, words: Sequence[int]) -> None:
        self._request(Kind.WRITE, address, pack_words(list(words)))

    def registers(self) -> dict[Register, int]:
        words = self.read(0)
        return {
            register: register.decode(words[register.address])
            for register in Register
            if register.value.access != "write"
        }

    def set(self, values: dict[Register, int]) -> None:
        """Write neighbouring registers, in one frame."""
        first = next(iter(values)).address
        assert [register.address for register in values] == list(range(first, first + len(values)))
        assert all(register.holds(value) for register, value in values.items()), values
        self.write(first, list(values.values()))

    def command(self, command: Command) -> None:
        self.set({Register.COMMAND: command})

    def wait_until(self, condition: Callable[[dict[Register, int]], object], samples: float) -> dict[Register, int]:
        """The registers, once `condition` holds or `samples` have passed. A virtual board keeps its own time."""
        registers = self.registers()
        first = registers[Register.SAMPLE_COUNT]
        while not condition(registers) and (registers[Register.SAMPLE_COUNT] - first) % (1 << 32) < samples:
            time.sleep(0.002)
            registers = self.registers()
        return registers

    def _greet(self) -> None:
        identity = self.read(Register.IDENTITY.address)[0]
        self._greeted = True
        if identity >> 16 != MAGIC:
            raise UnavailableError(f"{self.port} answers, but not as a coanda board. Check --port.")
        if identity & 0xFFFF != PROTOCOL:
            raise UnavailableError(
                f"{self.port} speaks protocol version {identity & 0xFFFF}, and this coanda speaks {PROTOCOL}. "
                "Build and flash the board with this coanda, or install the one that built it."
            )

    def _request(self, kind: Kind, address: int, payload: bytes = b"") -> bytes:
        length = 4 * READ_WORDS if kind == Kind.READ else 0
        with self._turn:
            while not self._replies.empty():
                self._replies.get_nowait()
            self._sequence = (self._sequence + 1) % 256
            request = Frame(kind, self._sequence, address, payload)
            # Tries are counted, not timed, so that a host that was suspended does not blame the board.
            for _ in range(round(PATIENCE_S / RETRY_S)):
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
        if self._failure is None:
            try:
                self._serial.write(b"\0" + frame.encode())  # the zero ends whatever noise came before
                return
            except OSError:
                self._failure = self._lost()
        raise self._failure

    def _lost(self) -> UnavailableError:
        # A virtual board that has a client hangs up on the next.
        if not self._greeted and self.port.startswith("socket://"):
            return busy_error(self.port)
        return UnavailableError(f"The link to {self.port} was lost. A running loop carries on. Check the cable.")

    def _feed_watchdog(self) -> None:
        while not self._closing.wait(_KEEP_ALIVE_S):
            if self.exciting or self.listeners:
                with suppress(UnavailableError):  # whoever is waiting for samples will find that out
                    self.command(Command.KEEP_EXCITING if self.exciting else Command(0))

    def _read_forever(self) -> None:
        parser = FrameParser()
        try:
            while not self._closing.is_set():
                for frame in parser.feed(self._serial.read(1 << 14)):
                    if frame.kind == Kind.SAMPLES:
                        for listener in self.listeners:
                            listener(frame)
                    elif not self._replies.full():
                        self._replies.put(frame)
        except OSError:
            self._failure = self._lost()
