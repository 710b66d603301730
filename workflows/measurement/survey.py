"""The stepped sine on a running loop: a sweep from the top down, and longer dwells where they matter."""

from dataclasses import replace

import numpy as np

from coanda.contract.progress import Progress
from coanda.design.controller.measured_loop import MeasuredLoop
from coanda.design.identification.dynamics import highest_tone_hz, time_scale
from coanda.host import Board
from coanda.host.capture.files import NamedColumns
from coanda.host.excitation.injection import Injection
from coanda.host.excitation.tones import LOWEST_TURNS, MIN_SEGMENTS, Tone, coherence_at, segment_samples

from .stepped_sine import SteppedSine, response_columns, sensitivity_of

# For a rig as fast as the paper's.
QUIET_S, LEAST_DWELL_S, MOST_DWELL_S = 0.3, 0.06, 2.0
_LONGEST_DWELLS = 2  # a tone is repeated until it has had the time of this many
_STEP = 2 ** (1 / 3)
_HIGH_GAIN = 0.2  # a sensitivity this low is well below the crossover
_SLOW_TURNS = 5e-5  # in each sample. Below this, the sweep goes on only while the loop's gain still changes.
_MOST_RISE = 4.0  # of the amplitude, from one dwell to the next


class Survey(SteppedSine):
    resolution = 0.025

    def __init__(self, board: Board, injection: Injection, most_s: float | None, progress: Progress) -> None:
        rate, carrier_hz = board.sample_rate_hz, board.carrier_hz
        highest_hz = highest_tone_hz(rate, carrier_hz, board.hardware.drive_rate_hz) if carrier_hz else 0.48 * rate
        super().__init__(rate, highest_hz, progress)
        self._injection = injection
        self._most_samples = round((most_s or MOST_DWELL_S * time_scale(rate)) * rate)
        self._least_samples = min(round(LEAST_DWELL_S * time_scale(rate) * rate), self._most_samples)

    @property
    def loop(self) -> MeasuredLoop:
        return MeasuredLoop(sensitivity_of(self.tones), self.rate_hz)

    def sweep(self) -> None:
        """Downward, so that it can end once it is past the crossover, however slow the loop is."""
        frequency_hz = self.highest_hz
        while frequency_hz > 2 * LOWEST_TURNS * self.rate_hz and not self._is_low_enough():
            self.tell("Sweeping down to the crossover", len(self.tones) / (len(self.tones) + 8))
            self.measure(frequency_hz)
            size = abs(1 / (self.tones[0].sensitivity or 1e-12) - 1)
            frequency_hz /= _STEP**2 if size > 1.5 or frequency_hz < 10 * _SLOW_TURNS * self.rate_hz else _STEP

    def has_time(self, frequency_hz: float) -> bool:
        tone, enough = self.near(frequency_hz), _LONGEST_DWELLS * self._most_samples
        return tone is None or tone.samples < max(enough, 3 * self._shortest(frequency_hz))

    def measure(self, frequency_hz: float, samples: int = 0) -> None:
        """A tone that is there already gets twice its time again, and the two results are pooled."""
        earlier = self.near(frequency_hz) if self.tones else None
        if earlier:
            frequency_hz, samples = earlier.frequency_hz, max(samples, 2 * earlier.samples)
            amplitude_v = min(self._allowed_v(earlier), _MOST_RISE * earlier.amplitude_v)
        elif self.tones:  # a neighbour's resonance, or its low gain, may not be this tone's
            neighbour = self._nearest(frequency_hz)
            amplitude_v = min(0.7 * self._allowed_v(neighbour), _MOST_RISE * neighbour.amplitude_v)
        else:
            amplitude_v = self._injection.most_control_v / 16
        samples = max(min(samples, self._most_samples), self._shortest(frequency_hz))
        amplitude_v = max(amplitude_v, self._injection.least_amplitude_v)
        tone = self._injection.tone(frequency_hz, amplitude_v, samples, lambda: self._progress(*self._stage))
        self._add(_pooled(earlier, tone) if earlier else tone, replacing=earlier)

    def columns(self) -> NamedColumns:
        """L, which `coanda inspect` and other tools read as a frequency response."""
        if not self.tones:
            return {}
        # The coherence is of the added sine with the feedback's answer to it.
        snrs = (abs((1 - tone.sensitivity) / tone.sensitivity_uncertainty) ** 2 for tone in self.tones)
        return response_columns(self.loop.gain, map(coherence_at, snrs, (tone.segments for tone in self.tones)))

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
    )
