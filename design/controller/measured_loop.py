"""A loop's gain as it was measured at some frequencies, and its margins."""

from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np

from ..lti.frequency_response import FrequencyResponse
from ..lti.system import Array, Complex, System, sharp_poles
from ..plant.cases import sharp_angles
from .analysis import Margins, loop_margins

_DRAWS = 40
_BETWEEN_POINTS = 8
_BEND = 4.0  # of log L against log frequency, where nothing resonates: a second derivative, and a generous one
_CLEARLY = 2.5  # standard deviations
_FAINT = 0.5  # uncertainty over size. Such a point's phase is still good to about 20 degrees.
_LEAP, _NARROW = 0.3, 0.3  # shares: of the controller's gain, within this much of the frequency
_SAME_CONTROLLER = 0.15  # the share by which a typical tone may miss it
_NO_POINTS = FrequencyResponse.without_uncertainty([], [])
_NEAR_NYQUIST = 0.45  # of the sample rate


def clear_logarithms(points: FrequencyResponse) -> Complex:
    """The clear points' logarithms, with the phase unwrapped. Fainter points help to count the turns."""
    after_first = np.logical_or.accumulate(points.clear)
    guides = points.chosen(after_first & (points.uncertainty < _FAINT * np.abs(points.values)))
    phase = _unwrapped_phase(guides.frequency_hz, guides.values)
    return np.asarray(np.log(np.abs(guides.values)) + 1j * phase)[guides.clear]


def _unwrapped_phase(frequency_hz: Array, values: Complex) -> Array:
    """Each point is put on the turn that a steady delay would take it to from the points before."""
    phase = np.angle(values)
    for at in range(1, len(phase)):
        # A slope from a few close points is mostly noise, so it is taken over at least the step that it must bridge.
        back = max(min(at - 3, int(np.searchsorted(frequency_hz, 2 * frequency_hz[at - 1] - frequency_hz[at])) - 1), 0)
        slope = min(phase[at - 1] - phase[back], 0) / (frequency_hz[at - 1] - frequency_hz[back]) if at > 2 else 0.0
        expected = phase[at - 1] + max(slope * (frequency_hz[at] - frequency_hz[at - 1]), -np.pi / 2)
        phase[at] += 2 * np.pi * np.round((expected - phase[at]) / (2 * np.pi))
    return phase


def _smoother(places: Array, values: Array, errors: Array, bends: Array) -> Array:
    """The matrix that lets sure points pull their noisy neighbours into line, by weighted least squares.

    Each inner point is expected within its `bends` of the line through its neighbours. One that is clearly further off
    is a real feature, such as a resonance, and is left free.
    """
    inner = np.arange(len(places) - 2)
    share = (places[1:-1] - places[:-2]) / (places[2:] - places[:-2])
    off_the_line = np.zeros((len(inner), len(places)))
    off_the_line[inner, inner], off_the_line[inner, inner + 1], off_the_line[inner, inner + 2] = share - 1, 1, -share
    found, noise = np.abs(off_the_line @ values), np.sqrt(off_the_line**2 @ errors**2)
    allowed = np.where(found > _CLEARLY * np.hypot(noise, bends), 3 * found, bends)
    weights = np.diag(errors**-2.0)
    return np.linalg.solve(weights + (off_the_line.T / allowed**2) @ off_the_line, weights)


