"""Open-loop experiments. The board makes the excitation, so each capture is aligned to it to the sample."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Self

import numpy as np
from numpy.typing import NDArray

from coanda.contract.errors import CheckError, InputError, UnavailableError
from coanda.contract.formats import SWEEP_BITS
from coanda.contract.progress import Progress, no_progress
from coanda.contract.registers import (
    RAMP_FRACTION,
    STOPPING_FAULTS,
    SWEEP_FRACTION,
    Command,
    Fault,
    Register,
    State,
    flag_names,
)

from .board import Board
from .streaming import Capture, SampleStream, joined, samples_between
from .tones import MIN_SEGMENTS, Tone, estimate_tone, segment_samples

WANTED_SNR_DB = 10.0
MAX_SAMPLES = (1 << Register.LENGTH.value.bits) - 1
_LEAST_AMPLITUDE = 100
_EXCITATION = (Register.LEVEL, Register.SLOPE, Register.AMPLITUDE, Register.STEP, Register.LENGTH, Register.COMMAND)


class Experiments:
    """Use it in a `with` block, on a stopped board; leaving the block stops the drive.

    Levels are in volts, within the board's limits. With `table` they are controls, and without it
    amplitudes. Between experiments the level is held, so that the rig is not disturbed afresh.
    """

    def __init__(self, board: Board, progress: Progress = no_progress) -> None:
        self._board, self._progress = board, progress
        self._connection, self._hardware = board._connection, board.hardware
        self.limits_v, self.carrier_hz = board.limits_v, board.carrier_hz

    def __enter__(self) -> Self:
        self._board._require_stopped("measure")
        self._board.clear_flags()
        self._connection.exciting = True
        self._first_sample = self._connection.registers()[Register.SAMPLE_COUNT]
        return self

    def __exit__(self, kind: object, error: object, *_: object) -> None:
        self._connection.exciting = False
        if not isinstance(error, UnavailableError):  # then the board's watchdog stops it
            with suppress(UnavailableError):
                self._board.stop()

    def elapsed_s(self) -> float:
        """Since the block was entered, by the board's clock."""
        now = self._connection.registers()[Register.SAMPLE_COUNT]
        return samples_between(self._first_sample, now) / self._hardware.sample_rate_hz

    def noise(self, seconds: float) -> Capture:
        """The sensor with no drive."""
        self._board.stop()
        with self._board._open_stream() as stream:
            return self._read(stream, self._samples(seconds), "Recording the noise")

    def step(self, first_v: float, second_v: float, seconds: float, *, table: bool = False) -> Capture:
        """Hold `first_v` for `seconds`, and record as long again from a step to `second_v`."""
        self._hold(first_v, seconds, table)
        with self._exciting(second_v, table) as stream:
            return self._read(stream, self._samples(seconds), "Stepping")

    def ramp(
        self, first_v: float, last_v: float, seconds: float, *, settle_s: float = 0.0, table: bool = False
    ) -> Capture:
        samples = self._samples(seconds)
        self._hold(first_v, settle_s, table)
        slope = round((self._level(last_v) - self._level(first_v)) / samples * (1 << RAMP_FRACTION))
        if not Register.SLOPE.holds(slope):
            raise InputError("seconds: the ramp is too steep for the board. Give it longer.")
        with self._exciting(first_v, table, slope=slope, samples=samples) as stream:
            capture = self._read(stream, samples, f"Ramping the amplitude {'up' if slope > 0 else 'down'}")
        self._hold(last_v, None, table)
        return capture

    def carrier_sweep(
        self, amplitude_v: float, first_hz: float, last_hz: float, seconds: float, *, settle_s: float = 0.0
    ) -> tuple[NDArray[np.float64], Capture]:
        """The carrier's frequency at each sample, and the capture."""
        rate, samples = self._hardware.drive_rate_hz, self._samples(seconds)
        if not self.carrier_hz:
            raise InputError("The board drives with no carrier, so there is none to sweep. Load a rig that has one.")
        first, last = self._step(first_hz, rate), self._step(last_hz, rate)
        slope = round((last - first) / samples * (1 << SWEEP_FRACTION))
        if not Register.SLOPE.holds(slope) or (first != last and abs(slope) < 2):
            raise InputError("seconds: the board cannot sweep at that speed. Change the time, or the range.")
        with self._exciting(amplitude_v, False, step=first, mode=Command.SWEEP) as stream:
            stream.read(self._samples(settle_s + self._ramp_s))
        with self._exciting(amplitude_v, False, slope=slope, step=first, samples=samples, mode=Command.SWEEP) as stream:
            capture = self._read(stream, samples, "Sweeping the carrier")
        return (first + (slope * np.arange(samples) >> SWEEP_FRACTION)) * rate / (1 << SWEEP_BITS), capture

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
    ) -> tuple[Tone, Capture]:
        """One step of a stepped sine. It dwells until the signal-to-noise ratio passes 10 dB, or for `most_s`.

        With the table out, `curve` turns amplitudes into the controls that the response is taken from.
        If a resonance clips the sensor, the amplitude is reduced. The capture is of the last dwell alone.
        """
        rate = self._hardware.sample_rate_hz
        step = self._step(frequency_hz, rate)
        frequency_hz = step * rate / (1 << SWEEP_BITS)
        amplitude = self._level(level_v + abs(amplitude_v)) - self._level(level_v)
        self._level(level_v - abs(amplitude_v))
        segment = segment_samples(frequency_hz, rate)
        least = max(MIN_SEGMENTS * segment, self._samples(least_s))
        if not self._driving:
            self._hold(level_v, 0.0, table)
        while True:
            with self._exciting(level_v, table, amplitude=amplitude, step=step) as stream:
                stream.read(self._samples(settle_s))
                stream.clipped = 0
                capture = stream.read(least)
                while True:
                    tone = estimate_tone(curve(capture.control_v), capture.measured, frequency_hz, rate)
                    more = min(len(capture.time_s), self._samples(most_s) - len(capture.time_s))
                    if tone.snr_db >= WANTED_SNR_DB or more < segment:
                        break
                    capture = joined([capture, stream.read(more)])
                if not stream.clipped or amplitude < _LEAST_AMPLITUDE:
                    return tone, capture
                amplitude, stream.clipped = amplitude // 3, 0

    @property
    def _driving(self) -> bool:
        return bool(self._connection.registers()[Register.STATE] & State.EXCITING)

    @property
    def _ramp_s(self) -> float:
        return self._board._description.ramp_s

    def _hold(self, level_v: float, seconds: float | None, table: bool) -> None:
        """Go to a level, and wait out the board's starting ramp and `seconds` more. None does not wait."""
        self._send(level_v, table)
        if seconds is not None:
            self._connection.wait_until(lambda _: False, self._samples(seconds + self._ramp_s))

    def _send(
        self,
        level_v: float,
        table: bool,
        slope: int = 0,
        amplitude: int = 0,
        step: int = 0,
        samples: int = MAX_SAMPLES,
        mode: int = 0,
    ) -> None:
        if not self._connection.exciting:
            raise InputError(
                "Experiments run inside a `with Experiments(board)` block, which stops the drive at its end."
            )
        command = Command.EXCITE | Command.OPEN_LOOP | mode | (0 if table else Command.BYPASS_TABLE)
        self._connection.set(
            dict(zip(_EXCITATION, (self._level(level_v), slope, amplitude, step, samples, command), strict=True))
        )

    @contextmanager
    def _exciting(self, level_v: float, table: bool, **excitation: int) -> Iterator[SampleStream]:
        with self._board._open_stream() as stream:
            self._send(level_v, table, **excitation)
            stream.align_to_event()
            yield stream
        registers = self._connection.registers()
        if faults := Fault(registers[Register.FAULTS]) & (STOPPING_FAULTS | Fault.HOST_LOST):
            raise CheckError(
                f"The board ended the experiment with the fault {', '.join(flag_names(faults))}. Mend that, and "
                "measure again."
            )
        if stream.clipped > 2:
            raise InputError(
                "The sensor clipped during the experiment. Narrow the limits, or offset or attenuate the sensor."
            )
        if "samples" not in excitation and not registers[Register.STATE] & State.EXCITING:
            raise CheckError("The experiment was stopped at the board.")

    def _read(self, stream: SampleStream, samples: int, stage: str) -> Capture:
        parts = []
        for done in range(0, samples, piece := math.ceil(samples / 50)):
            parts.append(stream.read(min(piece, samples - done)))
            self._progress(stage, min((done + piece) / samples, 1.0))
        return joined(parts)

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

    @staticmethod
    def _step(frequency_hz: float, rate_hz: float) -> int:
        lowest = rate_hz / (1 << SWEEP_BITS - 4)
        if not lowest <= frequency_hz < rate_hz / 2:
            raise InputError(
                f"The frequency {frequency_hz:g} Hz is out of range. Choose from {lowest:.2g} to below "
                f"{rate_hz / 2:g} Hz."
            )
        return round(frequency_hz / rate_hz * (1 << SWEEP_BITS))
