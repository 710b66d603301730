"""The stepped sine on a running loop: a sweep from the top down, and longer dwells where they matter."""

from dataclasses import replace

import numpy as np

from coanda.contract.progress import Progress
from coanda.design.controller.measured_loop import MeasuredLoop
from coanda.design.identification.dynamics import highest_tone_hz, time_scale
from coanda.design.lti.system import System
from coanda.host import Board
from coanda.signals.capture import NamedColumns
from coanda.signals.headroom import GrowingDrive
from coanda.signals.tones import LOWEST_TURNS, MIN_SEGMENTS, Tone, coherence_at, segment_samples

from .injection import Injection
from .stepped_sine import SteppedSine, inverse_controller_of, response_columns, sensitivity_of

# For a rig as fast as the paper's.
QUIET_S, LEAST_DWELL_S, MOST_DWELL_S = 0.3, 0.06, 2.0
_LONGEST_DWELLS = 2  # a tone is repeated until it has had the time of this many
_PATIENCE = 8  # longest dwells: the longest reading of a tone that goes on drifting
_STEP = 2 ** (1 / 3)
_HIGH_GAIN = 0.2  # a sensitivity this low is well below the crossover
_SLOW_TURNS = 5e-5  # in each sample. Below this, the sweep goes on only while the loop's gain still changes.


