"""A USB bridge with no flow control, and a host that sometimes does not empty it."""

from coanda.contract.errors import InputError

BUFFER_BYTES = {"ft2232h": 4096, "ft231x": 512}  # towards the host: the iCEBreaker's, and the ULX3S's
STALL_EVERY_S = 1.0


class Bridge:
    """Each second of the board's time begins with a stall. Bytes that arrive at a full buffer are lost."""

    def __init__(self, name: str = "ft2232h", stall_ms: float = 0.0) -> None:
        if name.lower() not in BUFFER_BYTES:
            raise InputError(f"--bridge: there is no bridge {name!r}. Choose from: {', '.join(BUFFER_BYTES)}.")
        if not 0 <= stall_ms <= 500 * STALL_EVERY_S:
            raise InputError(f"--stall: must be from 0 to {500 * STALL_EVERY_S:g} ms.")
        self._capacity, self._stall_s, self._held = BUFFER_BYTES[name.lower()], stall_ms / 1e3, b""

    def carry(self, sent: bytes, now_s: float) -> bytes:
        """What the host gets, now that the board has `sent` these bytes."""
        if now_s % STALL_EVERY_S < self._stall_s:
            self._held = (self._held + sent)[: self._capacity]
            return b""
        held, self._held = self._held, b""
        return held + sent
