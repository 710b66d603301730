"""The response that a fit's data show, where they show it, and what may lie where they are silent."""

from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ..lti.frequency_response import MAX_POINTS, NOISE_ALLOWANCE, FrequencyResponse, scatter
from ..lti.system import Array, Complex, System
from .fit import Fit, integrators_in
from .rational import SHARP_DAMPING, real_least_squares
from .search import SURE_GAIN
from .spectra import STANDS_OUT, Spectra

MIN_POINTS = 8  # the fewest that can show a plant: four for each pole of one mode
_ROLLED_OFF = 1 / 3  # of the peak gain, which leaves a loop 10 dB. The sweep of `identify` ends just below this.
Score = Literal["simulation", "prediction", "response"]
_WIDEST_RATIO = 1.25  # of the frequencies that are averaged into one point: a third of an octave


@dataclass(frozen=True)
class Coverage:
    fit: Fit
    points: FrequencyResponse  # those that show the plant, or show it to be small
    above: FrequencyResponse  # the noisy ones at higher frequencies, which only bound it
    low_enough_hz: float  # a record that shows the plant down to here shows its gain at 0 Hz as well as it can

    @classmethod
    def of(cls, fit: Fit, found: FrequencyResponse, low_enough_hz: float = 0.0) -> "Coverage":
        """The coverage of these points. A point that is lost in its noise still bounds the gain, so it may be kept.

        It is kept while its noise is under three times that of the last clear point, and of every point since. Noise
        that rises further means that the input has faded, and that must not be taken for the plant's roll-off.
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
        """Whether the band reaches the last octave below half the sample rate, where no loop can work."""
        return bool(self.points.frequency_hz[-1] > self._nyquist_hz / 2)

    @cached_property
    def _last_gain(self) -> float:
        return float(np.median(self.points.last_gains[-3:]))  # of three, so that one stray point does not decide

    @property
    def _has_rolled_off(self) -> bool:
        return bool(self._last_gain < _ROLLED_OFF * np.abs(self.points.values[self.points.clear]).max())

    def _turn_below(self, frequency_hz: float) -> float:
        """How far the model's phase turns up to this frequency, adding its rises and its falls."""
        values = self.fit.response(np.geomspace(1e-9 * self._nyquist_hz, frequency_hz, MAX_POINTS))
        return float(np.abs(np.angle(values[1:] * values[:-1].conj())).sum())


@dataclass(frozen=True)
class JudgedFit:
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


def empirical_response(fit: Fit, parts: list[Spectra]) -> FrequencyResponse:
    """The model, plus its residual divided by the input. Unlike a plain ratio of spectra, this has no leakage."""
    frequency_hz, errors, uncertainty = map(np.concatenate, zip(*(_errors(fit, part) for part in parts), strict=True))
    order = np.argsort(frequency_hz, kind="stable")
    return _averaged(fit, frequency_hz[order], errors[order], uncertainty[order])


def _errors(fit: Fit, data: Spectra) -> tuple[Array, Complex, Array]:
    """Frequencies, the model's error at each, and the uncertainty of that."""
    assert data.transient is not None
    assert data.excitation is not None
    a, _, c, _ = fit.system
    drive = data.delayed_input(fit.delay_samples)
    residual = data.output - fit.system.response(data.angles) * drive
    free = System(a.T, c, c).state_responses(data.angles) * (np.exp(1j * data.angles) * data.transient)[:, None]
    free = np.column_stack([free, data.trends, data.tone_shapes])
    weights = 1 / np.maximum(scatter(residual, np.ones(len(residual))), 1e-12 * np.abs(data.output).max())
    residual -= free @ real_least_squares(free * weights[:, None], residual * weights)

    excitation = np.minimum(data.excitation.size, np.abs(drive))
    excited = (excitation > 1e-9 * excitation.max()) & (data.angles < np.pi)
    noise = np.maximum(scatter(residual, np.ones(len(residual))), 1e-9 * np.abs(data.output).max())
    frequency_hz = data.excitation.angles[excited] / (2 * np.pi * fit.sample_period_s)
    errors = (residual * np.exp(-1j * data.angles * fit.delay_samples))[excited] / drive[excited]
    return frequency_hz, errors, noise[excited] / excitation[excited]


def _averaged(fit: Fit, frequency_hz: Array, errors: Complex, uncertainty: Array) -> FrequencyResponse:
    """The errors, with neighbouring frequencies averaged until each mean is sure."""
    weights, sizes = uncertainty**-2.0, np.abs(fit.response(frequency_hz))
    alone = np.abs(errors) > STANDS_OUT * uncertainty  # an error that stands out of its noise is not averaged away
    starts = [0][: len(errors)]
    for at in range(1, len(errors)):
        first = starts[-1]
        sure = weights[first:at].sum() * (SURE_GAIN * sizes[first]) ** 2 >= 1
        ends = sure or alone[at] or alone[at - 1] or frequency_hz[at] > _WIDEST_RATIO * frequency_hz[first]
        if ends and frequency_hz[at] > frequency_hz[at - 1] * (1 + 1e-9):  # two parts of a record may share a frequency
            starts.append(at)
    total = np.add.reduceat(weights, firsts := np.array(starts, dtype=int))
    centres, mean_errors = (np.add.reduceat(weights * each, firsts) / total for each in (frequency_hz, errors))
    return FrequencyResponse(centres, fit.response(centres) + mean_errors, total**-0.5)
