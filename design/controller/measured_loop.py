"""A loop's gain as it was measured at some frequencies: its margins, and whether a design's promise holds."""

from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..lti.frequency_response import NOISE_ALLOWANCE, FrequencyResponse
from ..lti.system import Array, Complex, System, sharp_poles
from ..plant.cases import sharp_angles
from .analysis import Margins, loop_margins, margins
from .design import Design

_DRAWS = 40
_BETWEEN_POINTS = 8
_BEND = 4.0  # of log L against log frequency, where nothing resonates: a second derivative, and a generous one
_CLEARLY = 2.5  # standard deviations
_FAINT = 0.5  # uncertainty over size. Such a point's phase is still good to about 20 degrees.
_LEAP, _NARROW = 0.3, 0.3  # shares: of the controller's gain, within this much of the frequency
_SAME_CONTROLLER = 0.15  # the share by which a typical tone may miss it
_NO_POINTS = FrequencyResponse.without_uncertainty([], [])
_NEAR_NYQUIST = 0.45  # of the sample rate
# What a figure may miss by, besides its uncertainty. No rig is closer to its linear model than this.
_SLACK_DB, _SLACK_DEG, SLACK_SHARE = 0.3, 1.0, 0.03
_ROUGH = 2.0  # a standard deviation of more slacks than this could hide a broken promise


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
        """Of the clear points of L, without a resonant controller's part. That is known, and the rest is smooth."""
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
        figures = np.array(
            [astuple(replace(each, crossover_hz=each.first_crossover_hz)) for each in drawn], dtype=float
        )
        own = self._margins_through(self.logarithms)
        gain, phase, crossover, peak = (
            None if value is None else float(np.nanstd(np.abs(np.append(column, value))))
            for value, column in zip(astuple(replace(own, crossover_hz=own.first_crossover_hz)), figures.T, strict=True)
        )
        return Margins(gain, phase, crossover, peak or 0.0)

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


def promised_margins(design: Design) -> Margins:
    """The worst of each figure over every plant that the design is meant for, on which it is stable."""
    feedback, rate_hz, table = design.law.feedback, design.rig.sample_rate_hz, design.rig.controller
    plants = [
        case.given.varied(*variation)
        for case in design.cases
        for variation in [case.nominal, *(case.spread if design.worst_sensitivity else [])]
    ]
    each = [margins(plant, feedback, rate_hz) for plant in plants]

    def least(values: list[float | None]) -> float | None:
        return min((abs(value) for value in values if value is not None), default=None)

    crossovers = [one.first_crossover_hz for one in each]
    peaks = [*(one.peak_sensitivity for one in each), design.measured_sensitivity or 0.0]
    return Margins(
        least([one.gain_db for one in each]),
        least([one.phase_deg for one in each]),
        None if None in crossovers else least(crossovers),
        max(*peaks, (table.searches and table.max_sensitivity) or 0.0),
    )


class _Promise(NamedTuple):
    name: str
    unit: str
    least: float
    slack: float
    found: float | None
    unsure: float


def _promises(loop: MeasuredLoop, promised: Margins) -> list[_Promise]:
    return [
        _Promise(name, unit, least, slack, getattr(loop.margins, key), getattr(loop.uncertainty, key) or 0.0)
        for key, name, unit, slack in (
            ("gain_db", "gain margin", " dB", _SLACK_DB),
            ("phase_deg", "phase margin", "°", _SLACK_DEG),
            ("first_crossover_hz", "crossover", " Hz", SLACK_SHARE * (promised.crossover_hz or 0.0)),
        )
        if (least := getattr(promised, key)) is not None
    ]


def _most_gain(loop: MeasuredLoop) -> Array:
    """The largest that |L| may be at each tone, noisy ones too."""
    return np.abs(loop.gain.values) + NOISE_ALLOWANCE * loop.gain.uncertainty


def broken_promises(loop: MeasuredLoop, promised: Margins) -> list[str]:
    """A clause for each figure that is worse than promised by more than the measurement's uncertainty explains."""
    found, broken = loop.margins, []
    for name, unit, least, slack, value, unsure in _promises(loop, promised):
        if value is not None and abs(value) + NOISE_ALLOWANCE * unsure + slack < least:
            broken.append(f"the {name} is {abs(value):.3g}{unit}, where at least {least:.3g}{unit} was promised")
    if promised.crossover_hz and found.crossover_hz is None and _most_gain(loop).max() < 1:
        broken.append(
            f"the loop's gain never reaches 1, where a crossover of {promised.crossover_hz:.3g} Hz was promised"
        )
    peak, most = found.peak_sensitivity, promised.peak_sensitivity
    if peak - NOISE_ALLOWANCE * loop.uncertainty.peak_sensitivity > most * (1 + SLACK_SHARE):
        broken.append(f"the peak sensitivity is {peak:.3g}, where at most {most:.3g} was promised")
    return broken


def unmeasured_promises(loop: MeasuredLoop, promised: Margins) -> list[str]:
    """A clause for each figure that the tones do not give, or give too roughly to show that it is as promised."""
    if len(loop.clear.values) < 2:
        return ["no margin was measured, since the loop's gain is lost in the noise"]
    clauses, found = [], loop.margins
    # Where the phase is lost in the noise, a gain that is small enough still shows the gain margin.
    beyond_db = -20 * np.log10(_most_gain(loop)[loop.gain.frequency_hz >= loop.clear.frequency_hz[-1]].max())
    for name, unit, least, slack, value, unsure in _promises(loop, promised):
        if value is None and (name != "gain margin" or beyond_db < least):
            clauses.append(f"the {name} was not measured")
        elif value is not None and unsure > _ROUGH * slack and abs(value) - NOISE_ALLOWANCE * unsure + slack < least:
            clauses.append(f"the {name} of {abs(value):.3g} ± {unsure:.2g}{unit} is too rough to judge")
    peak, unsure, most = found.peak_sensitivity, loop.uncertainty.peak_sensitivity, promised.peak_sensitivity
    if unsure > _ROUGH * SLACK_SHARE * most and peak + NOISE_ALLOWANCE * unsure > most * (1 + SLACK_SHARE):
        clauses.append(f"the peak sensitivity of {peak:.3g} ± {unsure:.2g} is too rough to judge")
    if not clauses and found.gain_db is None and found.phase_deg is None:
        return ["no margin was measured"]
    return clauses
