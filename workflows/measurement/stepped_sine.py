"""A stepped sine: its tones so far, the response that they give, and more tones where that bends."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from coanda.contract.progress import Progress
from coanda.design.controller.measured_loop import clear_logarithms
from coanda.design.identification.dynamics import MOST_TONES
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.signals.capture import NamedColumns
from coanda.signals.tones import Tone

_WIDEST_BEND = 0.6  # between neighbours, in nepers or radians


def response_of(tones: Sequence[Tone]) -> FrequencyResponse:
    return _gathered(tones, "response", "uncertainty")


def sensitivity_of(tones: Sequence[Tone]) -> FrequencyResponse:
    return _gathered(tones, "sensitivity", "sensitivity_uncertainty")


def inverse_controller_of(tones: Sequence[Tone]) -> FrequencyResponse:
    return _gathered(tones, "inverse_controller", "inverse_controller_uncertainty")


def _gathered(tones: Sequence[Tone], *names: str) -> FrequencyResponse:
    return FrequencyResponse(*(np.array([getattr(tone, name) for tone in tones]) for name in ("frequency_hz", *names)))


def scaled(tone: Tone, gain: float) -> Tone:
    return replace(tone, response=gain * tone.response, uncertainty=abs(gain) * tone.uncertainty)


def response_columns(points: FrequencyResponse, coherence: Iterable[float]) -> NamedColumns:
    """The columns of the file that `measure response` and `measure loop` write."""
    return {
        "frequency_hz": points.frequency_hz,
        "magnitude_db": 20 * np.log10(np.abs(points.values) + 1e-15),
        "phase_deg": np.degrees(np.angle(points.values)),
        "coherence": np.array(list(coherence)),
        "snr_db": points.snr_db,
    }


class SteppedSine:
    resolution: float  # two tones within this share of each other count as one

    def __init__(self, rate_hz: float, highest_hz: float, progress: Progress) -> None:
        self.rate_hz, self.highest_hz, self._progress, self._stage = rate_hz, highest_hz, progress, ("", 0.0)
        self.tones: list[Tone] = []  # in rising frequency

    def measure(self, frequency_hz: float) -> None:
        """Add a tone."""
        raise NotImplementedError

    @property
    def response(self) -> FrequencyResponse:
        return response_of(self.tones)

    def tell(self, stage: str, done: float) -> None:
        self._stage = (stage, done)
        self._progress(stage, done)

    def measure_all(self, stage: str, frequencies_hz: Iterable[float]) -> bool:
        """Whether any of them was within reach, and so was measured."""
        wanted = [hz for hz in frequencies_hz if self._reaches(hz)]
        for done, frequency_hz in enumerate(wanted):
            self.tell(stage, done / len(wanted))
            self.measure(frequency_hz)
        return bool(wanted)

    def measure_new(self, stage: str, frequencies_hz: Iterable[float]) -> bool:
        """As `measure_all`, for those that have no tone yet, up to the most that a run may have."""
        new = [hz for hz in frequencies_hz if not self.near(hz)]
        return self.measure_all(stage, new[: max(MOST_TONES - len(self.tones), 0)])

    def fill_in(
        self,
        points: Callable[[], FrequencyResponse],
        matters: Callable[[FrequencyResponse], np.ndarray],
        delay_is_fitted: bool = False,
    ) -> None:
        """Halve each gap across which the curve of `points` bends or turns too far to be drawn, if that `matters`."""
        while len((clear := (found := points()).chosen(found.clear)).values) > 1:
            frequency, share = clear.frequency_hz, clear.uncertainty / np.abs(clear.values)
            steps = np.diff(clear_logarithms(found))
            open_gaps = (np.diff(np.log(frequency)) > 3 * self.resolution) & (matters(clear)[1:] | matters(clear)[:-1])
            if delay_is_fitted and open_gaps.any():  # so its steady turning needs no tones
                steps -= 1j * np.diff(frequency) * np.median((steps.imag / np.diff(frequency))[open_gaps])
            bent = open_gaps & (np.abs(steps) - share[1:] - share[:-1] > _WIDEST_BEND)
            middles = np.sqrt(frequency[1:] * frequency[:-1])[bent]
            if not self.measure_new("Filling in where the curve bends", middles.tolist()):
                return

    def near(self, frequency_hz: float) -> Tone | None:
        nearest = self._nearest(frequency_hz)
        return nearest if abs(nearest.frequency_hz / frequency_hz - 1) < self.resolution else None

    def _nearest(self, frequency_hz: float) -> Tone:
        return min(self.tones, key=lambda tone: abs(np.log(tone.frequency_hz / frequency_hz)))

    def _reaches(self, frequency_hz: float) -> bool:
        lowest_hz = self.tones[0].frequency_hz / 5 if self.tones else 0.0
        return lowest_hz < frequency_hz <= 1.001 * self.highest_hz

    def _add(self, tone: Tone, replacing: Tone | None = None) -> None:
        others = [each for each in self.tones if each is not replacing]
        self.tones = sorted([*others, tone], key=lambda each: each.frequency_hz)
