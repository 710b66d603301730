"""Keeping a board's queue of segments fed while it plays a waveform."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from coanda.contract.errors import CheckError
from coanda.contract.interruptions import Postponed
from coanda.contract.progress import Progress
from coanda.contract.registers import SEGMENT_LENGTH_BITS, SEGMENTS, Register, State

from ..capture.stream import Capture, SampleStream
from ..link.connection import Connection
from .armed_loop import ArmedLoop
from .waveform import Waveform

_FEED_S = 0.01


class Superseded(CheckError):
    """Someone set a new reference, which must stand."""


@dataclass(frozen=True)
class Played:
    seconds: float  # that it played for
    reference: float  # where it has stayed
    interrupted: bool
    lost: int | None  # of the capture's samples, if there is one


class Playing:
    """Call `begin`, or read all of `recorded`; and then call `finish`. An interruption ends each of them early."""

    def __init__(
        self,
        connection: Connection,
        loop: ArmedLoop,
        waveform: Waveform,
        rate_hz: float,
        progress: Progress,
        signals: Postponed,
    ) -> None:
        self._progress, self._signals = progress, signals
        self._connection, self._loop, self._waveform, self._rate_hz = connection, loop, waveform, rate_hz
        self._unsent = waveform.segments()
        self._ends = deque([0], maxlen=SEGMENTS + 1)  # the sample at which each of the latest segments ends
        self._first_sample = self.samples_done = 0
        self._send(SEGMENTS)

    def begin(self) -> int:
        """Returns the number of the waveform's first sample."""
        self._connection.set({Register.PLAY: self._waveform.first_code})
        self._first_sample = self._loop.check(self._connection.wait(2))[Register.EVENT_SAMPLE]
        return self._first_sample

    def recorded(self, stream: SampleStream) -> Iterator[Capture]:
        stream.align(self.begin())
        samples = self._waveform.samples + 1
        yield from stream.pieces(samples, _FEED_S, lambda *_: self._feed(), lambda: self._signals.interrupted)

    def finish(self) -> None:
        while self._feed() and not self._signals.interrupted:
            pass

    def _feed(self) -> bool:
        """Returns whether there is more to play."""
        self._progress("Playing", self.samples_done / self._waveform.samples)
        if self.samples_done == self._waveform.samples:
            return False
        registers = self._loop.check()
        queued = registers[Register.QUEUED]
        self.samples_done = self._ends[-1 - queued]
        if registers[Register.STATE] & State.PLAYING:
            self._send(SEGMENTS - queued)
            self._connection.clock.wait(_FEED_S)  # others need the link too
        elif self.samples_done < self._waveform.samples:
            when = f"{self.samples_done / self._rate_hz:.6g} s of {self._waveform.samples / self._rate_hz:.6g} s"
            if registers[Register.EVENT_SAMPLE] != self._first_sample:
                raise Superseded(f"The waveform was ended by a new reference, after {when}.")
            raise CheckError(
                f"The waveform had an underrun after {when}: the board used up its {SEGMENTS} segments before the host "
                "sent more. The reference has stayed where it was. Use fewer points a second, or a less busy host."
            )
        return self.samples_done < self._waveform.samples

    def _send(self, most: int) -> None:
        self._loop.enqueue(words := list(islice(self._unsent, most)))
        for word in words:
            self._ends.append(self._ends[-1] + word % (1 << SEGMENT_LENGTH_BITS) + 1)
