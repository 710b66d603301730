"""The self-test's experiments, with a wire from the DAC to the ADC. Their records are in volts at the Pmods' pins."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from coanda.contract.converters import ADCS, DACS
from coanda.contract.errors import InputError
from coanda.contract.formats import CODES, SWEEP_BITS
from coanda.contract.progress import Progress
from coanda.contract.registers import STOPPING_FAULTS, Fault, Register
from coanda.host.board import Board
from coanda.host.excitation.exciter import Excitation
from coanda.host.excitation.experiments import Experiments
from coanda.host.stops import Stopped
from coanda.signals.capture import Capture, joined
from coanda.signals.loopback import LoopbackRecords
from coanda.signals.tones import Samples

LOWEST_RATE_HZ = 10.0
_LEAST_SWING_V = 0.015  # at the pin, either way: under 20 of the ADC's codes say little of its gain
_CLEARANCE = 0.05  # of the limits' range. At 0 V, the ADC could not show an offset.
_FIRST_SHARE = 0.1  # of the limits, until the wire has been seen
_SINE_PERIOD = 673.3  # samples. Each period meets other codes, and at 50 kHz the sine is clear of mains hum.
_STEPS, _MOST_STEPS, _AFTER_STEP = 10, 40, 24
_SINE_PEAK = 1 - 1 / CODES  # of the board's table. The shortfall matters to the DAC's lowest bits.


def record_loopback(
    board: Board, progress: Progress, shows_wire: Callable[[LoopbackRecords], bool] = bool
) -> LoopbackRecords:
    """The records of a drive to a tenth of the limits, or to the whole of them if those first records `shows_wire`.

    A stop by a person raises Stopped. One by a fault is a finding.
    """
    loopback = _Loopback(board, progress)
    board.loop.require_stopped("The self-test")
    earlier = board.connection.registers()[Register.FAULTS]
    try:
        with loopback:
            loopback.run(shows_wire)
    except Stopped as stop:
        # A fault that was flagged before the test does not show whether it came again, unless no one else stopped it.
        flagged = Fault(board.connection.registers()[Register.FAULTS]) & STOPPING_FAULTS
        loopback.records.faults = flagged & ~earlier or (Fault(0) if stop.by_command else flagged)
        if not loopback.records.faults:
            raise
    return loopback.records


class _Loopback(Experiments):
    def __init__(self, board: Board, progress: Progress) -> None:
        super().__init__(board, progress)
        hardware, self._tare_v = self._hardware, board.tare_v - board.loop.description.adc_low_volts
        self._dac_scale = DACS[hardware.dac].span_volts / hardware.dac_span_volts
        self._plan(*self.limits_v)
        if hardware.sample_rate_hz < LOWEST_RATE_HZ or self.records.sine_amplitude_v < _LEAST_SWING_V:
            raise InputError(
                f"The self-test needs {LOWEST_RATE_HZ:g} samples a second, and limits that let the DAC swing by "
                f"{1e3 * _LEAST_SWING_V:g} mV. Flash a rig file that has both for the test, such as an example."
            )

    def _plan(self, low: float, high: float) -> None:
        """The excitations between these limits, and empty records for them."""
        hardware = self._hardware
        low, high = low + _CLEARANCE * (high - low), high - _CLEARANCE * (high - low)
        low, high = sorted((low, high), key=abs) if self.carrier_hz else (low, high)
        centre, swing = (0.0, abs(high)) if self.carrier_hz else ((low + high) / 2, (high - low) / 2)
        self._length = round(min(max(0.4 * hardware.sample_rate_hz, 240), 40_000))
        each = hardware.drives_per_sample if self.carrier_hz else 1
        step = round((1 << SWEEP_BITS) / each / min(_SINE_PERIOD, self._length / 6.3))
        if self.carrier_hz:  # every drive is a sine, so the slow one is the carrier itself, slowed down
            self._sine = Excitation(self._level(high), table=False, step=step, sweep=True)
            self._steady = Excitation(self._level(high), table=False)
            slow = replace(self._sine, step=round((1 << SWEEP_BITS) / each / _SINE_PERIOD))
        else:
            self._steady = slow = Excitation(self._level(centre), table=False)
            self._sine = replace(self._steady, amplitude=round(swing / hardware.dac_lsb_volts), step=step)
        self._step = [replace(slow, level=self._level(level)) for level in (high, low)]

        lsb, zero = hardware.dac_lsb_volts * self._dac_scale, DACS[hardware.dac].span_volts / 2 * hardware.centred
        self.records = LoopbackRecords(
            hardware=hardware,
            carrier_hz=self.carrier_hz,
            zero_v=zero,
            sine_centre_v=zero + (0 if self.carrier_hz else self._sine.level * lsb),
            sine_amplitude_v=abs(self._sine.amplitude or self._sine.level) * lsb * _SINE_PEAK,
            sine_turns=step * each / (1 << SWEEP_BITS),
            step_v=(self._step[0].level * lsb, self._step[1].level * lsb),
        )

    def run(self, shows_wire: Callable[[LoopbackRecords], bool]) -> None:
        self._connection.set({Register.LOOPBACK: 1})  # a DAC that starts at 0 V puts the ADC in its lower rail's band
        with self._loop.stream() as stream:
            samples = max(round(self._hardware.sample_rate_hz), 32)
            rest = self._at_pin(self._read(stream, samples, "Reading the ADC at rest"))

        # Limits that leave out 0 V allow nothing smaller than the nearer one.
        nearest = min(max(self.limits_v[0], 0.0), self.limits_v[1])
        self._plan(*(nearest + _FIRST_SHARE * (limit - nearest) for limit in self.limits_v))
        self._drive(rest, "Looking for the wire")
        if shows_wire(self.records):
            self._plan(*self.limits_v)
            self._drive(rest, "Driving a slow sine", "Stepping")
        stage = "Driving the carrier" if self.carrier_hz else "Holding a level"
        steady = self._play(self._steady, _AFTER_STEP + self._length, stage, [])
        self.records.steady = self._at_pin(steady)[_AFTER_STEP:]

    def _drive(self, rest: Samples, *stages: str) -> None:
        records, rate = self.records, self._hardware.sample_rate_hz
        records.rest = rest
        settling, parts = math.ceil(self._ramp_s * rate) + _AFTER_STEP, list[Capture]()
        try:
            self._play(self._sine, settling + self._length, stages[0], parts)
        finally:
            if parts:
                sine = joined(parts)
                records.ramp, records.sine = np.split(self._at_pin(sine), [settling])
                records.sine_control = sine.control_v[settling:]

        for tries in range(_MOST_STEPS):
            if len(records.steps) < _STEPS:
                self._progress(stages[-1], len(records.steps) / _STEPS)
                self._try_a_step(tries)

    def _try_a_step(self, tries: int) -> None:
        """Each try waits for longer, to meet another phase of the slow carrier, and of a fast board's losses."""
        self._exciter.send(self._step[0])
        with self._loop.stream() as stream:
            self._connection.wait(_AFTER_STEP + tries * max(8, self._hardware.sample_rate_hz / 1000))
            self._send_step(stream, self._step[0], self._step[1], before=1)
            capture = self._read(stream, _AFTER_STEP)
        if abs(capture.control_v[1] - capture.control_v[0]) > 0:  # so neither was lost
            self.records.steps.append(self._at_pin(capture))

    def _play(self, excitation: Excitation, samples: int, stage: str, parts: list[Capture]) -> Capture:
        """Its samples. Clipping is no error, and `parts` keeps even the piece in which a fault stopped the board."""

        def look(part: Capture, done: float) -> None:
            parts.append(part)
            self._exciter.check()
            self._progress(stage, done)

        with self._loop.stream() as stream:
            stream.align(self._exciter.send(excitation))
            return stream.acquire(samples, look)

    def _at_pin(self, capture: Capture) -> Samples:
        hardware = self._hardware
        volts = capture.measured / self._board.units_per_volt + self._tare_v
        return volts * ADCS[hardware.adc].span_volts / hardware.adc_span_volts
