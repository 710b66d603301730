"""A running loop that one job has armed, to add a sine to it or to play a waveform."""

from contextlib import suppress
from typing import Self

from coanda.contract.errors import CheckError, InputError, UnavailableError
from coanda.contract.frames import MAX_WORDS
from coanda.contract.registers import SEGMENT_WINDOW, SEGMENT_WINDOW_WORDS, Command, Register, State

from ..link.connection import Connection, Registers
from .exciter import Exciting


def require_running(connection: Connection, job: str, may_hold: bool = False) -> Registers:
    registers = connection.registers()
    if not registers[Register.STATE] & State.RUNNING:
        raise InputError(f"The loop is stopped, and {job} needs it running. Run `coanda start` first.")
    if registers[Register.STATE] & State.HOLDING and not may_hold:
        raise InputError(f"The loop is on hold, and {job} needs it running. Run `coanda start`, or free the hold pin.")
    if registers[Register.STATE] & State.REPEATING and not may_hold:
        raise InputError(f"A waveform is repeating, and {job} needs a steady reference. Run `coanda set` first.")
    return registers


class ArmedLoop(Exciting):
    """Use it in a `with` block. Leaving it ends the sine or the waveform, and so does a lost host; the loop runs on."""

    _MODE = Command(0)

    def __init__(self, connection: Connection, job: str, may_hold: bool = False) -> None:
        super().__init__(connection, job.capitalize())
        self._job, self._may_hold = job, may_hold
        self._head = 0  # the place in the window at which the board takes its next word

    def __enter__(self) -> Self:
        require_running(self._connection, self._job, self._may_hold)
        if not self._connection.arming.acquire(blocking=False):
            raise InputError(f"A measurement or a waveform is running, and {self._job} cannot run beside it.")
        try:
            self.start_afresh()  # a host that has just been lost may have left something behind
        except BaseException as error:
            self.__exit__(type(error), error)
            raise
        return self

    def __exit__(self, kind: object, error: object, *_: object) -> None:
        try:
            if not isinstance(error, UnavailableError):  # then the board's watchdog does it
                with suppress(UnavailableError):
                    self._disarm()
        finally:
            self._connection.exciting = self._connection.correcting = False
            self._connection.arming.release()

    def start_afresh(self) -> None:
        """End whatever the arming let play, and empty the board's queue."""
        self._disarm()
        self._head = 0
        self.begin()

    def enqueue(self, words: list[int]) -> None:
        """Add these to the board's queue, which must have room for them."""
        frames, first = [], 0
        while part := words[first : first + min(MAX_WORDS, SEGMENT_WINDOW_WORDS - self._head)]:
            frames.append((SEGMENT_WINDOW + self._head, part))
            first, self._head = first + len(part), (self._head + len(part)) % SEGMENT_WINDOW_WORDS
        self._connection.write_each(frames)

    def _disarm(self) -> None:
        self._connection.command(Command.DISARM | Command.ACKNOWLEDGE_RESTART)

    def _going(self, registers: Registers) -> bool:
        state = State(registers[Register.STATE])
        if State.HOLDING in state and not self._may_hold:
            raise CheckError(f"{self._job.capitalize()} was ended by a hold.")
        return State.RUNNING | State.ARMED in state
