"""A running loop that one job has armed, to add a sine to it or to play a waveform."""

from contextlib import suppress
from typing import Self

from coanda.contract.errors import CheckError, InputError, UnavailableError
from coanda.contract.frames import MAX_WORDS
from coanda.contract.registers import SEGMENT_WINDOW, SEGMENT_WINDOW_WORDS, Command, Register, State

from ..link.connection import Registers
from ..loop import Loop
from .exciter import Exciting


class ArmedLoop(Exciting):
    """Use it in a `with` block. Leaving it ends the sine or the waveform, and so does a lost host; the loop runs on."""

    _MODE = Command(0)

    def __init__(self, loop: Loop, job: str, may_hold: bool = False) -> None:
        super().__init__(loop.connection, job.capitalize())
        self.loop, self._job, self._may_hold = loop, job, may_hold
        self._head = 0  # the place in the window at which the board takes its next word

    def __enter__(self) -> Self:
        self.loop.require_running(self._job, self._may_hold)
        if not self.loop.arming.acquire(blocking=False):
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
            self._connection.exciting = self.loop.correcting = False
            self.loop.arming.release()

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
