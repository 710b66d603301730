"""The board's exciter, armed until the first stop: on a stopped board for experiments, or on a running loop."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from coanda.contract.errors import CheckError, InputError, UnavailableError
from coanda.contract.formats import CONTROL_FRACTION
from coanda.contract.frames import MAX_WORDS
from coanda.contract.registers import (
    SEGMENT_WINDOW,
    SEGMENT_WINDOW_WORDS,
    STOPPING_FAULTS,
    Command,
    Fault,
    Register,
    State,
)

from ..link.connection import Connection, Registers
from ..loop import Loop
from ..stops import LONGEST_STOP_SAMPLES, StopWatcher

MAX_SAMPLES = (1 << Register.LENGTH.value.bits) - 1
_ENDING_FAULTS = STOPPING_FAULTS | Fault.HOST_LOST
_PARTS = 32


@dataclass(frozen=True)
class Excitation:
    """In the units of the registers of these names."""

    level: int
    table: bool
    slope: int = 0
    amplitude: int = 0
    step: int = 0
    samples: int = MAX_SAMPLES
    sweep: bool = False


class Exciter:
    """Every method raises Stopped once there has been a stop."""

    _MODE = Command.OPEN_LOOP

    def __init__(self, connection: Connection, job: str = "The experiment") -> None:
        self._connection = connection
        self._watcher = StopWatcher(connection, job, self._going, _ENDING_FAULTS)
        self._latest = Excitation(0, table=False)
        self.check, self.new_faults = self._watcher.check, self._watcher.new_faults

    def begin(self) -> Registers:
        self._connection.exciting = True
        self._watcher.command(Command.ARM)
        return self.check()

    def driving(self) -> bool:
        return bool(self.check()[Register.STATE] & State.EXCITING)

    def send(self, excitation: Excitation) -> int:
        """Returns the number of its first sample."""
        command = Command.EXCITE | self._MODE
        command |= (Command.SWEEP if excitation.sweep else 0) | (0 if excitation.table else Command.BYPASS_TABLE)
        settings = {
            Register.LEVEL: excitation.level,
            Register.SLOPE: excitation.slope,
            Register.AMPLITUDE: excitation.amplitude,
            Register.STEP: excitation.step,
            Register.LENGTH: excitation.samples,
        }
        self.check()
        self._watcher.command(command, settings)
        self._latest = excitation
        return self.check(self._connection.wait(2))[Register.EVENT_SAMPLE]

    def freeze(self) -> int | None:
        """The level at which a slow sine now stands still, or None if it has run out."""
        self.check()
        self._connection.set({Register.STEP: 0, Register.LENGTH: MAX_SAMPLES})
        now = self.check()
        return now[Register.CONTROL] >> CONTROL_FRACTION if now[Register.STATE] & State.EXCITING else None

    def hand_over(self, level: int) -> None:
        """Turn a frozen sine into the steady `level`.

        A board takes a new level some clocks before a new amplitude, so one sample may see both. Small parts keep that
        glitch small. A slope cannot be handed over in parts, which is why a transition is a sine.
        """
        first, amplitude = self._latest.level, self._latest.amplitude
        for share in np.linspace(0, 1, _PARTS + 1)[1:].tolist():
            moved, left = first + round(share * (level - first)), round((1 - share) * amplitude)
            self._connection.set({Register.LEVEL: moved, Register.SLOPE: 0, Register.AMPLITUDE: left})

    def rest(self) -> None:
        """Let the excitation run out, which is no stop, and wait for silence."""
        self.check()
        self._connection.set({Register.LENGTH: 0})
        self._connection.wait(2)
        self._connection.wait_until(lambda now: self.check(now)[Register.STATE] & State.SILENT, LONGEST_STOP_SAMPLES)

    def check_last(self) -> None:
        """Raise for a stop that the caller cannot know of yet."""
        if not self._watcher.found and not self._watcher.stopped_by_this_thread:
            self.check()

    def _going(self, registers: Registers) -> bool:
        state = State(registers[Register.STATE])
        return State.ARMED in state and not (state & (State.RUNNING | State.RESTARTED) or self.new_faults(registers))


class ArmedLoop(Exciter):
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
