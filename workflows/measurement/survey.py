"""Choosing the tones: a sweep from the top down, more where the curve bends, and longer dwells where it matters."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from coanda.contract.progress import Progress
from coanda.design.controller.measured_loop import MeasuredLoop, clear_logarithms
from coanda.design.identification.dynamics import MOST_TONES, highest_tone_hz, time_scale
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.design.lti.system import Array
from coanda.host import Board
from coanda.host.excitation.injection import Injection
from coanda.host.excitation.tones import LOWEST_TURNS, MIN_SEGMENTS, Estimate, LoopTone, segment_samples

# For a rig as fast as the paper's.
QUIET_S, LEAST_DWELL_S, MOST_DWELL_S = 0.3, 0.06, 2.0
_LONGEST_DWELLS = 2  # a tone is repeated until it has had the time of this many
_STEP = 2 ** (1 / 3)
_HIGH_GAIN = 0.2  # a sensitivity this low is well below the crossover
_SLOW_TURNS = 5e-5  # in each sample. Below this, the sweep goes on only while the loop's gain still changes.
_SAME = 0.025  # as a share of the frequency
_WIDEST_BEND = 0.6  # between neighbours, in nepers or radians
_MOST_RISE = 4.0  # of the amplitude, from one dwell to the next


class Survey:
    def __init__(self, board: Board, injection: Injection, most_s: float | None, progress: Progress) -> None:
        self._injection, self._progress, self._stage = injection, progress, ("", 0.0)
        self.rate_hz = rate = board.sample_rate_hz
        self._highest_hz = 0.48 * rate
        if board.carrier_hz:
            self._highest_hz = highest_tone_hz(rate, board.carrier_hz, board.hardware.drive_rate_hz)
        self._most_samples = round((most_s or MOST_DWELL_S * time_scale(rate)) * rate)
        self._least_samples = min(round(LEAST_DWELL_S * time_scale(rate) * rate), self._most_samples)
        self.tones: list[LoopTone] = []  # in rising frequency

    def measurement(self, of: Callable[[LoopTone], Estimate]) -> FrequencyResponse:
        values, errors = (np.array([of(tone)[part] for tone in self.tones]) for part in (0, 1))
        return FrequencyResponse(np.array([tone.frequency_hz for tone in self.tones]), values, errors)

    @property
    def loop(self) -> MeasuredLoop:
        return MeasuredLoop(self.measurement(lambda tone: tone.sensitivity), self.rate_hz)

    def tell(self, stage: str, done: float) -> None:
        self._stage = (stage, done)

    def sweep(self) -> None:
        """Downward, so that it can end once it is past the crossover, however slow the loop is."""
        frequency_hz = self._highest_hz
        while frequency_hz > 2 * LOWEST_TURNS * self.rate_hz and not self._is_low_enough():
            self.tell("Sweeping down to the crossover", len(self.tones) / (len(self.tones) + 8))
            self.measure(frequency_hz)
            size = abs(1 / (self.tones[0].sensitivity.value or 1e-12) - 1)
            frequency_hz /= _STEP**2 if size > 1.5 or frequency_hz < 10 * _SLOW_TURNS * self.rate_hz else _STEP

    def measure_all(self, stage: str, frequencies_hz: Iterable[float], samples: int = 0) -> bool:
        """Returns whether there were any."""
        wanted = [hz for hz in frequencies_hz if self.tones[0].frequency_hz / 5 < hz <= 1.001 * self._highest_hz]
        for done, frequency_hz in enumerate(wanted):
            self.tell(stage, done / len(wanted))
            self.measure(frequency_hz, samples)
        return bool(wanted)

    def fill_in(
        self, points: Callable[[], FrequencyResponse], matters: Callable[[FrequencyResponse], np.ndarray]
    ) -> None:
        """Halve each gap across which the curve of `points` bends or turns too far to be drawn, if that `matters`."""
        while len(self.tones) < MOST_TONES:
            clear = (found := points()).chosen(found.clear)
            if len(clear.values) < 2:
                return
            frequency, share = clear.frequency_hz, clear.uncertainty / np.abs(clear.values)
            change = np.abs(np.diff(clear_logarithms(found)))
            wide = (change - share[1:] - share[:-1] > _WIDEST_BEND) & (np.diff(np.log(frequency)) > 3 * _SAME)
            middles = np.sqrt(frequency[1:] * frequency[:-1])[wide & (matters(clear)[1:] | matters(clear)[:-1])]
            new = [hz for hz in middles.tolist() if not self.near(hz)][: MOST_TONES - len(self.tones)]
            if not self.measure_all("Filling in where the curve bends", new):
                return

    def near(self, frequency_hz: float) -> LoopTone | None:
        nearest = self._nearest(frequency_hz)
        return nearest if abs(nearest.frequency_hz / frequency_hz - 1) < _SAME else None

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
        others = [each for each in self.tones if each is not earlier]
        self.tones = sorted([*others, _pooled(earlier, tone) if earlier else tone], key=lambda each: each.frequency_hz)

    def columns(self) -> dict[str, Array]:
        """L, which `coanda inspect` and other tools read as a frequency response."""
        if not self.tones:
            return {}
        gain, sensitivity = self.loop.gain, self.loop.sensitivity
        snr = np.abs(gain.values / gain.uncertainty) ** 2
        # Of the added sine with the feedback's answer to it, as averaged cross-spectra would give it.
        answer = np.abs((1 - sensitivity.values) / sensitivity.uncertainty) ** 2
        return {
            "frequency_hz": gain.frequency_hz,
            "magnitude_db": 20 * np.log10(np.abs(gain.values) + 1e-15),
            "phase_deg": np.degrees(np.angle(gain.values)),
            "coherence": answer / (answer + [tone.segments - 1 for tone in self.tones]),
            "snr_db": 10 * np.log10(snr + 1e-10),
        }

    def _nearest(self, frequency_hz: float) -> LoopTone:
        return min(self.tones, key=lambda tone: abs(np.log(tone.frequency_hz / frequency_hz)))

    def _shortest(self, frequency_hz: float) -> int:
        return max(self._least_samples, MIN_SEGMENTS * segment_samples(frequency_hz, self.rate_hz))

    def _allowed_v(self, tone: LoopTone) -> float:
        control, plant = (abs(each.value) + each.error for each in (tone.sensitivity, tone.plant))
        return min(self._injection.most_control_v / max(control, 1.0), self._injection.most_output_v / control / plant)

    def _is_low_enough(self) -> bool:
        if len(self.tones) < 8:
            return False
        lowest = self.loop.sensitivity.chosen(slice(3))
        if abs(lowest.values[0]) < _HIGH_GAIN and (np.abs(lowest.values[1:]) < 0.9).all():
            return True
        settled = np.abs(lowest.values[0] - lowest.values[2]) < 0.02 + 2 * lowest.uncertainty.max()
        return bool(settled and lowest.frequency_hz[0] < _SLOW_TURNS * self.rate_hz)


def _pooled(first: LoopTone, second: LoopTone) -> LoopTone:
    """Weighted by each sine's energy, since the noise is the same and its estimate from one dwell is rough."""
    weights = np.array([tone.amplitude_v**2 * tone.samples for tone in (first, second)])
    weights /= weights.sum()

    def mean(*both: Estimate) -> Estimate:
        values, errors = zip(*both, strict=True)
        return Estimate(complex(weights @ values), float(np.linalg.norm(weights * errors)))

    return replace(
        second,
        samples=first.samples + second.samples,
        segments=first.segments + second.segments,
        sensitivity=mean(first.sensitivity, second.sensitivity),
        plant=mean(first.plant, second.plant),
    )
