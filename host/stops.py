"""Stopping a board, and noticing a stop from any source, so that the host never drives over one."""

import threading
from collections.abc import Callable

from coanda.contract.errors import CheckError
from coanda.contract.ramp import LONGEST_RAMP_SAMPLES
from coanda.contract.registers import KEY_SHIFT, STOPPING_FAULTS, Command, Fault, Feature, Register, State, flag_names

from .link.connection import Connection, Registers

LONGEST_STOP_SAMPLES = 2 * LONGEST_RAMP_SAMPLES  # just after a load, a stop may run down both banks' ramps
_IN_USE = State.RUNNING | State.EXCITING | State.ARMED


class Stopped(CheckError):
    """A job was ended by a stop."""

    by_command = False  # this program sent it, or passed it on


class StopWatcher:
    """Watches over `job` from now on. Once it has found a stop, every check raises Stopped.

    It knows of the stops that this process sent or passed on, and of those that the board counts. A start or a
    restart ends a job and is not counted, so `going` says whether the registers still look as they should.
    """

    def __init__(
        self, connection: Connection, job: str, going: Callable[[Registers], object], faults: Fault = STOPPING_FAULTS
    ) -> None:
        self._connection, self._job, self._going, self._faults = connection, job, going, faults
        self._earlier_stop = connection.latest_stop
        registers = connection.registers()
        self._key, self._earlier_faults = registers[Register.STOPS], registers[Register.FAULTS]
        self.found: str | None = None

    @property
    def stopped_by_this_thread(self) -> bool:
        latest = self._connection.latest_stop
        return latest is not self._earlier_stop and latest.thread == threading.get_ident()

    def command(self, command: Command, before: Registers | None = None) -> None:
        """Send a command that drives, after the registers `before` it, unless a stop comes first."""
        if Command.START in command:  # which clears the flags
            self._earlier_faults = 0
        self._connection.set((before or {}) | {Register.COMMAND: command | self._key << KEY_SHIFT}, self._check_sent)

    def check(self, registers: Registers | None = None) -> Registers:
        self._check_sent()
        registers = registers or self._connection.registers()
        self._check_sent()
        if registers[Register.STOPS] != self._key or not self._going(registers):
            raise self.stopped(self._cause(registers))
        return registers

    def new_faults(self, registers: Registers) -> Fault:
        """The faults that can end this job, and were not yet flagged when it began."""
        self._earlier_faults &= registers[Register.FAULTS]
        return Fault(registers[Register.FAULTS] & ~self._earlier_faults) & self._faults

    def stopped(self, cause: str = "at the board.") -> Stopped:
        self.found = self.found or f"{self._job} was stopped {cause}"
        error = Stopped(self.found)
        error.by_command = self._connection.latest_stop is not self._earlier_stop
        return error

    def _check_sent(self) -> None:
        if self.found or self._connection.latest_stop is not self._earlier_stop:
            raise self.stopped("by a stop command.")

    def _cause(self, registers: Registers) -> str:
        state = State(registers[Register.STATE])
        if faults := self.new_faults(registers):
            cure = "Keep the host awake" if faults == Fault.HOST_LOST else "Check the sensor and the rig"
            return f"by the board, with the fault {', '.join(flag_names(faults))}. {cure}, and try again."
        if State.RESTARTED in state:
            return "by a restart of the board. Check its power."
        if State.RUNNING in state:
            return "at the board, or by a start of the loop."
        if flagged := ", ".join(flag_names(Fault(registers[Register.FAULTS]) & STOPPING_FAULTS)):
            return f"at the board, perhaps by the fault {flagged} again. Check the sensor and the rig."
        return "at the board."


def stop(connection: Connection) -> None:
    """Ramp the drive down, and return once it is silent."""
    connection.command(Command.STOP | Command.ACKNOWLEDGE_RESTART)
    connection.wait_until(lambda now: now[Register.STATE] & (State.SILENT | State.RUNNING), LONGEST_STOP_SAMPLES)


def bring_to_zero(connection: Connection) -> bool:
    """Stop the drive, and ramp the DAC to code 0 if the bitstream can. False if someone started the board meanwhile."""
    state = connection.registers()[Register.STATE]
    if state & _IN_USE or not state & State.SILENT:
        stop(connection)
    if Feature.DAC_SLEEP not in connection.features:
        return True
    connection.set({Register.SLEEP: 1})
    now = connection.wait_until(lambda now: now[Register.STATE] & (State.DAC_ASLEEP | _IN_USE), LONGEST_STOP_SAMPLES)
    return bool(now[Register.STATE] & State.DAC_ASLEEP)


def wake(connection: Connection) -> None:
    """Undo `bring_to_zero`, by ramping the DAC back to where it rests."""
    if Feature.DAC_SLEEP in connection.features:
        connection.set({Register.SLEEP: 0})
