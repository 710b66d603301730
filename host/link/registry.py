"""One connection to each port in a process, shared by every Board on it. So a notebook's cell can run twice."""

import os
import threading
import weakref
from functools import cached_property

from coanda.contract import bank, notes
from coanda.contract.errors import InputError, UnavailableError
from coanda.contract.parameters import Parameters
from coanda.contract.registers import DESCRIPTION_WINDOW, Register

from .connection import Connection
from .ports import board_name, canonical_name


class Shared:
    """A connection, and what is known of the bank at its other end."""

    def __init__(self, connection: Connection) -> None:
        self.connection, self.loading = connection, threading.Lock()
        self.users: weakref.WeakSet[object] = weakref.WeakSet()  # a Board that was dropped unclosed does not count

    def read_bank(self) -> None:
        words = self.connection.read(DESCRIPTION_WINDOW, bank.BANK_WORDS - bank.DESCRIPTION)
        self.parameters_id = bank.format_id(words[-1])
        if bank.Extras.among(words):
            words += self.connection.read(DESCRIPTION_WINDOW + len(words), bank.DESCRIBED_WORDS - bank.BANK_WORDS)
        self.description = bank.unpack_description(words)

    def note_load(self, parameters: Parameters) -> None:
        self.description, self.parameters_id = bank.describe(parameters), bank.parameters_id(parameters)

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

    @cached_property
    def _name(self) -> str:
        return board_name(self.connection.port)

    def leave(self, user: object) -> None:
        with _changing:
            self.users.discard(user)
            if not self.users:
                self.connection.close()


_changing = threading.Lock()
_open: dict[tuple[int, str], Shared] = {}  # by process too, since a fork inherits no threads


def join(port: str, user: object, guest: bool) -> Shared:
    with _changing:
        key = os.getpid(), canonical_name(port)
        shared = _open.get(key)
        if shared and shared.connection.failed:
            _open.pop(key).connection.close()
            shared = None
        known = shared is not None
        shared = shared or Shared(Connection(port, guest))
        if not guest:
            _open[key] = shared
        shared.users.add(user)
    try:
        if known:
            shared.connection.greet()  # it may have been flashed meanwhile
        with shared.loading:
            shared.read_bank()
    except BaseException:
        shared.leave(user)
        raise
    return shared
