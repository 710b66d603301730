"""Open-loop experiments. The board makes the excitation, so each capture is aligned to it to the sample."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from coanda.contract.errors import CheckError, InputError, UnavailableError
from coanda.contract.formats import SWEEP_BITS
from coanda.contract.progress import Progress, no_progress
from coanda.contract.registers import RAMP_FRACTION, SWEEP_FRACTION, Command, Register
from coanda.signals.capture import Capture, NamedColumns, joined
from coanda.signals.headroom import GROWTH, GrowingDrive, SineHeadroom
from coanda.signals.tones import MIN_SEGMENTS, Tone, estimate_tone, segment_samples, tone_step

from ..board import Board
from ..stream import SampleStream
from .exciter import MAX_SAMPLES, Excitation, Exciter

WANTED_SNR_DB = 10.0
_LEAST_AMPLITUDE = 100
_LEVEL_LEAD_S = 14e-6  # five registers, at 32 clocks each on the slower board
_TRANSITION_TRIES, _TRANSITION_NEAR = 5, 0.03  # a share of the way, which may be left to small steps
_STRAY_SAMPLES = 2  # past a bound, which may be noise


def require_carrier(carrier_hz: float) -> None:
    if not carrier_hz:
        raise InputError("The board drives with no carrier, so there is none to sweep. Load a rig that has one.")


class Experiments:
    """Use it in a `with` block, on a stopped board; leaving the block stops the drive.

    Levels are in volts, within the board's limits. With `table` they are controls, and without it
    amplitudes. Between experiments the level is held, so that the rig is not disturbed afresh.

    With `transition_s`, it moves from one experiment's level to the next over that long, so as not to ring the rig. An
    output beyond `max_output`, either way and in the sensor's unit, raises CheckError.

    A stop from any source ends the block: the call that is running raises CheckError, and so does each later
    one. If no call did, leaving the block does, unless the block's own thread sent the stop.
    """

    def __init__(self, board: Board, progress: Progress = no_progress) -> None:
        self._board, self._progress = board, progress
        self._loop, self._connection, self._hardware = board.loop, board.connection, board.hardware
        self.limits_v, self.carrier_hz = board.limits_v, board.carrier_hz
        self.transition_s, self.max_output = 0.0, math.inf
        self._latest_level, self._is_a_try = 0, False
        self._block: Exciter | None = None
        self._kept: list[NamedColumns] = []

    def __enter__(self) -> Self:
        block = Exciter(self._connection)
        self._loop.require_stopped("An experiment")
        self._loop.check_nothing_was_lost()
        self._connection.command(Command.ACKNOWLEDGE_RESTART)
        self._block = block
        try:
            block.begin()
        except BaseException as error:
            self.__exit__(type(error), error)
            raise
        return self

    def __exit__(self, kind: object, error: object, *_: object) -> None:
        block, self._block = self._block, None
        try:
            if block and error is None:
                with suppress(UnavailableError):
                    block.check_last()
        finally:
            self._connection.exciting = False
            if not isinstance(error, UnavailableError):  # then the board's watchdog stops it
                with suppress(UnavailableError):
                    self._board.stop()

    def recorded_so_far(self) -> NamedColumns:
        """What the latest noise, step, ramp or sweep recorded before any stop, by column. It may be empty."""
        return {name: np.concatenate([part[name] for part in self._kept]) for name in (self._kept or [{}])[0]}

    @contextmanager
    def trying(self) -> Iterator[None]:
        """An experiment in this block only prepares another, so it shows no progress, and no part of it is kept."""
        self._is_a_try = True
        try:
            yield
        finally:
            self._is_a_try = False

    def noise(self, seconds: float) -> Capture:
        """The sensor with no drive."""
        if self._block is None:
            self._board.stop()
            return self._board.capture(self._samples(seconds) / self._hardware.sample_rate_hz)
        self._begin_another()
        samples = self._samples(seconds)
        self._block.rest()
        with self._loop.stream() as stream:
            return self._read(stream, samples, "Recording the noise")

    def move(self, level_v: float, seconds: float, *, table: bool = False) -> Capture:
        """Go to a level, and record `seconds` there."""
        self._begin_another()
        self._transition(self._level(level_v), table)
        with self._streaming(Excitation(self._level(level_v), table)) as stream:
            return self._read(stream, self._samples(seconds))

    def step(self, first_v: float, second_v: float, seconds: float, *, table: bool = False) -> Capture:
        """Hold `first_v` for `seconds`, and record as long again from a step to `second_v`."""
        self._begin_another()
        second = Excitation(self._level(second_v), table)
        self._hold(first_v, seconds, table)
        with self._unclipped() as stream:
            self._send_step(stream, Excitation(self._level(first_v), table), second)
            self._latest_level = second.level
            return self._read(stream, self._samples(seconds), "Stepping")

    def ramp(
        self, first_v: float, last_v: float, seconds: float, *, settle_s: float = 0.0, table: bool = False
    ) -> Capture:
        self._begin_another()
        samples, first = self._samples(seconds), self._level(first_v)
        slope = round((self._level(last_v) - first) / samples * (1 << RAMP_FRACTION))
        if not Register.SLOPE.holds(slope):
            raise InputError("seconds: the ramp is too steep for the board. Give it longer.")
        self._hold(first_v, settle_s, table)
        with self._streaming(Excitation(first, table, slope=slope, samples=samples)) as stream:
            capture = self._read(stream, samples, f"Ramping the amplitude {'up' if slope > 0 else 'down'}")
        if not self.transition_s:  # the drive has begun to fall, and catching it is no transition
            self._send(Excitation(self._level(last_v), table))
        return capture

    def carrier_sweep(
        self, amplitude_v: float, first_hz: float, last_hz: float, seconds: float, *, settle_s: float = 0.0
    ) -> tuple[NDArray[np.float64], Capture]:
        """The carrier's frequency at each sample, and the capture."""
        self._begin_another()
        rate, samples = self._hardware.drive_rate_hz, self._samples(seconds)
        require_carrier(self.carrier_hz)
        first, last = tone_step(first_hz, rate), tone_step(last_hz, rate)
        slope = round((last - first) / samples * (1 << SWEEP_FRACTION))
        if not Register.SLOPE.holds(slope) or (first != last and abs(slope) < 2):
            raise InputError("seconds: the board cannot sweep at that speed. Change the time, or the range.")

        def carrier_hz(part: Capture) -> NDArray[np.float64]:
            numbers = np.rint(part.time_s * self._hardware.sample_rate_hz).astype(np.int64)
            return (first + (slope * numbers >> SWEEP_FRACTION)) * rate / (1 << SWEEP_BITS)

        steady = Excitation(self._level(amplitude_v), table=False, step=first, sweep=True)
        self._transition(steady.level, table=False)
        with self._streaming(steady) as stream:
            self._read(stream, self._samples(settle_s + self._ramp_s))
        with self._streaming(replace(steady, slope=slope, samples=samples)) as stream:
            capture = self._read(stream, samples, "Sweeping the carrier", carrier_hz=carrier_hz)
        return carrier_hz(capture), capture

    def tone(
        self,
        frequency_hz: float,
        level_v: float,
        amplitude_v: float,
        *,
        settle_s: float = 0.02,
        least_s: float = 0.04,
        most_s: float = 0.5,
        table: bool = True,
        curve: Callable[[NDArray[np.float64]], NDArray[np.float64]] = lambda control: control,
        headroom: SineHeadroom | None = None,
    ) -> tuple[Tone, Capture]:
        """One step of a stepped sine. It dwells until the signal-to-noise ratio passes 10 dB, or for `most_s`.

        With the table out, `curve` turns amplitudes into the controls that the response is taken from.
        If a resonance clips the sensor, the amplitude is reduced. With `headroom`, the sine begins small, and grows no
        further than that allows. The capture is of the last dwell alone.
        """
        self._begin_another()
        rate = self._hardware.sample_rate_hz
        step = tone_step(frequency_hz, rate)
        frequency_hz = step * rate / (1 << SWEEP_BITS)
        amplitude = self._level(level_v + abs(amplitude_v)) - self._level(level_v)
        self._level(level_v - abs(amplitude_v))
        segment = segment_samples(frequency_hz, rate)
        least = max(MIN_SEGMENTS * segment, self._samples(least_s))
        if not self._exciter.driving():
            self._hold(level_v, 0.0, table)
        sine = Excitation(self._level(level_v), table, step=step)
        self._transition(sine.level, table)
        if headroom:
            wanted, amplitude = amplitude, self._grown(sine, amplitude, headroom, settle_s)
            # A smaller sine needs longer for the same accuracy.
            least = max(least, min(round(least * (wanted / max(amplitude, 1)) ** 2), self._samples(most_s / 2)))
        while True:
            with self._streaming(replace(sine, amplitude=amplitude)) as stream:
                self._read(stream, self._samples(settle_s))
                stream.clipped = 0
                capture = self._read(stream, least)
                while True:
                    tone = estimate_tone(curve(capture.control_v), capture.measured, frequency_hz, rate)
                    more = min(len(capture.time_s), self._samples(most_s) - len(capture.time_s))
                    if tone.snr_db >= WANTED_SNR_DB or more < segment:
                        break
                    capture = joined([capture, self._read(stream, more)])
                if headroom:  # for the next tone's first try
                    plain = estimate_tone(capture.control_v, capture.measured, frequency_hz, rate)
                    headroom.allowed_v(frequency_hz, abs(plain.response), float(np.nanmean(capture.measured)))
                if not stream.clipped or amplitude < _LEAST_AMPLITUDE:
                    return tone, capture
                amplitude, stream.clipped = amplitude // 3, 0

    @property
    def _exciter(self) -> Exciter:
        if self._block is None:
            raise InputError(
                "Experiments run inside a `with Experiments(board)` block, which stops the drive at its end."
            )
        return self._block

    @property
    def _ramp_s(self) -> float:
        return self._loop.description.ramp_s

    def _begin_another(self) -> None:
        if self._block:
            self._block.check()
        self._kept = []

    def _send(self, excitation: Excitation) -> int:
        self._latest_level = excitation.level
        return self._exciter.send(excitation)

    def _hold(self, level_v: float, seconds: float, table: bool) -> None:
        """Go to a level, and wait out the board's starting ramp and `seconds` more."""
        excitation = Excitation(self._level(level_v), table)
        samples = self._samples(seconds if self.transition_s else seconds + self._ramp_s)
        self._transition(excitation.level, table)
        self._send(excitation)
        self._connection.wait(samples, self._exciter.check)

    def _transition(self, level: int, table: bool) -> None:
        """Move to a level along a quarter of a sine, timed by the board. Steps that the host timed would ring a mode.

        If the host is late to stop the sine, that has turned back, and another covers what is left.
        """
        if not self.transition_s:
            return
        samples, near = self._samples(self.transition_s), 0.0
        for tries_left in reversed(range(_TRANSITION_TRIES)):
            if not self._exciter.driving():
                self._exciter.rest()
                self._send(Excitation(self._level(min(max(self.limits_v[0], 0.0), self.limits_v[1])), table))
                self._connection.wait(self._samples(self._ramp_s), self._exciter.check)
            first = self._latest_level
            if not (distance := level - first):
                return
            near = near or _TRANSITION_NEAR * abs(distance) + 1
            step = round(math.copysign((1 << SWEEP_BITS) / 4 / samples, distance)) % (1 << SWEEP_BITS)
            self._send(Excitation(first, table))  # or the new amplitude would meet a tone's phase for a sample
            sine = Excitation(first, table, amplitude=abs(distance), step=step, samples=2 * samples)
            with self._streaming(sine) as stream:
                self._read(stream, samples)
                reached = self._exciter.freeze()
            if reached is not None:
                reached = level if abs(level - reached) <= near or not tries_left else reached
                self._exciter.hand_over(reached)
                self._send(Excitation(reached, table))
                if reached == level:
                    return
        raise UnavailableError("This computer stalls too often to time an experiment. Close other programs.")

    def _grown(self, sine: Excitation, wanted: int, headroom: SineHeadroom, settle_s: float) -> int:
        """The largest amplitude up to `wanted` that `headroom` allows, as shown by smaller ones."""
        rate, lsb = self._hardware.sample_rate_hz, self._hardware.dac_lsb_volts
        frequency_hz = sine.step * rate / (1 << SWEEP_BITS)
        drive = GrowingDrive(max(headroom.first_v(frequency_hz) / lsb, 1), wanted)
        while drive.size < wanted:
            with self._streaming(replace(sine, amplitude=round(drive.size))) as stream:
                self._read(stream, self._samples(settle_s / 2))
                seen = self._read(stream, max(self._samples(settle_s / 2), 2 * segment_samples(frequency_hz, rate)))
            gain = abs(estimate_tone(seen.control_v, seen.measured, frequency_hz, rate).response)
            allowed = min(headroom.allowed_v(frequency_hz, gain, float(np.nanmean(seen.measured))) / lsb, wanted)
            if not allowed > (GROWTH + 1) * drive.size:  # another try would gain little
                return max(round(drive.grow(allowed)), 1)
            drive.grow(allowed / GROWTH)  # the end of a large try would ring the rig
        return wanted

    def _send_step(self, stream: SampleStream, first: Excitation, second: Excitation, before: int = 0) -> None:
        """Step, and align the stream to it.

        The board takes the level just ahead of the command, so a scout finds where.
        """
        lead = math.ceil(_LEVEL_LEAD_S * self._hardware.sample_rate_hz)
        with self._loop.stream() as scout:
            self._connection.wait(lead + before)
            origin = self._exciter.send(second)
            scout.align(origin, lead)
            levels = scout.read(lead).control_v / self._hardware.dac_lsb_volts
        stream.align(origin - int(np.sum(abs(levels - second.level) < abs(levels - first.level))), before)

    @contextmanager
    def _streaming(self, excitation: Excitation) -> Iterator[SampleStream]:
        with self._unclipped() as stream:
            stream.align(self._send(excitation))
            yield stream

    @contextmanager
    def _unclipped(self) -> Iterator[SampleStream]:
        with self._loop.stream() as stream:
            yield stream
        if stream.clipped > _STRAY_SAMPLES:
            raise InputError(
                "The sensor clipped during the experiment: the output left its range. Narrow the limits, or lower the "
                "amplifier's gain. If it clips with no drive, offset or attenuate the sensor."
            )

    def _read(
        self, stream: SampleStream, samples: int, stage: str = "", **more: Callable[[Capture], NDArray[np.float64]]
    ) -> Capture:
        """The next `samples`. A named stage shows its progress, and is kept as it arrives, with `more` columns."""

        def look(part: Capture, done: float) -> None:
            self._exciter.check()
            if stage and not self._is_a_try:
                self._kept.append(part | {name: column(part) for name, column in more.items()})
                self._progress(stage, done)
            if (np.abs(part.measured) > self.max_output).sum() > _STRAY_SAMPLES:
                raise CheckError(
                    f"The output reached {np.nanmax(np.abs(part.measured)):.4g} {self._board.unit}, past --max-output, "
                    "so the experiment was ended. The rig may have been disturbed, or be far from linear."
                )

        return stream.acquire(samples, look)

    def _samples(self, seconds: float) -> int:
        longest = MAX_SAMPLES / self._hardware.sample_rate_hz
        if not 0 <= seconds <= longest:
            raise InputError(
                f"seconds: an experiment lasts from 0 to {longest:.0f} s at this sample rate, not {seconds:g}."
            )
        return max(round(seconds * self._hardware.sample_rate_hz), 1)

    def _level(self, volts: float) -> int:
        (low, high), lsb = self.limits_v, self._hardware.dac_lsb_volts
        if not low - lsb <= volts <= high + lsb:
            raise InputError(
                f"The excitation reaches {volts:.4g} V, outside the board's limits of {low:.4g} to {high:.4g} V. "
                "Reduce it."
            )
        return min(max(round(volts / lsb), math.ceil(low / lsb)), math.floor(high / lsb))
