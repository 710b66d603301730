"""The board's exciter, from the start of a block of experiments until the first stop."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from coanda.contract.formats import CONTROL_FRACTION
from coanda.contract.registers import RAMP_FRACTION, STOPPING_FAULTS, Command, Fault, Feature, Register, State

from ..capture.stream import samples_between
from ..link.connection import Connection, Registers
from ..stops import LONGEST_STOP_SAMPLES, StopWatcher

MAX_SAMPLES = (1 << Register.LENGTH.value.bits) - 1
_ENDING_FAULTS = STOPPING_FAULTS | Fault.HOST_LOST
_ROUNDING_LSB = 4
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


class Exciting:
    """Every method raises Stopped once there has been a stop.

    A board with the stop latch refuses excitations by itself. One without it obeys any frame, so this looks at
    the board before each, and takes a drive that has ended early for a stop.
    """

    _MODE = Command.OPEN_LOOP

    def __init__(self, connection: Connection, job: str = "The experiment") -> None:
        self._connection, self._latches = connection, Feature.STOP_LATCH in connection.features
        self._watcher = StopWatcher(connection, job, self._going, _ENDING_FAULTS)
        self._latest = Excitation(0, table=False)
        self._drives_until: int | None = None  # a sample count: the excitation lasts at least that long
        self.check, self.new_faults = self._watcher.check, self._watcher.new_faults

    def begin(self) -> Registers:
        self._connection.exciting = True
        if self._latches:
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
        before = self.check()[Register.SAMPLE_COUNT]
        self._watcher.command(command, settings)
        self._latest, self._drives_until = excitation, before + excitation.samples
        return self.check(self._connection.wait(2))[Register.EVENT_SAMPLE]

    def freeze(self) -> int | None:
        """The level at which a slow sine now stands still, or None if it has run out."""
        self._drives_until = self.check()[Register.SAMPLE_COUNT] + MAX_SAMPLES
        self._connection.set({Register.STEP: 0, Register.LENGTH: MAX_SAMPLES})
        now = self.check()
        return now[Register.CONTROL] >> CONTROL_FRACTION if now[Register.STATE] & State.EXCITING else None

    def hand_over(self, level: int) -> None:
        """Turn a frozen sine into the steady `level`.

        A board takes a new level some clocks before a new amplitude, so one sample may see both. Small parts keep that
        glitch small. A slope cannot be handed over in parts, which is why a glide is a sine.
        """
        first, amplitude = self._latest.level, self._latest.amplitude
        for share in np.linspace(0, 1, _PARTS + 1)[1:].tolist():
            moved, left = first + round(share * (level - first)), round((1 - share) * amplitude)
            self._connection.set({Register.LEVEL: moved, Register.SLOPE: 0, Register.AMPLITUDE: left})

    def rest(self) -> None:
        """Let the excitation run out, which is no stop, and wait for silence."""
        self.check()
        self._drives_until = None
        self._connection.set({Register.LENGTH: 0})
        self._connection.wait(2)
        self._connection.wait_until(lambda now: self.check(now)[Register.STATE] & State.SILENT, LONGEST_STOP_SAMPLES)

    def check_ran_out(self, control_lsb: NDArray[np.float64]) -> None:
        """With no latch, only its samples tell an excitation that ran to its end from one that was just stopped."""
        if not self._latches and len(arrived := np.flatnonzero(np.isfinite(control_lsb))):
            last, slope = int(arrived[-1]), 0 if self._latest.sweep else self._latest.slope
            if abs(control_lsb[last] - self._latest.level - (slope * last >> RAMP_FRACTION)) > _ROUNDING_LSB:
                raise self._watcher.stopped()

    def check_last(self) -> None:
        """Raise for a stop that the caller cannot know of yet."""
        if not self._watcher.found and not self._watcher.stopped_by_this_thread:
            self.check()

    def _going(self, registers: Registers) -> bool:
        state = State(registers[Register.STATE])
        if state & (State.RUNNING | State.RESTARTED) or self.new_faults(registers):
            return False
        if self._latches:
            return State.ARMED in state
        now = registers[Register.SAMPLE_COUNT]
        if self._drives_until is not None and samples_between(now, self._drives_until) <= 0:
            self._drives_until = None
        return self._drives_until is None or State.EXCITING in state