class ClosedLoopSweep(SteppedSine):
    resolution = 0.025

    def __init__(self, board: Board, injection: Injection, most_s: float | None, progress: Progress) -> None:
        rate, carrier_hz = board.sample_rate_hz, board.carrier_hz
        highest_hz = highest_tone_hz(rate, carrier_hz, board.hardware.drive_rate_hz) if carrier_hz else 0.48 * rate
        super().__init__(rate, highest_hz, progress)
        self._injection, self.lowest_hz = injection, 2 * LOWEST_TURNS * rate
        self.designed: System | None = None  # the controller that is thought to run
        self.inferred: list[Tone] = []  # from the measured plant and that controller
        self.spots: list[Tone] = []  # at chosen frequencies, which may be too close for the curve through `tones`
        self._most_samples = round((most_s or MOST_DWELL_S * time_scale(rate)) * rate)
        self._least_samples = min(round(LEAST_DWELL_S * time_scale(rate) * rate), self._most_samples)

    @property
    def loop(self) -> MeasuredLoop:
        swept, spots, inferred = map(sensitivity_of, (self.tones, self.spots, self.inferred))
        return MeasuredLoop(swept, self.rate_hz, inverse_controller_of(self.tones), self.designed, spots, inferred)

    @property
    def quiet_control_v(self) -> np.ndarray:
        return self._injection.quiet.control_v

    def descend(self) -> None:
        """Measure from the top down, so that the sweep can end just past the crossover, however slow the loop is."""
        frequency_hz = self.highest_hz
        while frequency_hz > self.lowest_hz and not self._is_low_enough():
            self.tell("Sweeping down to the crossover", len(self.tones) / (len(self.tones) + 8))
            self.measure(frequency_hz)
            size = abs(1 / (self.tones[0].sensitivity or 1e-12) - 1)
            frequency_hz /= _STEP**2 if size > 1.5 or frequency_hz < 10 * _SLOW_TURNS * self.rate_hz else _STEP

    def has_time(self, frequency_hz: float) -> bool:
        tone, enough = self.near(frequency_hz), _LONGEST_DWELLS * self._most_samples
        return tone is None or tone.samples < max(enough, 3 * self._shortest(frequency_hz))

    def measure(self, frequency_hz: float, samples: int = 0) -> None:
        """Add a tone. If it is there already, it gets twice its time again, and the two results are pooled."""
        earlier = self.near(frequency_hz) if self.tones else None
        if earlier:
            frequency_hz, samples = earlier.frequency_hz, max(samples, 2 * earlier.samples)
            amplitude_v = GrowingDrive(earlier.amplitude_v).grow(self._allowed_v(earlier))
        else:
            amplitude_v = self._first_v(frequency_hz)
        tone = self._tone(frequency_hz, amplitude_v, min(samples, self._most_samples))
        self._add(_pooled(earlier, tone) if earlier else tone, replacing=earlier)

    def sure_tone(self, frequency_hz: float) -> Tone:
        """A tone at or near this frequency that has had the longest dwell."""
        if (tone := self.near(frequency_hz)) is None or tone.samples < self._most_samples:
            self.measure(frequency_hz, self._most_samples)
        return self._nearest(frequency_hz)

    def dwell_at(self, frequency_hz: float, dwells: int) -> Tone:
        """A tone at just this frequency, which does not join the others. A tone of the rig's own makes it unsure."""
        tone = self._tone(frequency_hz, self._first_v(frequency_hz), dwells * self._most_samples)
        own = self._injection.own_tone_v(frequency_hz) / tone.amplitude_v
        return replace(tone, sensitivity_uncertainty=max(tone.sensitivity_uncertainty, own))

    def columns(self) -> NamedColumns:
        """L, which `coanda inspect` and other tools read as a frequency response."""
        if not self.tones:
            return {}
        # The coherence is of the added sine with the feedback's answer to it.
        tones = sorted(self.tones + self.spots, key=lambda tone: tone.frequency_hz)
        snrs = (abs((1 - tone.sensitivity) / tone.sensitivity_uncertainty) ** 2 for tone in tones)
        gain = MeasuredLoop(sensitivity_of(tones), self.rate_hz).gain
        return response_columns(gain, map(coherence_at, snrs, (tone.segments for tone in tones)))

    def _tone(self, frequency_hz: float, amplitude_v: float, samples: int) -> Tone:
        return self._injection.tone(
            frequency_hz,
            max(amplitude_v, self._injection.least_amplitude_v),
            max(samples, self._shortest(frequency_hz)),
            lambda: self._progress(*self._stage),
            _PATIENCE * self._most_samples,
        )

    def _first_v(self, frequency_hz: float) -> float:
        if not self.tones:
            return self._injection.most_control_v / 16
        neighbour = self._nearest(frequency_hz)  # its gain may differ from this tone's, so some is kept in hand
        return GrowingDrive(neighbour.amplitude_v).grow(0.7 * self._allowed_v(neighbour))

    def _shortest(self, frequency_hz: float) -> int:
        return max(self._least_samples, MIN_SEGMENTS * segment_samples(frequency_hz, self.rate_hz))

    def _allowed_v(self, tone: Tone) -> float:
        control, plant = abs(tone.sensitivity) + tone.sensitivity_uncertainty, abs(tone.response) + tone.uncertainty
        return min(self._injection.most_control_v / max(control, 1.0), self._injection.most_output_v / control / plant)

    def _is_low_enough(self) -> bool:
        if len(self.tones) < 8:
            return False
        lowest = self.loop.sensitivity.chosen(slice(3))
        if abs(lowest.values[0]) < _HIGH_GAIN and (np.abs(lowest.values[1:]) < 0.9).all():
            return True
        settled = np.abs(lowest.values[0] - lowest.values[2]) < 0.02 + 2 * lowest.uncertainty.max()
        return bool(settled and lowest.frequency_hz[0] < _SLOW_TURNS * self.rate_hz)


def _pooled(first: Tone, second: Tone) -> Tone:
    """One tone from both, weighted by each sine's energy, since one dwell's estimate of the noise is rough."""
    weights = np.array([tone.amplitude_v**2 * tone.samples for tone in (first, second)])
    weights /= weights.sum()

    def mean(name: str) -> complex:
        return complex(weights @ [getattr(tone, name) for tone in (first, second)])

    def error(name: str) -> float:
        return float(np.linalg.norm(weights * [getattr(tone, name) for tone in (first, second)]))

    return replace(
        second,
        samples=first.samples + second.samples,
        segments=first.segments + second.segments,
        response=mean("response"),
        uncertainty=error("uncertainty"),
        sensitivity=mean("sensitivity"),
        sensitivity_uncertainty=error("sensitivity_uncertainty"),
        inverse_controller=mean("inverse_controller"),
        inverse_controller_uncertainty=error("inverse_controller_uncertainty"),
    )