@dataclass(frozen=True, eq=False)
class MeasuredLoop:
    """`sensitivity` is S = 1 / (1 + L), in rising frequency. `spots` are more points, with no curve through them."""

    sensitivity: FrequencyResponse
    rate_hz: float
    inverse_controller: FrequencyResponse | None = None  # 1 / C at the same frequencies, which shows its resonators
    designed: System | None = None  # the controller that is thought to run
    spots: FrequencyResponse = _NO_POINTS
    inferred: FrequencyResponse = _NO_POINTS  # points of S from the measured plant and `designed`

    @property
    def sure_sensitivity(self) -> FrequencyResponse:
        """Every point of S but the tones that are lost in their noise, in rising frequency."""
        parts = (self.sensitivity.chosen(self.sensitivity.clear), self.spots, self.inferred)
        every = FrequencyResponse(*map(np.concatenate, zip(*map(astuple, parts), strict=True)))
        return every.chosen(np.argsort(every.frequency_hz, kind="stable"))

    @cached_property
    def gain(self) -> FrequencyResponse:
        points = self.sensitivity
        inverse = np.asarray(1 / np.where(points.values == 0, 1e-12, points.values), dtype=complex)
        return FrequencyResponse(points.frequency_hz, inverse - 1, points.uncertainty * np.abs(inverse) ** 2)

    @cached_property
    def clear(self) -> FrequencyResponse:
        """The points of L that the margins are read from. The others are too noisy."""
        return self.gain.chosen(self.gain.clear)

    @cached_property
    def logarithms(self) -> Complex:
        """The logarithms of the clear points of L.

        A resonant controller's known part is taken out, to leave a smooth curve.
        """
        frequency_hz, values, uncertainty = astuple(self.gain)
        known = self._known_part(frequency_hz)
        return clear_logarithms(FrequencyResponse(frequency_hz, values / known, uncertainty / np.abs(known)))

    def between(self, frequency_hz: Array) -> Complex:
        """L, with its gain straight on logarithmic axes from point to point, and its phase straight in frequency."""
        return self._through(self.logarithms, frequency_hz)

    @cached_property
    def fine_hz(self) -> Array:
        points = self.clear.frequency_hz
        places = np.arange((len(points) - 1) * _BETWEEN_POINTS + 1) / _BETWEEN_POINTS
        sharp = sharp_angles(self.resonant.poles) * self.rate_hz / (2 * np.pi) if self.resonant else points
        return np.union1d(np.interp(places, np.arange(len(points)), points), np.clip(sharp, points[0], points[-1]))

    @cached_property
    def margins(self) -> Margins:
        if len(self.clear.values) < 2:
            return Margins(None, None, None, float(np.abs(self.sensitivity.values).max()))
        found, spots = self._margins_through(self.logarithms), self.spots.chosen(self.spots.clear)
        least = np.abs(spots.values) - spots.uncertainty  # a spot's uncertainty is not in the peak's
        return replace(found, peak_sensitivity=float(least.max(initial=found.peak_sensitivity)))

    @cached_property
    def uncertainty(self) -> Margins:
        """Each margin's standard deviation, when the points are moved at random by their own uncertainties."""
        random, points = np.random.default_rng(0), self.sensitivity.chosen(self.gain.clear)
        if len(points.values) < 2:
            return Margins(None, None, None, float(self.sensitivity.uncertainty.max()))
        moves = random.normal(size=(_DRAWS, len(points.values), 2)) @ [1, 1j] * points.uncertainty / np.sqrt(2)
        changes = np.log((1 / (points.values + moves) - 1) / self.clear.values)
        drawn = (self._margins_through(self.logarithms + change) for change in changes)
        own = self._margins_through(self.logarithms)
        figures = np.array([(*astuple(each), each.first_crossover_hz) for each in (*drawn, own)], dtype=float)
        gain, phase, crossover, peak, first = (
            None if np.isnan(column[-1]) else float(np.nanstd(np.abs(column))) for column in figures.T
        )
        return Margins(gain, phase, crossover, peak or 0.0, [] if first is None else [first])

    @property
    def phase_crossover_hz(self) -> float | None:
        """Where the gain margin is read."""
        if self.margins.gain_db is None:
            return None
        return self.nearest_hz(-(10 ** (-self.margins.gain_db / 20)))

    def nearest_hz(self, point: complex) -> float:
        """Where L comes nearest to this point."""
        return float(self.fine_hz[np.nanargmin(np.abs(self.between(self.fine_hz) - point))])

    @cached_property
    def _smoothers(self) -> tuple[Array, Array]:
        frequency_hz, values, uncertainty = astuple(self.clear)
        errors, steps = uncertainty / np.abs(values) / np.sqrt(2), np.diff(np.log(frequency_hz))
        bends = _BEND * steps[1:] * steps[:-1] / 2
        return (
            _smoother(np.log(frequency_hz), self.logarithms.real, errors, bends),
            _smoother(frequency_hz, self.logarithms.imag, errors, bends),
        )

    def _through(self, logarithms: Complex, frequency_hz: Array) -> Complex:
        known_hz, (of_size, of_phase) = self.clear.frequency_hz, self._smoothers
        size = np.interp(np.log(frequency_hz), np.log(known_hz), of_size @ logarithms.real)
        values = np.asarray(np.exp(size + 1j * np.interp(frequency_hz, known_hz, of_phase @ logarithms.imag)))
        for low, high in self.unseen_hz:
            values = np.where((low * (1 + 1e-9) < frequency_hz) & (frequency_hz < high * (1 - 1e-9)), np.nan, values)
        return values * self._known_part(frequency_hz)

    def _known_part(self, frequency_hz: Array) -> Complex:
        angles = 2 * np.pi * frequency_hz / self.rate_hz
        return self.resonant.response(angles) if self.resonant else np.ones(np.shape(angles), dtype=complex)

    @cached_property
    def resonant(self) -> System | None:
        """The designed controller, if it has poles too sharp for the tones to follow, and they show that it runs."""
        if not (self.designed and self.inverse_controller and len(sharp_poles(self.designed.poles))):
            return None
        points = self.inverse_controller.chosen(self.inverse_controller.clear)
        misses = np.abs(points.values * self.designed.response(2 * np.pi * points.frequency_hz / self.rate_hz) - 1)
        return self.designed if len(misses) and np.median(misses) < _SAME_CONTROLLER else None

    @cached_property
    def unseen_hz(self) -> list[tuple[float, float]]:
        """The gaps between tones that hold a resonator of an unknown controller. Nothing is claimed of L there.

        Across such a gap C leaps, against the way that it moves on either side.
        """
        if self.resonant or not self.inverse_controller or len(self.clear.values) < 4:
            return []
        frequency_hz, inverse, uncertainty = astuple(self.inverse_controller.chosen(self.gain.clear))
        with np.errstate(all="ignore"):
            steps, size = np.diff(1 / inverse), 1 / np.abs(inverse)
            least = np.maximum(_LEAP * size, 2 * _CLEARLY * uncertainty * size**2)
            leaps = (np.abs(steps) > np.maximum(least[1:], least[:-1])) & (np.diff(np.log(frequency_hz)) < _NARROW)
            against = ((steps[:-2] / steps[1:-1]).real < 0) & ((steps[2:] / steps[1:-1]).real < 0)
        return [(frequency_hz[gap], frequency_hz[gap + 1]) for gap in np.flatnonzero(leaps[1:-1] & against) + 1]

    def _margins_through(self, logarithms: Complex) -> Margins:
        # L is real at half the sample rate, so a last point that is near there says what it is.
        last_hz = self.clear.frequency_hz[-1]
        last, near = np.exp(logarithms[-1]) * self._known_part(last_hz), last_hz > _NEAR_NYQUIST * self.rate_hz
        at_nyquist, to_hz = np.sign(last.real) * abs(last) * near, self.rate_hz / (2 * np.pi)
        return loop_margins(
            lambda angles: np.where(angles < np.pi, self._through(logarithms, angles * to_hz), at_nyquist),
            self.fine_hz / to_hz,
            self.rate_hz,
        )
