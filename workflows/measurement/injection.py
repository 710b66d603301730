"""Adding a sine to a running loop, ahead of its limiter, and watching that the loop bears it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from coanda.contract.bank import Extras
from coanda.contract.errors import CheckError, Cure, InputError
from coanda.contract.formats import CODES, SWEEP_BITS
from coanda.contract.registers import Register
from coanda.host.board import Board
from coanda.host.excitation.exciter import MAX_SAMPLES, ArmedLoop, Excitation
from coanda.host.stream import SampleStream
from coanda.signals.capture import Capture
from coanda.signals.headroom import GrowingDrive
from coanda.signals.tones import MIN_SEGMENTS, Tone, estimate_tone, fit_sine, segment_samples, tone_step

_NOISE_PEAKS = 4.0  # times the RMS
_OF_THE_HEADROOM, _OF_THE_LIMITS = 0.4, 0.15  # the most that the sine may move the control
_OF_THE_REFERENCE, _OF_THE_NOISE, _OF_THE_SENSOR = 0.15, 1.5, 0.004  # it may move the output by the largest of these
_SETTLING_SHARE = 0.25
_AT_A_LIMIT_SHARE = 0.02  # of the samples: less is the noise's rare peak
_RETREATS = 2
_BLOCKS = 8  # of a dwell, which show whether it drifts
_CLEAR_DRIFT = 4.0  # times its noise
_LEAST_DRIFT = 0.005  # as a share of the sensitivity, from one half of a dwell to the other
_DRIFTS_TO_COME = 10  # a tone that has not settled may yet move by this many times its drift


class _TooLarge(Exception):
    """The output has left the band that the sine was meant to keep it in."""


def _drift(tone: Tone, blocks: list[Tone]) -> float:
    """The share by which the sensitivity clearly moves from the first half of a dwell's blocks to the second, or 0.

    It is read from the controller's response, which neither the rig's noise nor its own tones can move.
    """
    values, half = np.array([block.inverse_controller for block in blocks]), len(blocks) // 2
    change = abs(values[:half].mean() - values[-half:].mean())
    # Second differences leave a smooth drift out of the noise. White noise has a sixth of their power.
    noise = np.sqrt(np.mean(np.abs(np.diff(values, 2)) ** 2) / 6 * 2 / half)
    share = change / (abs(tone.inverse_controller) or 1.0) * abs(1 - tone.sensitivity)
    return float(share) if change > _CLEAR_DRIFT * noise and share > _LEAST_DRIFT else 0.0


class Injection:
    """Use it in a `with` block, on a running loop, which runs on afterwards.

    On entering, it watches the loop for `quiet_s`. That sets `most_control_v` and `most_output_v`, which are the
    amplitudes by which a sine may move each. A loop that saturates or oscillates raises CheckError.
    """

    def __init__(self, board: Board, quiet_s: float, max_output: float = math.inf) -> None:
        self._board, self._quiet_s, self._max_output = board, quiet_s, max_output
        self._armed = ArmedLoop(board.loop, "the measurement")
        self.rate_hz, self.least_amplitude_v = board.sample_rate_hz, 2 * board.hardware.dac_lsb_volts

    def __enter__(self) -> Self:
        self._armed.__enter__()
        try:
            self._watch_the_quiet_loop()
        except BaseException as error:
            self.__exit__(type(error), error)
            raise
        return self

    def __exit__(self, *ending: object) -> None:
        self._armed.__exit__(*ending)

    def tone(
        self, frequency_hz: float, amplitude_v: float, samples: int, look: Callable[[], object], patience: int = 0
    ) -> Tone:
        """The tone in `samples`, after a quarter as many for settling. At a resonance the sine is made smaller.

        A slow pole nearby makes the tone drift. It is then read again for twice as long, up to `patience` samples.
        """
        step, lsb = tone_step(frequency_hz, self.rate_hz), self._board.hardware.dac_lsb_volts
        samples = min(samples, MAX_SAMPLES // 2)
        drive = GrowingDrive(amplitude_v, self.most_control_v)
        for _ in range(_RETREATS + 1):
            amplitude = max(round(drive.size / lsb), 1)
            with self._board.loop.stream() as stream:
                stream.align(self._armed.send(Excitation(0, table=True, amplitude=amplitude, step=step)))
                try:
                    self._read(stream, round(_SETTLING_SHARE * samples) + 1, look)
                    return self._settled(stream, step / (1 << SWEEP_BITS), amplitude * lsb, samples, patience, look)
                except _TooLarge:
                    drive.retreat()
                    self._armed.send(Excitation(0, table=True))
                    self._board.connection.wait(samples, self._armed.check)
        raise CheckError(
            f"The loop oscillates, or was disturbed, at the tone of {frequency_hz:.4g} Hz: its output strayed even "
            "with a much smaller sine. The sine has ended, and the loop runs on. Load a gentler controller, or stop it."
        )

    def own_tone_v(self, frequency_hz: float) -> float:
        """The control's amplitude at this frequency with no sine added."""
        return abs(fit_sine(self.quiet.control_v, frequency_hz / self.rate_hz)[1])

    def _settled(
        self, stream: SampleStream, turns: float, sine_v: float, samples: int, patience: int, look: Callable[[], object]
    ) -> Tone:
        while True:
            capture = self._read(stream, samples, look)
            sine = sine_v * np.sin(2 * np.pi * turns * np.rint(capture.time_s * self.rate_hz))
            output_v = capture.measured / self._board.units_per_volt
            count = int(np.clip(samples // segment_samples(turns * self.rate_hz, self.rate_hz), MIN_SEGMENTS, _BLOCKS))
            ends = np.linspace(0, samples, count + 1).astype(int)
            tone, *blocks = (
                estimate_tone(capture.control_v[part], output_v[part], turns * self.rate_hz, self.rate_hz, sine[part])
                for part in (slice(None), *map(slice, ends[:-1], ends[1:]))
            )
            if not (drift := _drift(tone, blocks)):
                return tone
            if (samples := 2 * samples) > min(patience, MAX_SAMPLES // 2):
                unknown = min(_DRIFTS_TO_COME * drift, 1.0)
                return replace(
                    tone,
                    sensitivity_uncertainty=tone.sensitivity_uncertainty + unknown * abs(tone.sensitivity),
                    inverse_controller_uncertainty=tone.inverse_controller_uncertainty
                    + unknown * abs(tone.inverse_controller),
                )

    def _watch_the_quiet_loop(self) -> None:
        board = self._board
        board.wait_until_tracking(2 * self._quiet_s)  # one that has no integrator never tracks, and need not
        self._before = self._conditions()
        quiet = self.quiet = board.capture(self._quiet_s)
        if self._conditions() != self._before:
            raise self._changed()
        (low, high), (lowest, highest) = board.limits_v, board.reference_range
        control, noise_v = float(np.nanmean(quiet.control_v)), float(np.nanstd(quiet.control_v))
        control_headroom = min(control - low, high - control) - min(
            _NOISE_PEAKS * noise_v, 1.3 * np.nanmax(np.abs(quiet.control_v - control))
        )
        self.most_control_v = min(_OF_THE_HEADROOM * control_headroom, _OF_THE_LIMITS * (high - low))
        if not self.most_control_v > 4 * self.least_amplitude_v:
            swings = noise_v > 0.2 * (high - low)
            raise (CheckError if swings else InputError)(
                f"The control is at {control:.3g} V and moves by {noise_v:.2g} V RMS, so it saturates, or has no room "
                f"for a sine, between its limits of {low:.3g} and {high:.3g} V. "
                + (
                    "The loop oscillates: load a gentler controller, or stop it."
                    if swings
                    else "Set a reference that needs a control nearer to the middle."
                )
            )
        self._level, noise = float(np.nanmean(quiet.measured)), float(np.nanstd(quiet.measured))
        most = max(_OF_THE_REFERENCE * abs(self._level), _OF_THE_NOISE * noise, _OF_THE_SENSOR * (highest - lowest))
        most = min(most, _OF_THE_HEADROOM * min(self._level - lowest, highest - self._level))
        if (headroom := self._max_output - abs(self._level) - _NOISE_PEAKS * noise) <= 0:
            raise InputError(
                f"--max-output: the output is at {self._level:.3g} {board.unit}, with {noise:.2g} {board.unit} RMS of "
                "noise, which leaves no room for a sine. Raise it, or set a smaller reference."
            )
        most = min(most, _OF_THE_HEADROOM * headroom)
        self.most_output_v = most / abs(board.units_per_volt)
        self._band = 2 * most + 2 * _NOISE_PEAKS * noise + 32 * (highest - lowest) / CODES

    def _conditions(self) -> tuple[int, str]:
        reference, loop = self._armed.check()[Register.REFERENCE], self._board.loop
        # An analogue reference always has some noise. A real move of it takes the output out of its band.
        return 0 if Extras.ANALOGUE_REFERENCE in loop.description.extras else reference, loop.parameters_id

    @staticmethod
    def _changed() -> CheckError:
        return CheckError("The measurement was ended, because the reference or the controller was changed.")

    def _read(self, stream: SampleStream, samples: int, look: Callable[[], object]) -> Capture:
        (low, high), at_a_limit, seen = self._board.limits_v, 0, 0

        def check(part: Capture, _: float) -> None:
            nonlocal at_a_limit, seen
            look()
            if self._conditions() != self._before:
                raise self._changed()
            at_a_limit += int((np.minimum(part.control_v - low, high - part.control_v) < self.least_amplitude_v).sum())
            seen += len(part.time_s) - part.lost
            if at_a_limit > _AT_A_LIMIT_SHARE * max(seen, 500):
                raise CheckError(
                    "The control saturated during the measurement, so the loop oscillates, or was disturbed. The sine "
                    "has ended, and the loop runs on.",
                    Cure.CHECK_FLAGS,
                )
            strayed = np.abs(part.measured - self._level) > self._band
            if (strayed | (np.abs(part.measured) > self._max_output)).any():
                raise _TooLarge

        return stream.acquire(samples, check)
