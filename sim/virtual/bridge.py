"""An FTDI USB bridge with no flow control, and a host that sometimes does not empty it."""

from coanda.contract.errors import InputError

BUFFER_BYTES = {"ft2232h": 4096, "ft231x": 512}  # towards the host: the iCEBreaker's, and the ULX3S's
USUAL_LATENCY_MS = 16.0  # as the chips wake. Only on Linux can the host set 1 ms.
STALL_EVERY_S = 1.0
_TRANSFER_BYTES = 510  # that fill one of the driver's reads


class Bridge:
    """It passes bytes on once they fill a transfer, or once its latency timer runs out. Either restarts the timer.

    Each second of the board's time begins with a stall. Bytes that arrive at a full buffer are lost.
    """

    def __init__(self, name: str = "ft2232h", stall_ms: float = 0.0, latency_ms: float = USUAL_LATENCY_MS) -> None:
        if name.lower() not in BUFFER_BYTES:
            raise InputError(f"--bridge: there is no bridge {name!r}. Choose from: {', '.join(BUFFER_BYTES)}.")
        if not 0 <= stall_ms <= 500 * STALL_EVERY_S:
            raise InputError(f"--stall: must be from 0 to {500 * STALL_EVERY_S:g} ms.")
        if not 0 <= latency_ms <= 50:
            raise InputError("--latency: must be from 0 to 50 ms.")
        self._capacity, self._stall_s, self._latency_s = BUFFER_BYTES[name.lower()], stall_ms / 1e3, latency_ms / 1e3
        self._waiting, self._held, self._timer_s = b"", b"", 0.0

    def carry(self, sent: bytes, now_s: float) -> bytes:
        """What the host gets, now that the board has `sent` these bytes."""
        if now_s % STALL_EVERY_S < self._stall_s:
            self._held = (self._held + sent)[: self._capacity]
            return b""
        waiting, self._held = self._waiting + self._held + sent, b""
        timed_out = now_s >= self._timer_s + self._latency_s - 1e-9
        passed = len(waiting) if timed_out else len(waiting) - len(waiting) % _TRANSFER_BYTES
        if timed_out or passed:
            self._timer_s = now_s
        self._waiting = waiting[passed:]
        return waiting[:passed]
