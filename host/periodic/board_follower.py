"""A period on a board."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from coanda.contract.errors import CheckError, CoandaError
from coanda.contract.formats import CODES
from coanda.contract.interruptions import Postponed
from coanda.contract.progress import no_progress
from coanda.contract.registers import (
    SEGMENT_FRACTION,
    Feature,
    PeriodCommand,
    Register,
    State,
    TriggerState,
    flag_names,
)
from coanda.contract.second_channel import SecondChannel

from ..capture.stream import Capture, SampleStream
from ..excitation.armed_loop import ArmedLoop
from ..excitation.playback import Playing
from ..excitation.waveform import Waveform
from ..link.connection import Connection, Registers
from ..stops import Stopped
from .follower import PIECE_S, Follower, LoopScale, PeriodSamples
from .options import PlayOptions
from .period import Floats, Period

_OWN_PACE_S, _HURRIED_S = 0.1, 0.5  # a glide to rest that takes longer goes on at the whole range in this time


def trigger_state(connection: Connection, registers: Registers) -> TriggerState:
    if not registers[Register.STATE] & State.TRIGGERED:
        return TriggerState(0)
    return TriggerState(connection.registers(Register.TRIGGER)[Register.TRIGGER])


def freeze(connection: Connection) -> None:
    """End any period, and leave the reference where it is."""
    if connection.registers()[Register.STATE] & State.PLAYING:
        connection.set({Register.PERIOD_COMMAND: PeriodCommand.FREEZE})


def glide_to_rest(connection: Connection, rate_hz: float) -> None:
    """End any period, and return once the reference is at its rest."""

    def arrives_within(seconds: float) -> bool:
        now = connection.wait_until(lambda now: not now[Register.STATE] & State.PLAYING, seconds * rate_hz + 2)
        return not now[Register.STATE] & State.PLAYING

    connection.set({Register.PERIOD_COMMAND: PeriodCommand.END})
    if not arrives_within(_OWN_PACE_S):
        connection.set({Register.SLEW: _slew_counts(CODES / (_HURRIED_S * rate_hz))})
        arrives_within(2 * _HURRIED_S)


def _slew_counts(lsb_a_sample: float) -> int:
    return min(math.ceil(lsb_a_sample * (1 << SEGMENT_FRACTION)), (1 << Register.SLEW.value.bits) - 1)


class BoardFollower(Follower):
    def __init__(
        self,
        connection: Connection,
        loop: ArmedLoop,
        stream: SampleStream,
        signals: Postponed,
        scale: LoopScale,
        options: PlayOptions,
        meter: SecondChannel | None,
    ) -> None:
        super().__init__(scale, options, meter)
        self._connection, self._loop, self._stream, self._signals = connection, loop, stream, signals
        self.has_second_channel = Feature.SECOND_CHANNEL in connection.features

    @property
    def interrupted(self) -> bool:
        return self._signals.interrupted

    def come_to_rest(self) -> float:
        if self._loop.check()[Register.STATE] & State.PLAYING:
            glide_to_rest(self._connection, self.scale.rate_hz)
        return self._loop.check()[Register.REFERENCE] * self.scale.reference_lsb

    def put_back(self, level: float) -> None:
        signals, self._signals = self._signals, Postponed()  # this glide must outlast the interruption
        with suppress(CoandaError):
            try:
                self._loop.start_afresh()
                self.glide_to(level)
            except Stopped:  # nothing follows the reference now, and the next start must not find the probe's
                self._connection.set({Register.REFERENCE: round(level / self.scale.reference_lsb)})
        self._signals = signals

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
        if self.period.correction.any():  # so that a load of another controller can change to the plain demand
            self._enqueue(self.period.plain)
        self._connection.set({Register.PERIOD_COMMAND: PeriodCommand.RELEASE})
        self._check()
        self._connection.correcting = False

    def _enqueue(self, period: Period) -> None:
        self._loop.enqueue((~self._entries(period)).view("<u4").tolist())

    def _send(self, slew: float, restart: bool) -> None:
        if restart:
            self._loop.start_afresh()  # a table must begin at the head of the queue
        self._enqueue(self.period)
        self._connection.set(
            {
                Register.PERIOD_STEP: self.timeline.step_count,
                Register.SLEW: _slew_counts(slew / self.scale.reference_lsb),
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
