"""Keeping a board's queue of segments fed while it plays a waveform."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from coanda.contract.errors import CheckError
from coanda.contract.progress import Postponed, Progress
from coanda.contract.registers import SEGMENT_LENGTH_BITS, SEGMENTS, PeriodCommand, Register, State
from coanda.signals.capture import Capture
from coanda.signals.capture_files import check_capture_path, write_capture
from coanda.signals.periodic.played import Played, Superseded
from coanda.signals.waveform import Waveform

from ..link.connection import Connection
from ..loop import Loop
from ..status import origin_of
from ..stream import SampleStream
from .exciter import ArmedLoop

_FEED_S = 0.01


class Playback:
    """Call `begin`, or read all of `recorded`; and then call `finish`. An interruption ends each of them early."""

    def __init__(self, armed: ArmedLoop, waveform: Waveform, progress: Progress, signals: Postponed) -> None:
        self._armed, self._waveform, self._progress, self._signals = armed, waveform, progress, signals
        self._connection, self._rate_hz = armed.loop.connection, armed.loop.rate_hz
        self._unsent = waveform.segments()
        self._ends = deque([0], maxlen=SEGMENTS + 1)  # the sample at which each of the latest segments ends
        self._first_sample = self.samples_done = 0
        self._send(SEGMENTS)

    def begin(self) -> int:
        """Returns the number of the waveform's first sample."""
        self._connection.set({Register.PLAY: self._waveform.first_code})
        self._first_sample = self._armed.check(self._connection.wait(2))[Register.EVENT_SAMPLE]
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
        registers = self._armed.check()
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
        self._armed.enqueue(words := list(islice(self._unsent, most)))
        for word in words:
            self._ends.append(self._ends[-1] + word % (1 << SEGMENT_LENGTH_BITS) + 1)


def play_once(loop: Loop, waveform: Waveform, capture: Path | None, progress: Progress) -> Played:
    if capture is not None:
        check_capture_path(capture, waveform.samples + 1)
    with Postponed() as signals, ArmedLoop(loop, "the waveform", may_hold=True) as armed:
        freeze(loop.connection)  # the queue may hold a learnt period's plain demand
        playing, lost = Playback(armed, waveform, progress, signals), None
        if capture is None:
            playing.begin()
        else:
            origin = replace(origin_of(loop), reference=waveform.first_code * loop.lsb)
            with loop.stream() as stream:
                lost = write_capture(capture, playing.recorded(stream), origin, columns=stream.columns).lost
        playing.finish()
    done = playing.samples_done
    return Played(
        done / loop.rate_hz, origin_of(loop).reference, done < waveform.samples, lost, loop.description.unit, capture
    )


def freeze(connection: Connection) -> None:
    """End any period, and leave the reference where it is."""
    if connection.registers()[Register.STATE] & State.PLAYING:
        connection.set({Register.PERIOD_COMMAND: PeriodCommand.FREEZE})
