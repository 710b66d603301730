"""The stepped sine on a stopped board, for `measure response` and `identify`: the paper's tones, and then more."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from coanda.contract.progress import Progress
from coanda.design.identification import CarrierResponse
from coanda.design.identification.dynamics import first_tones_hz, highest_tone_hz
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.design.lti.system import Array
from coanda.host import Board, Capture, Experiments
from coanda.signals.headroom import SineHeadroom
from coanda.signals.tones import Tone

from .stepped_sine import SteppedSine

_LEAST_DWELL_S, _MOST_DWELL_S = 0.04, 0.2  # for a rig as fast as the paper's
_DEPTH = 0.375  # of the range of levels: the paper's 0.3 V in 0.8 V
_LEAST_PSI = 0.25  # that a larger sine is made to make up for
_SURE_DB, _FLAT_DEG = 20.0, 25.0
_WIDEST_SPAN = 3000.0  # from the lowest tone to the highest
_MATTERS, _ROLLED_OFF = 0.05, 0.3  # shares of the largest gain


def boost_at(sweep: CarrierResponse, carrier_hz: float, frequency_hz: float) -> float | None:
    """1/psi, or None where the sweep does not tell it, or psi is too small to make up for."""
    psi = float(sweep.psi(carrier_hz, frequency_hz))
    return 1 / psi if psi > _LEAST_PSI else None


@dataclass(frozen=True)
class SineDrive:
    """How each sine is made: about the middle of `limits_v`, and as large as `room` allows."""

    experiments: Experiments
    limits_v: tuple[float, float]
    room: SineHeadroom
    settle_s: float
    time_scale: float
    table: bool
    curve: Callable[[Array], Array] = np.asarray
    most_s: float | None = None  # the longest dwell, if not the usual

    def tone(self, frequency_hz: float, boost: float = 1.0) -> tuple[Tone, Capture]:
        (low, high), most_s = self.limits_v, self.most_s or _MOST_DWELL_S * self.time_scale
        return self.experiments.tone(
            frequency_hz,
            (low + high) / 2,
            (high - low) * min(_DEPTH * boost, 0.5),
            settle_s=self.settle_s,
            least_s=min(_LEAST_DWELL_S * self.time_scale, most_s),
            most_s=most_s,
            table=self.table,
            curve=self.curve,
            room=self.room,
        )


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
        rate_hz = board.sample_rate_hz
        super().__init__(rate_hz, highest_tone_hz(rate_hz, board.carrier_hz, board.hardware.drive_rate_hz), progress)
        self._source, self._allows = source, allows
        self.first_hz: list[float] = list(filter(allows, first_tones_hz(rate_hz, self.highest_hz).tolist()))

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
