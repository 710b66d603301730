"""The plan of each open-loop experiment: its size, its length and its tones. `identify` runs them all."""

from collections.abc import Callable
from functools import partial

import numpy as np

from coanda.contract.progress import Progress
from coanda.design.identification import CarrierResponse
from coanda.design.identification.dynamics import first_tones_hz, highest_tone_hz, time_scale
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.design.lti.system import Array
from coanda.host import Board, Capture, Experiments
from coanda.signals.headroom import GROWTH
from coanda.signals.tones import Tone

from .drive_range import DriveRange
from .stepped_sine import SteppedSine

# For a rig as fast as the paper's.
NOISE_S, STEP_S, RAMP_S, SWEEP_S = 1.0, 0.15, 1.5, 4.0
_LEAST_DWELL_S, _MOST_DWELL_S = 0.04, 0.2
_DEPTH = 0.375  # a sine's amplitude, as a share of the range of levels: the paper's 0.3 V in 0.8 V
_SWEEP_RANGE = (1300 / 2750, 4800 / 2750)  # the paper's, as shares of its carrier
_LEAST_PSI = 0.25  # that a larger sine is made to make up for
_SURE_DB, _FLAT_DEG = 20.0, 25.0
_WIDEST_SPAN = 3000.0  # from the lowest tone to the highest
_MATTERS, _ROLLED_OFF = 0.05, 0.3  # shares of the largest gain


class Plan:
    """The experiments that fit in `drive_range`. A caller that learns more of the rig updates the two attributes."""

    def __init__(self, board: Board, experiments: Experiments, drive_range: DriveRange) -> None:
        self._board, self._experiments, self._range = board, experiments, drive_range
        self.limits_v, self.settle_s = drive_range.limits_v, drive_range.settle_s
        self._scale = time_scale(board.sample_rate_hz)

    @property
    def step_s(self) -> float:
        return STEP_S * self._scale

    @property
    def ramp_s(self) -> float:
        return max(RAMP_S * self._scale, 15 * self.settle_s)

    def rest(self, seconds: float = 0.0) -> None:
        self._experiments.move(self._range.rest_v, seconds, table=self._range.table)

    def step(self, seconds: float) -> Callable[[], Capture]:
        """A function that records one step from rest. A smaller step is tried first, to see how far it overshoots."""
        rest_v, step = self._range.rest_v, partial(self._experiments.step, table=self._range.table)
        small_v = rest_v + (self._level_v - rest_v) / GROWTH
        with self._experiments.trying():
            small = step(rest_v, small_v, self._range.settle_s)
        return partial(step, rest_v, self._range.scaled_down(self._level_v, small_v, small.measured), seconds)

    def ramp(self, first_v: float, last_v: float, seconds: float) -> Capture:
        return self._experiments.ramp(first_v, last_v, seconds, settle_s=self.settle_s, table=self._range.table)

    def carrier_sweep(self, seconds: float | None = None) -> tuple[Array, Capture]:
        """A short and weak sweep is tried first, since another carrier may move the rig far more."""
        board, seconds = self._board, seconds or max(SWEEP_S * self._scale, 30 * self.settle_s)
        low_hz, high_hz = (share * board.carrier_hz for share in _SWEEP_RANGE)
        band = low_hz, min(high_hz, 0.499 * board.hardware.drive_rate_hz)
        small_v = (self._range.rest_v + self._level_v) / 2
        with self._experiments.trying():
            _, small = self._experiments.carrier_sweep(small_v, *band, seconds / 8)
        level_v = self._range.scaled_down(self._level_v, small_v, small.measured)
        return self._experiments.carrier_sweep(level_v, *band, seconds, settle_s=self.settle_s)

    def sines(
        self, curve: Callable[[Array], Array] = np.asarray, most_s: float | None = None
    ) -> Callable[[float, float], tuple[Tone, Capture]]:
        """A function that measures one tone about the middle of the limits, from its frequency and its enlargement."""
        (low, high), longest_s = self.limits_v, most_s or _MOST_DWELL_S * self._scale
        tone = partial(
            self._experiments.tone,
            settle_s=self.settle_s,
            least_s=min(_LEAST_DWELL_S * self._scale, longest_s),
            most_s=longest_s,
            table=self._range.table,
            curve=curve,
            headroom=self._range.sine_headroom(self.settle_s),
        )
        return lambda hz, boost: tone(hz, (low + high) / 2, (high - low) * min(_DEPTH * boost, 0.5))

    @property
    def _level_v(self) -> float:
        """The level halfway to the limit on the side that has more room."""
        near, far = sorted(self.limits_v, key=abs)
        return (far + (near if near * far > 0 else 0)) / 2


def noise_s(board: Board) -> float:
    return NOISE_S * time_scale(board.sample_rate_hz)


def boost_at(sweep: CarrierResponse, carrier_hz: float, frequency_hz: float) -> float | None:
    """1/psi, or None where the sweep does not tell it, or psi is too small to make up for."""
    psi = float(sweep.psi(carrier_hz, frequency_hz))
    return 1 / psi if psi > _LEAST_PSI else None


def usual_tones_hz(board: Board) -> tuple[float, list[float]]:
    """The highest tone that the board can make, and the tones that a stepped sine begins with."""
    highest_hz = highest_tone_hz(board.sample_rate_hz, board.carrier_hz, board.hardware.drive_rate_hz)
    return highest_hz, first_tones_hz(board.sample_rate_hz, highest_hz).tolist()


class OpenLoopSweep(SteppedSine):
    """`source` gives the tone at a frequency, which must be one that it `allows`."""

    resolution = 0.0033

    def __init__(
        self,
        board: Board,
        source: Callable[[float], Tone],
        progress: Progress,
        allows: Callable[[float], object] = lambda _: True,
    ) -> None:
        highest_hz, first_hz = usual_tones_hz(board)
        super().__init__(board.sample_rate_hz, highest_hz, progress)
        self._source, self._allows, self.first_hz = source, allows, list(filter(allows, first_hz))

    def run(self) -> None:
        self.measure_all("Stepped sine", self.first_hz)
        while len(self.tones) > 1:
            self.fill_in(lambda: self.response, _matters, delay_is_fitted=True)
            if not self.measure_new("Widening the band", self._beyond_the_ends_hz()):
                return

    def measure(self, frequency_hz: float) -> None:
        self._add(self._source(frequency_hz))

    def _reaches(self, frequency_hz: float) -> bool:
        return super()._reaches(frequency_hz) and bool(self._allows(frequency_hz))

    def _beyond_the_ends_hz(self) -> list[float]:
        """A lower tone if the plant is not yet flat there, and higher ones if it has not yet rolled off."""
        (lowest, second), highest_hz = self.tones[:2], self.tones[-1].frequency_hz
        size, wanted = np.abs(self.response.values), []
        lag_deg = abs(np.angle(lowest.response**2, deg=True)) / 2  # whatever the gain's sign
        has_static_gain = size[0] ** 2 * second.frequency_hz > size[1] ** 2 * lowest.frequency_hz  # or it is never flat
        unsettled = lowest.snr_db > _SURE_DB and lag_deg > _FLAT_DEG and has_static_gain
        if unsettled and lowest.frequency_hz > highest_hz / _WIDEST_SPAN:
            wanted.append(lowest.frequency_hz / 2.5)
        if size[-3:].mean() > _ROLLED_OFF * size.max():
            wanted += (highest_hz * 1.05 ** np.arange(1, 6)).tolist()
        return wanted


def _matters(points: FrequencyResponse) -> np.ndarray:
    return np.asarray(np.abs(points.values) > _MATTERS * np.abs(points.values).max())
