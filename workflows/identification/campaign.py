"""The experiments of an identification, in order. Each is planned from those before it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from coanda.contract.errors import InputError
from coanda.contract.progress import Progress
from coanda.design.identification import dynamics
from coanda.design.identification.run import RunConditions
from coanda.design.identification.static import CurveFit
from coanda.design.rig.schema import Rig
from coanda.host import Board, Capture, Experiments
from coanda.host.loader import check_hardware
from coanda.signals.capture import NamedColumns
from coanda.signals.tones import Tone

from ..measurement.drive_range import DriveRange
from ..measurement.plan import OpenLoopSweep, Plan, boost_at, noise_s
from . import analysis
from .store import Store

_DYING_AWAY = 6  # settling times, before the noise is recorded


def conditions_for(board: Board, rig: Rig, flow_lpm: float | None) -> RunConditions:
    check_hardware(rig.hardware, board.hardware)
    if abs(board.loop.description.adc_low_volts - rig.adc_low_volts) > board.hardware.adc_lsb_volts:
        raise InputError("sensor.range_volts: is not the board's. Run `coanda load` with this rig first.")
    low, high = (
        max(rig.actuator.limits_volts[0], board.limits_v[0]),
        min(rig.actuator.limits_volts[1], board.limits_v[1]),
    )
    if low >= high:
        raise InputError(
            "actuator.limits_volts: have nothing in common with the board's. Run `coanda load` with this rig first."
        )
    hardware = board.hardware
    return RunConditions(
        hardware.sample_rate_hz,
        hardware.drive_rate_hz,
        round(board.carrier_hz, 4),
        round(low, 5),
        round(high, 5),
        flow_lpm,
    )


class Campaign:
    """It runs with the table out, and takes F off in the analysis, so the board's parameters are never touched."""

    def __init__(
        self, board: Board, experiments: Experiments, store: Store, drive_range: DriveRange, progress: Progress
    ) -> None:
        self._experiments, self._store, self._progress = experiments, store, progress
        self._board, self._plan = board, Plan(board, experiments, drive_range)
        self._units_per_volt, self._tare_volts = board.units_per_volt, board.tare_v

    def run(self) -> None:
        plan, conditions = self._plan, self._store.conditions
        low, high = plan.limits_v = conditions.low_v, conditions.high_v
        self._stored("noise", self._noise)
        plan.settle_s = self._settling()
        self._stored("ramp-up", lambda: self._record(plan.ramp(low, high, plan.ramp_s)))
        self._stored("ramp-down", lambda: self._record(plan.ramp(high, low, plan.ramp_s)))
        static = analysis.static_of(self._store)
        plan.limits_v = static.curve.low, static.curve.high
        if conditions.carrier_hz:
            self._stored("carrier", self._sweep)
        self._stepped_sines(static)
        plan.rest()

    def _stored(self, name: str, measure: Callable[[], NamedColumns]) -> NamedColumns:
        """The record of this name, which is measured and stored first if the store lacks it."""
        if not self._store.has(name):
            origin = self._board.origin()
            self._store.put(name, measure(), origin)
        return self._store.get(name)

    def _record(self, capture: Capture) -> NamedColumns:
        sensor_v = self._tare_volts + capture.measured / self._units_per_volt
        return {"time_s": capture.time_s, "control_v": capture.control_v, "sensor_v": sensor_v}

    def _noise(self) -> NamedColumns:
        self._plan.rest(_DYING_AWAY * self._plan.settle_s)
        return self._record(self._experiments.noise(noise_s(self._board)))

    def _settling(self) -> float:
        """The settling time, from steps of growing length, until one is long enough to show the plant at rest."""
        for attempt in range(4):
            seconds = self._plan.step_s * 3**attempt
            step = self._stored(f"step-{attempt}", partial(self._step, seconds))
            if settle_s := dynamics.settling_s(step["time_s"], step["sensor_v"], analysis.unforced_volts(self._store)):
                return settle_s
        raise InputError(
            f"The rig had not settled {seconds:g} s after a step. It may be unstable, or drift, or be far slower than "
            "its sample rate. Lower sample_rate_hz, or record it yourself and use `coanda fit`."
        )

    def _step(self, seconds: float) -> NamedColumns:
        return self._record(self._plan.step(seconds)())

    def _sweep(self) -> NamedColumns:
        carrier_hz, capture = self._plan.carrier_sweep()
        return self._record(capture) | {"carrier_hz": carrier_hz}

    def _stepped_sines(self, static: CurveFit) -> None:
        """The plain stepped sine, and then every third of its first tones again, enlarged by 1/psi."""
        sine, carrier_hz = self._plan.sines(static.curve), self._store.conditions.carrier_hz

        def record(frequency_hz: float, boost: float) -> NamedColumns:
            tone, capture = sine(frequency_hz, boost)
            rows = np.ones(len(capture.time_s))
            return self._record(capture) | {"tone_hz": tone.frequency_hz * rows, "boost": boost * rows}

        def stored_tone(frequency_hz: float) -> Tone:
            stored = self._stored(f"tone-{len(sweep.tones):03}", partial(record, frequency_hz, 1.0))
            return analysis.tone_of(stored, static, sweep.rate_hz)

        sweep = OpenLoopSweep(self._board, stored_tone, self._progress)
        sweep.run()
        if carrier_hz:
            carrier, again_hz = analysis.carrier_of(self._store, static), sweep.first_hz[::3]
            for number, frequency_hz in enumerate(again_hz):
                self._progress("Stepped sine again, to check the carrier's effect", number / len(again_hz))
                if boost := boost_at(carrier, carrier_hz, frequency_hz):
                    self._stored(f"compensated-{number:03}", partial(record, frequency_hz, boost))
