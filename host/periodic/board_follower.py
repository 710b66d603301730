"""A period on a board."""

import math
from collections.abc import Iterator

import numpy as np

from coanda.contract.errors import CheckError
from coanda.contract.frames import MAX_WORDS
from coanda.contract.interruptions import Postponed
from coanda.contract.progress import no_progress
from coanda.contract.registers import (
    SEGMENT_FRACTION,
    SEGMENT_WINDOW,
    Feature,
    PeriodCommand,
    Register,
    State,
    TriggerState,
    flag_names,
)

from ..capture.stream import Capture, SampleStream
from ..excitation.armed_loop import ArmedLoop
from ..excitation.playback import Playing
from ..excitation.waveform import Waveform
from ..link.connection import Connection, Registers
from .follower import PIECE_S, Follower, LoopScale, PeriodSamples
from .options import PlayOptions
from .period import Floats

_RESTING_S = 0.1  # a slow period's glide to rest can take far longer, and is cut short


def trigger_state(connection: Connection, registers: Registers) -> TriggerState:
    if not registers[Register.STATE] & State.TRIGGERED:
        return TriggerState(0)
    return TriggerState(connection.registers(Register.TRIGGER)[Register.TRIGGER])


def freeze(connection: Connection) -> None:
    """End any period, and leave the reference where it is."""
    if connection.registers()[Register.STATE] & State.PLAYING:
        connection.set({Register.PERIOD_COMMAND: PeriodCommand.FREEZE})


def glide_to_rest(connection: Connection, rate_hz: float) -> None:
    connection.set({Register.PERIOD_COMMAND: PeriodCommand.END})
    connection.wait_until(lambda now: not now[Register.STATE] & State.PLAYING, _RESTING_S * rate_hz + 2)
    freeze(connection)


class BoardFollower(Follower):
    def __init__(
        self,
        connection: Connection,
        loop: ArmedLoop,
        stream: SampleStream,
        signals: Postponed,
        scale: LoopScale,
        options: PlayOptions,
    ) -> None:
        super().__init__(scale, options)
        self._connection, self._loop, self._stream, self._signals = connection, loop, stream, signals
        self.has_second_channel = Feature.SECOND_CHANNEL in connection.features

    @property
    def interrupted(self) -> bool:
        return self._signals.interrupted

    def come_to_rest(self) -> float:
        if self._loop.check()[Register.STATE] & State.PLAYING:
            glide_to_rest(self._connection, self.scale.rate_hz)
        return self._loop.check()[Register.REFERENCE] * self.scale.reference_lsb

    def play_once(self, places: Floats, values: Floats) -> Iterator[Capture]:
        waveform = Waveform(places, values / self.scale.reference_lsb, 1)
        playing = Playing(self._connection, self._loop, waveform, self.scale.rate_hz, no_progress, self._signals)
        yield from playing.recorded(self._stream)
        playing.finish()
        if self.interrupted:
            raise KeyboardInterrupt

    def pieces(self) -> Iterator[PeriodSamples]:
        for piece in self._unchecked_pieces():
            self._check()
            yield piece

    def trigger_flags(self) -> list[str]:
        return flag_names(trigger_state(self._connection, self._loop.check()))

    def release(self) -> None:
        self._connection.set({Register.PERIOD_COMMAND: PeriodCommand.RELEASE})
        self._check()

    def _send(self, slew: float, restart: bool) -> None:
        if restart:
            self._loop.start_afresh()  # a table must begin at the head of the queue
        words = (~self._entries()).view("<u4").tolist()
        for first in range(0, len(words), MAX_WORDS):
            self._connection.write(SEGMENT_WINDOW, words[first : first + MAX_WORDS])
        counts = math.ceil(slew / self.scale.reference_lsb * (1 << SEGMENT_FRACTION))
        self._connection.set(
            {
                Register.PERIOD_STEP: self.timeline.step_count,
                Register.SLEW: min(counts, (1 << Register.SLEW.value.bits) - 1),
                Register.DELAY: self.delay_samples,
                Register.EDGE: self.edge,
                Register.PERIOD_COMMAND: PeriodCommand.SWAP | (PeriodCommand.RESTART if restart else 0),
            }
        )
        now = self._check(self._connection.wait(2))
        if restart:
            self._stream.align(now[Register.EVENT_SAMPLE] - 1)  # the event is a step into the period
        else:
            changed_s = self._stream.time_of(now[Register.SAMPLE_COUNT])
            for piece in self._unchecked_pieces():  # a request for each would hardly catch up
                if piece.time_s[-1] >= changed_s:
                    break

    def _unchecked_pieces(self) -> Iterator[PeriodSamples]:
        for piece in self._stream.pieces(math.inf, PIECE_S, until=lambda: self.interrupted):
            parity = np.round(piece.control_v / self.scale.control_lsb_v) % 2
            yield self._placed(piece, self.timeline.advance(parity))

    def _check(self, registers: Registers | None = None) -> Registers:
        registers = self._loop.check(registers)
        if not registers[Register.STATE] & State.REPEATING:
            cause = "a hold" if registers[Register.STATE] & State.HOLDING else "a new reference"
            raise CheckError(f"The waveform was ended by {cause}.")
        return registers
