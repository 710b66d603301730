"""The stepped sine on a stopped board, for `measure response` and `identify`: the paper's tones, and then more."""

from collections.abc import Callable

import numpy as np

from coanda.contract.progress import Progress
from coanda.design.identification import CarrierResponse
from coanda.design.identification.dynamics import first_tones_hz, highest_tone_hz
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.host import Board
from coanda.signals.tones import Tone

from .stepped_sine import SteppedSine

_LEAST_PSI = 0.25  # that a larger sine is made to make up for
_SURE_DB, _FLAT_DEG = 20.0, 25.0
_WIDEST_SPAN = 3000.0  # from the lowest tone to the highest
_MATTERS, _ROLLED_OFF = 0.05, 0.3  # shares of the largest gain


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
