"""Where the data show the plant, and what may lie where they are silent."""

from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ..lti.frequency_response import MAX_POINTS, NOISE_ALLOWANCE, FrequencyResponse
from ..lti.system import Array
from .fit import Fit, integrators_in
from .rational import SHARP_DAMPING

MIN_POINTS = 8  # that show a plant: four for each pole of one mode
_ROLLED_OFF = 1 / 3  # of the peak gain, which leaves a loop 10 dB. The sweep of `identify` ends just below this.
Score = Literal["simulation", "prediction", "response"]


@dataclass(frozen=True)
class Coverage:
    fit: Fit
    points: FrequencyResponse  # those that show the plant, or show it to be small
    above: FrequencyResponse  # the noisy ones at higher frequencies, which only bound it
    low_enough_hz: float  # a record that shows the plant down to here shows its gain at 0 Hz as well as it can

    @classmethod
    def of(cls, fit: Fit, found: FrequencyResponse, low_enough_hz: float = 0.0) -> "Coverage":
        """A noisy point shows the plant to be small, if its noise is like that of the last clear one and those since.

        Where the noise rises threefold it is the input that has died, and that must not pass for a roll-off.
        """
        kept, bound = found.clear.copy(), 0.0
        for at, (clear, noise) in enumerate(zip(found.clear, found.uncertainty, strict=True)):
            kept[at] |= noise < bound
            bound = 3 * noise if clear else min(bound, 3 * noise)
        above = found.frequency_hz > found.frequency_hz[kept].max(initial=0)
        return cls(fit, found.chosen(kept), found.chosen(above), low_enough_hz)

    @property
    def band_hz(self) -> list[float] | None:
        return self.points.frequency_hz[[0, -1]].tolist() if len(self.points.values) else None

    @property
    def shortage(self) -> str | None:
        """Why no design can rest on these points, and what to measure."""
        numbers = len(self.fit.denominator) + np.count_nonzero(self.fit.numerator)  # with the delay
        shown = self.points.frequency_hz[self.points.clear]
        if len(self.points.values) >= MIN_POINTS and 2 * len(shown) > numbers:
            return None
        where = f"only at {', '.join(f'{hz:.4g}' for hz in shown)} Hz" if len(shown) else "at no frequency"
        return (
            f"The data show the plant above the noise {where}, so the model is a guess elsewhere, whatever its score. "
            f"Measure again with a sweep, noise or steps that reach toward {self._nyquist_hz:.4g} Hz, and that move "
            "the output well above its noise."
        )

    @property
    def notes_above(self) -> list[str]:
        if self.shortage:
            return [self.shortage]
        low, high = self.points.frequency_hz[[0, -1]]
        if self._has_rolled_off or self._reaches_the_top:
            return []
        return [
            f"The data cover only {low:.4g} to {high:.4g} Hz, and the gain has not yet fallen there. The score says "
            "nothing of higher frequencies, where a resonance may lie. Measure higher, until the gain has fallen."
        ]

    @cached_property
    def begins_late(self) -> bool:
        """Whether the model has a pole or a zero below the band. That turns its phase there by over 45 degrees."""
        if self.shortage or (low := self.points.frequency_hz[0]) < self.low_enough_hz:
            return False
        return self._turn_below(low) > np.pi / 4

    @property
    def notes_below(self) -> list[str]:
        if not self.begins_late:
            return []
        low = self.points.frequency_hz[0]
        return [
            f"The data begin at {low:.4g} Hz, where the response has not levelled off. So the model's gain at 0 Hz, "
            "and its slower poles, are guesses. Measure lower to know them."
        ]

    def for_design(self) -> FrequencyResponse:
        """The points; and above them, the model with the uncertainty of a resonance that the data could have missed."""
        hz = np.geomspace(self.points.frequency_hz[-1], self._nyquist_hz)[1:-1]
        most = MAX_POINTS - len(hz) * self.ends_early
        points = self.points.chosen(np.unique(np.linspace(0, len(self.points.values) - 1, most).astype(int)))
        if not self.ends_early:
            return points
        doubt = np.full(len(hz), self._last_gain / (2 * SHARP_DAMPING))
        if len((above := self.above).values):
            bound = np.abs(above.values - self.fit.response(above.frequency_hz)) + NOISE_ALLOWANCE * above.uncertainty
            doubt = np.minimum(doubt, np.interp(hz, above.frequency_hz, bound, right=np.inf))
        return FrequencyResponse(*map(np.append, astuple(points), (hz, self.fit.response(hz), doubt / NOISE_ALLOWANCE)))

    @cached_property
    def ends_early(self) -> bool:
        """Whether the band lacks what limits a loop: a gain that has fallen, and half a turn of phase."""
        turn = self._turn_below(self.points.frequency_hz[-1]) + integrators_in(self.fit.system) * np.pi / 2
        return not (self._reaches_the_top or (self._has_rolled_off and turn > np.pi))

    @property
    def _nyquist_hz(self) -> float:
        return 0.5 / self.fit.sample_period_s

    @property
    def _reaches_the_top(self) -> bool:
        """No loop at this sample rate works within the last octave."""
        return bool(self.points.frequency_hz[-1] > self._nyquist_hz / 2)

    @cached_property
    def _last_gain(self) -> float:
        return float(np.median(self.points.last_gains[-3:]))  # of three, so that one stray point does not decide

    @property
    def _has_rolled_off(self) -> bool:
        return bool(self._last_gain < _ROLLED_OFF * np.abs(self.points.values[self.points.clear]).max())

    def _turn_below(self, frequency_hz: float) -> float:
        """How far the model's phase turns up to there, counting both ways."""
        values = self.fit.response(np.geomspace(1e-9 * self._nyquist_hz, frequency_hz, MAX_POINTS))
        return float(np.abs(np.angle(values[1:] * values[:-1].conj())).sum())


@dataclass(frozen=True)
class Finding:
    """A fit, with what it was judged on. The arrays have an entry for each sample, or each frequency."""

    fit: Fit
    score: Score  # what `modelled` is
    axis: Array | None  # the frequencies, for a response
    control: Array | None
    data: np.ndarray
    modelled: np.ndarray  # NaN where the data were left out
    held_out: np.ndarray
    coverage: Coverage
    repeat_percent: float | None = None  # for a prediction, the score of simply repeating the last sample
