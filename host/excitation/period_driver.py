"""A period on a board."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from coanda.contract.errors import CheckError, CoandaError
from coanda.contract.formats import CODES
from coanda.contract.progress import Postponed, Progress, no_progress
from coanda.contract.registers import SEGMENT_FRACTION, PeriodCommand, Register, State, flag_names
from coanda.signals.capture import Capture
from coanda.signals.periodic.driver import PIECE_S, LoopScale, PeriodDriver, PeriodSamples
from coanda.signals.periodic.options import PlayOptions, PlayRequest
from coanda.signals.periodic.period import Floats, Period
from coanda.signals.periodic.played import Played
from coanda.signals.periodic.reach import check_range
from coanda.signals.periodic.tracking import follow
from coanda.signals.waveform import Waveform

from ..link.connection import Registers
from ..loop import Loop
from ..status import origin_of, trigger_state
from ..stops import Stopped
from ..stream import SampleStream
from .exciter import ArmedLoop
from .playback import Playback

_OWN_PACE_S, _HURRIED_S = 0.1, 0.5  # a move to rest that takes longer goes on at the whole range in this time


def move_to_rest(loop: Loop) -> None:
    """End any period, and return once the reference is at its rest."""
    connection, rate_hz = loop.connection, loop.rate_hz

    def arrives_within(seconds: float) -> bool:
        now = connection.wait_until(lambda now: not now[Register.STATE] & State.PLAYING, seconds * rate_hz + 2)
        return not now[Register.STATE] & State.PLAYING

    connection.set({Register.PERIOD_COMMAND: PeriodCommand.END})
    if not arrives_within(_OWN_PACE_S):
        connection.set({Register.SLEW: _slew_counts(CODES / (_HURRIED_S * rate_hz))})
        arrives_within(2 * _HURRIED_S)


def _slew_counts(lsb_a_sample: float) -> int:
    return min(math.ceil(lsb_a_sample * (1 << SEGMENT_FRACTION)), (1 << Register.SLEW.value.bits) - 1)


class BoardDriver(PeriodDriver):
    conditions = "Measured on the board. From a virtual board, all of it is simulated."

    def __init__(self, armed: ArmedLoop, stream: SampleStream, signals: Postponed, options: PlayOptions) -> None:
        super().__init__(_scale_of(armed.loop), options, armed.loop.description.second)
        self._connection, self._armed, self._stream, self._signals = armed.loop.connection, armed, stream, signals
        self.has_second_channel = "second_channel" in stream.columns

    @property
    def interrupted(self) -> bool:
        return self._signals.interrupted

    def come_to_rest(self) -> float:
        if self._armed.check()[Register.STATE] & State.PLAYING:
            move_to_rest(self._armed.loop)
        return self._armed.check()[Register.REFERENCE] * self.scale.reference_lsb

    def put_back(self, level: float) -> None:
        signals, self._signals = self._signals, Postponed()  # this move must outlast the interruption
        with suppress(CoandaError):
            try:
                self._armed.start_afresh()
                self.move_to(level)
            except Stopped:  # nothing follows the reference now, and the next start must not find the probe's
                self._connection.set({Register.REFERENCE: round(level / self.scale.reference_lsb)})
        self._signals = signals

    def play_once(self, places: Floats, values: Floats) -> Iterator[Capture]:
        waveform = Waveform(places, values / self.scale.reference_lsb, 1)
        playing = Playback(self._armed, waveform, no_progress, self._signals)
        yield from playing.recorded(self._stream)
        playing.finish()
        if self.interrupted:
            raise KeyboardInterrupt

    def pieces(self) -> Iterator[PeriodSamples]:
        for piece in self._unchecked_pieces():
            self._check()
            yield piece

    def trigger_flags(self) -> list[str]:
        return flag_names(trigger_state(self._connection, self._armed.check()))

    def release(self) -> None:
        if self.period.correction.any():  # so that a load of another controller can change to the plain demand
            self._enqueue(self.period.plain)
        self._connection.set({Register.PERIOD_COMMAND: PeriodCommand.RELEASE})
        self._check()
        self._armed.loop.correcting = False

    def _enqueue(self, period: Period) -> None:
        self._armed.enqueue((~self._entries(period)).view("<u4").tolist())

    def _send(self, slew: float, restart: bool) -> None:
        if restart:
            self._armed.start_afresh()  # a table must begin at the head of the queue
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
        registers = self._armed.check(registers)
        if not registers[Register.STATE] & State.REPEATING:
            cause = "a hold" if registers[Register.STATE] & State.HOLDING else "a new reference"
            raise CheckError(f"The waveform was ended by {cause}.")
        return registers


@contextmanager
def driver_for(loop: Loop, request: PlayRequest, signals: Postponed) -> Iterator[BoardDriver]:
    """Arm the loop for `request`, once that has passed every check that needs no drive. `signals` can end it early."""
    loop.require_hosts_reference()
    request.check_for(loop.rate_hz)
    registers = loop.connection.registers()
    state = State(registers[Register.STATE])
    # A loop that is free is first asked for its reach, so that the amplitude which is advised fits that too.
    if state & (State.RUNNING | State.HOLDING | State.PLAYING) != State.RUNNING:
        period = request.period(registers[Register.REFERENCE] * loop.lsb)
        check_range(loop.reference_range, loop.description.unit, period)
    if State.HOLDING in state:
        loop.require_running("a repeating waveform")
    with signals, ArmedLoop(loop, "the waveform", may_hold=True) as armed, loop.stream() as stream:
        with loop.loading:
            loop.correcting = bool(request.options.learn or request.period(0).correction.any())
        yield BoardDriver(armed, stream, signals, request.options)


def _scale_of(loop: Loop) -> LoopScale:
    loaded, block_s = loop.description, (1 << loop.connection.registers()[Register.BLOCK_BITS]) / loop.rate_hz
    ranges = loop.reference_range, (loaded.low_volts, loaded.high_volts)
    steps = loaded.hardware.adc_lsb_volts * loaded.units_per_volt, loaded.hardware.dac_lsb_volts
    return LoopScale(loop.rate_hz, loaded.unit, *ranges, *steps, loaded.carrier_hz, block_s)


def play_period(loop: Loop, request: PlayRequest, progress: Progress) -> Played:
    with driver_for(loop, request, Postponed()) as driver:
        return follow(driver, request, origin_of(loop), progress)
