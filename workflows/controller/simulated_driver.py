"""A period on a simulated loop. The board's player is modelled, and the controller runs on the chosen engine."""

import math
from collections.abc import Iterator

import numpy as np

from coanda.contract.errors import InputError
from coanda.contract.registers import ENTRY_SHIFT, PERIOD_ENTRIES
from coanda.design.lti.system import Array
from coanda.host import Capture
from coanda.signals.capture import TwoChannelCapture
from coanda.signals.periodic.driver import PIECE_S, LoopScale, PeriodDriver, PeriodSamples
from coanda.signals.periodic.options import PlayRequest
from coanda.signals.periodic.period import GRACE, slew_limited
from coanda.sim.loop import Engine, Loop, MeteredTrace, play

MAX_SAMPLES = 40_000_000
_LEAST_PIECE = 200
_FASTEST_TRIGGER = 4  # times the demand's frequency. A board takes a much faster one for a bounce.


class SimulatedDriver(PeriodDriver):
    """Edges come at `trigger_hz`, or else at the demand's own frequency."""

    def __init__(
        self, loop: Loop, engine: Engine, request: PlayRequest, trigger_hz: float | None, block_s: float
    ) -> None:
        rig, options, frequency_hz = loop.rig, request.options, request.period(0).frequency_hz
        request.check_for(rig.sample_rate_hz)
        if request.samples(frequency_hz, rig.sample_rate_hz) > MAX_SAMPLES:
            raise InputError(f"--seconds: a simulation plays for {MAX_SAMPLES / rig.sample_rate_hz:g} s at most.")
        (low_v, high_v), sensor = rig.actuator.limits_volts, rig.sensor
        steps = rig.hardware.adc_lsb_volts * sensor.units_per_volt, rig.hardware.dac_lsb_volts
        ranges = rig.sensor_range, (low_v, high_v)
        scale = LoopScale(rig.sample_rate_hz, sensor.unit, *ranges, *steps, rig.actuator.carrier_hz, block_s)
        super().__init__(scale, options, rig.second_channel if rig.any_meter else None)
        self._loop, self._engine, self._edges_hz = loop, engine, trigger_hz or frequency_hz
        self._fast = bool(self.edge) and self._edges_hz * (1 - GRACE) > frequency_hz
        self._reference = self._slew = 0.0
        self._piece = max(math.ceil(PIECE_S * rig.sample_rate_hz), _LEAST_PIECE)
        if self._edges_hz > _FASTEST_TRIGGER * frequency_hz:
            raise InputError(
                f"--trigger-hz: is far too fast for the demand. Keep it to {_FASTEST_TRIGGER * frequency_hz:g} Hz."
            )
        if options.delay * self._edges_hz >= 1:
            raise InputError(f"--delay: must end before the next edge, which comes after {1 / self._edges_hz:g} s.")

    def come_to_rest(self) -> float:
        while self._slew and self._reference != self.period.rest:
            self._run(slew_limited(np.full(self._piece, self.period.rest), self._reference, self._slew), 0)
        self._slew = 0.0
        return self._reference

    def play_once(self, places: Array, values: Array) -> Iterator[Capture]:
        for first in range(0, samples := math.ceil(places[-1]) + 1, self._piece):
            yield self._run(np.interp(np.arange(first, min(first + self._piece, samples)), places, values), first)

    def pieces(self) -> Iterator[PeriodSamples]:
        table = self._entries(self.period) * (self.scale.reference_lsb * (1 << ENTRY_SHIFT))
        while True:
            first = self.timeline.samples
            edges = (first - self.delay_samples + np.arange(self._piece)) * self._edges_hz // self.scale.rate_hz
            phase = self.timeline.advance(np.maximum(edges, 0) % 2)
            entry = np.minimum(phase * PERIOD_ENTRIES, PERIOD_ENTRIES - 2).astype(int) + (phase >= 1 + GRACE)
            # A board learns of an edge too late for that sample's own reference.
            targets = np.where(phase == 0, np.append(self._reference, table[entry[:-1]]), table[entry])
            yield self._placed(self._run(slew_limited(targets, self._reference, self._slew), first), phase)

    def trigger_flags(self) -> list[str]:
        return ["fast"] * self._fast

    def _send(self, slew: float, restart: bool) -> None:
        self._slew = slew

    def _run(self, references: Array, first: int) -> Capture:
        play(self._loop.follow(references.tolist()), self._engine)
        trace, self._reference = self._loop.take_trace(), float(references[-1])
        columns = (first + np.arange(len(references))) / self.scale.rate_hz, trace.measured, trace.control_v
        return (
            TwoChannelCapture(*columns, trace.second_channel) if isinstance(trace, MeteredTrace) else Capture(*columns)
        )
