"""A board's control loop, in terms of its registers. `Board` gives the same loop in physical units."""

import os
import threading
import weakref
from collections.abc import Callable
from functools import cached_property

from coanda.contract import bank, notes
from coanda.contract.errors import Cure, InputError, UnavailableError
from coanda.contract.formats import CODES
from coanda.contract.registers import DESCRIPTION_WINDOW, Register, State

from .link.connection import Connection, Registers
from .link.ports import Transport, board_name, canonical_name
from .stops import LONGEST_STOP_SAMPLES, StopWatcher
from .stream import SampleStream, samples_between


class Loop:
    """Every `Board` on one port in one program shares this, so that a notebook's cell can run twice."""

    description: bank.Description  # of the loaded parameters
    parameters_id: str

    def __init__(self, connection: Connection) -> None:
        self.connection, self.loading = connection, threading.Lock()
        self.arming = threading.Lock()  # held by the one job that may arm the running loop
        self.correcting = False  # a job is learning a correction, or playing one
        self.users: weakref.WeakSet[object] = weakref.WeakSet()  # a Board that was dropped unclosed does not count

    @property
    def rate_hz(self) -> float:
        return self.description.hardware.sample_rate_hz

    @property
    def lsb(self) -> float:
        """One step of the reference, in the sensor's unit."""
        return self.description.hardware.adc_lsb_volts * self.description.units_per_volt

    @property
    def reference_range(self) -> tuple[float, float]:
        tare = self.connection.registers()[Register.TARE]
        return -tare * self.lsb, (CODES - 1 - tare) * self.lsb

    def read_bank(self) -> None:
        words = self.connection.read(DESCRIPTION_WINDOW, bank.BANK_WORDS - bank.DESCRIPTION)
        self.parameters_id = bank.format_id(words[-1])
        if bank.Extras.among(words):
            words += self.connection.read(DESCRIPTION_WINDOW + len(words), bank.DESCRIBED_WORDS - bank.BANK_WORDS)
        self.description = bank.unpack_description(words)

    def stream(self, for_means: bool = False, endless: bool = False) -> SampleStream:
        """A record keeps the unit and the scale that it began with. Only an endless stream follows a load."""
        first = self.description
        return SampleStream(self.connection, lambda: self.description if endless else first, for_means)

    def watch(self, job: str) -> StopWatcher:
        """A watcher that ends `job` once the loop stops running."""
        return StopWatcher(self.connection, job, lambda registers: registers[Register.STATE] & State.RUNNING)

    def stopwatch(self) -> Callable[[], float]:
        """A function that gives the seconds since now, by the board's clock."""
        first = self.connection.registers()[Register.SAMPLE_COUNT]
        return lambda: samples_between(first, self.connection.registers()[Register.SAMPLE_COUNT]) / self.rate_hz

    def require_running(self, job: str, may_hold: bool = False) -> Registers:
        registers = self.connection.registers()
        if not registers[Register.STATE] & State.RUNNING:
            raise InputError(f"The loop is stopped, and {job} needs it running.", Cure.START)
        if registers[Register.STATE] & State.HOLDING and not may_hold:
            raise InputError(f"The loop is on hold, and {job} needs it running.", Cure.RESUME)
        if registers[Register.STATE] & State.REPEATING and not may_hold:
            raise InputError(f"A waveform is repeating, and {job} needs a steady reference.", Cure.END_WAVEFORM)
        return registers

    def require_stopped(self, job: str) -> None:
        if self.connection.registers()[Register.STATE] & (State.RUNNING | State.EXCITING):
            raise InputError(f"The board is driving the rig, and is left running. {job} needs it stopped.", Cure.STOP)
        self.connection.wait_until(lambda now: now[Register.STATE] & State.SILENT, LONGEST_STOP_SAMPLES)

    def require_hosts_reference(self) -> None:
        if bank.Extras.ANALOGUE_REFERENCE in self.description.extras:
            raise InputError(
                "The reference comes from the second channel, so the host cannot set it. To set it from here, stop the "
                'loop, and load a rig file without source = "analogue".'
            )

    def remember(self, **given: object) -> list[str]:
        """Note a `parameters_id` or a `tare` that the board was given. Returns a warning if that cannot be done."""
        try:
            notes.remember(self._name, **given)
        except InputError as error:
            return [f"coanda cannot keep a note of this, so it will not notice if the board restarts. {error}"]
        return []

    def check_nothing_was_lost(self) -> None:
        """Raise, once, if the board no longer has what this computer last gave it."""
        if not (given := notes.recall(self._name)):
            return
        with self.loading:
            self.read_bank()
        now = {"parameters_id": self.parameters_id, "tare": self.connection.registers()[Register.TARE]}
        names = {"parameters_id": f"the parameters {given.get('parameters_id')}", "tare": "the tare"}
        if lost := [name for key, name in names.items() if given.get(key, now[key]) != now[key]]:
            notes.forget(self._name)
            raise UnavailableError(
                f"The board has lost {' and '.join(lost)} that it was given, as it does when it restarts. It now has "
                f"{self.description.name} (parameters {self.parameters_id}). Nothing was driven. Load or tare it "
                "again, or repeat this to go on with what it has."
            )

    def leave(self, user: object) -> None:
        """The connection closes when its last user leaves."""
        with _changing:
            self.users.discard(user)
            if not self.users:
                self.connection.close()

    @cached_property
    def _name(self) -> str:
        return board_name(self.connection.port)


_changing = threading.Lock()
_open: dict[tuple[int, str], Loop] = {}  # by process too, since a fork inherits no threads


def join(transport: Transport, user: object, guest: bool) -> Loop:
    """The loop at the end of `transport`, on the connection that this program already has to it, if it has one."""
    with _changing:
        key = os.getpid(), canonical_name(transport.port)
        if key in _open and _open[key].connection.failed:
            _open.pop(key).connection.close()
        known = _open.get(key)
        loop = known or Loop(Connection(transport, guest))
        if not guest:
            _open[key] = loop
        loop.users.add(user)
    try:
        if known:
            loop.connection.greet()  # the board may have been flashed meanwhile
        with loop.loading:
            loop.read_bank()
    except BaseException:
        loop.leave(user)
        raise
    return loop
