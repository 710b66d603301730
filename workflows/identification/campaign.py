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

from ..measurement.open_loop import OpenLoopSweep, SineDrive, boost_at
from . import analysis
from .drive_range import DriveRange
from .store import Store

# For a rig as fast as the paper's.
NOISE_S, STEP_S, RAMP_S, SWEEP_S = 1.0, 0.15, 1.5, 4.0
_SWEEP_RANGE = (1300 / 2750, 4800 / 2750)  # the paper's, as shares of its carrier
_DYING_AWAY = 6  # settling times, before the noise is recorded


def sweep_range_hz(carrier_hz: float, drive_rate_hz: float) -> tuple[float, float]:
    return _SWEEP_RANGE[0] * carrier_hz, min(_SWEEP_RANGE[1] * carrier_hz, 0.499 * drive_rate_hz)


def working_level_v(low_v: float, high_v: float) -> float:
    """The level halfway to the limit on the side that has more room."""
    near, far = sorted((low_v, high_v), key=abs)
    return (far + (near if near * far > 0 else 0)) / 2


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
        self._experiments, self._store, self._drive_range, self._progress = experiments, store, drive_range, progress
        self._board, self._conditions = board, store.conditions
        self._scale = dynamics.time_scale(self._conditions.sample_rate_hz)
        self._units_per_volt, self._tare_volts = board.units_per_volt, board.tare_v

    def run(self) -> None:
        experiments, store, conditions = self._experiments, self._store, self._conditions
        low, high = conditions.low_v, conditions.high_v
        self._stored("noise", self._noise)
        settle_s = self._settling()
        ramp_s = max(RAMP_S * self._scale, 15 * settle_s)
        self._stored("ramp-up", lambda: self._record(experiments.ramp(low, high, ramp_s, settle_s=settle_s)))
        self._stored("ramp-down", lambda: self._record(experiments.ramp(high, low, ramp_s, settle_s=settle_s)))
        static = analysis.static_of(store)
        if conditions.carrier_hz:
            self._stored(
                "carrier", partial(self._sweep, working_level_v(static.curve.low, static.curve.high), settle_s)
            )
        self._stepped_sines(static, settle_s)
        experiments.move(self._drive_range.rest_v, 0.0)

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
        self._experiments.move(self._drive_range.rest_v, _DYING_AWAY * self._drive_range.settle_s)
        return self._record(self._experiments.noise(NOISE_S * self._scale))

    def _settling(self) -> float:
        """The settling time, from steps of growing length, until one is long enough to show the plant at rest."""
        conditions = self._conditions
        level = working_level_v(conditions.low_v, conditions.high_v)
        for attempt in range(4):
            seconds = STEP_S * self._scale * 3**attempt
            step = self._stored(f"step-{attempt}", partial(self._step, level, seconds))
            if settle_s := dynamics.settling_s(step["time_s"], step["sensor_v"], analysis.unforced_volts(self._store)):
                return settle_s
        raise InputError(
            f"The rig had not settled {seconds:g} s after a step. It may be unstable, or drift, or be far slower than "
            "its sample rate. Lower sample_rate_hz, or record it yourself and use `coanda fit`."
        )

    def _step(self, wanted_v: float, seconds: float) -> NamedColumns:
        level_v = self._drive_range.step_level_v(self._experiments, wanted_v)
        return self._record(self._experiments.step(self._drive_range.rest_v, level_v, seconds))

    def _sweep(self, amplitude_v: float, settle_s: float) -> NamedColumns:
        band = sweep_range_hz(self._conditions.carrier_hz, self._conditions.drive_rate_hz)
        seconds = max(SWEEP_S * self._scale, 30 * settle_s)
        amplitude_v = self._drive_range.sweep_level_v(self._experiments, amplitude_v, band, seconds)
        carrier_hz, capture = self._experiments.carrier_sweep(amplitude_v, *band, seconds, settle_s=settle_s)
        return self._record(capture) | {"carrier_hz": carrier_hz}

    def _stepped_sines(self, static: CurveFit, settle_s: float) -> None:
        """The plain one, and then every third of its first tones again, enlarged by 1/psi."""
        curve, room, carrier_hz = static.curve, self._drive_range.sine_headroom(settle_s), self._conditions.carrier_hz
        drive = SineDrive(self._experiments, (curve.low, curve.high), room, settle_s, self._scale, False, curve)

        def record(frequency_hz: float, boost: float) -> NamedColumns:
            tone, capture = drive.tone(frequency_hz, boost)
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
