"""Margins, peaks and stability of a loop, and what it leaves of the disturbance."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from coanda.contract.results import KeepsUnlisted, Unlisted

from ..lti.frequency_response import NOISE_ALLOWANCE
from ..lti.system import Array, Complex, System
from ..plant.cases import Case, PlantSet, loop_grid, within_the_circle
from ..plant.model import Plant
from .requirements import first_rise_hz

LoopGain = Callable[[Array], Complex]


@dataclass(frozen=True)
class Margins(KeepsUnlisted):
    """A margin that does not exist is None. Of several, each is the one nearest to instability."""

    gain_db: float | None
    phase_deg: float | None
    crossover_hz: float | None  # where `phase_deg` is read
    peak_sensitivity: float
    crossovers_hz: Unlisted[Sequence[float]] = ()  # each place where the loop's gain is 1, rising
    bandwidth_hz: Unlisted[float | None] = None  # where |S| first rises to -3 dB

    @property
    def first_crossover_hz(self) -> float | None:
        return self.crossovers_hz[0] if self.crossovers_hz else self.crossover_hz


def _zeros(function: Callable[[Array], Array], angles: Array, values: Array, rank: Array, most: int) -> list[float]:
    """The refined angles where `values` changes sign. A delay makes hundreds, so only the `most` best by `rank`."""
    changes = np.flatnonzero(values[:-1] * values[1:] < 0)
    return [
        optimize.brentq(lambda x: function(np.array(x)), angles[i], angles[i + 1], xtol=1e-14, disp=False)
        for i in changes[np.argsort(rank[changes])][:most]
        if function(angles[i]) * function(angles[i + 1]) < 0
    ]


def peak(magnitude: Callable[[Array], Array], angles: Array) -> float:
    values = magnitude(angles)
    top = int(np.nanargmax(values))
    around = np.linspace(angles[max(top - 1, 0)], angles[min(top + 1, len(angles) - 1)], 101)
    return float(np.nanmax(np.append(magnitude(around), values[top])))


def loop_margins(loop: LoopGain, angles: Array, sample_rate_hz: float) -> Margins:
    """The margins of a loop's gain. Where `loop` is NaN it is not known, and sets no margin."""
    values = loop(angles)
    known = np.isfinite(values)
    with np.errstate(divide="ignore"):
        level = np.log(np.abs(values))
    off_axis = np.abs(level) + np.where(values.real < 0, 0, 1e9)
    turns = [*_zeros(lambda w: loop(w).imag, angles, values.imag, off_axis, 8), np.pi]
    gains = [-20 * np.log10(-value.real) for value in loop(np.array(turns)) if value.real < -1e-14]
    crossings = _zeros(lambda w: np.log(np.abs(loop(w))), angles, level, np.abs(np.angle(-values)), 128)
    phases = {angle: np.degrees(np.angle(-loop(np.array(angle)))) for angle in crossings}
    crossover = min(phases, key=lambda angle: abs(phases[angle]), default=None)
    return Margins(
        gain_db=float(min(gains, key=abs)) if gains else None,
        phase_deg=None if crossover is None else float(phases[crossover]),
        crossover_hz=None if crossover is None else crossover * sample_rate_hz / (2 * np.pi),
        peak_sensitivity=peak(lambda w: 1 / np.abs(1 + loop(w)), angles),
        crossovers_hz=sorted(angle * sample_rate_hz / (2 * np.pi) for angle in crossings),
        bandwidth_hz=first_rise_hz(angles[known] * sample_rate_hz / (2 * np.pi), 1 / np.abs(1 + values[known])) or None,
    )


def margins(plant: Plant, feedback: System, sample_rate_hz: float) -> Margins:
    angles = loop_grid(plant, feedback, plant.delay_samples)
    return loop_margins(lambda w: plant.response(w) * feedback.response(w), angles, sample_rate_hz)


class Peaks(NamedTuple):
    sensitivity: float
    noise_gain: float

    @property
    def words(self) -> str:
        """As limits in a rig file."""
        return f"max_sensitivity = {self.sensitivity:g} and max_noise_gain = {self.noise_gain:g}"


def peaks_over(sets: Iterable[PlantSet], feedback: System) -> Peaks | None:
    """The greatest over every plant in `sets`, or None if the loop is unstable on one."""
    found = Peaks(0.0, 0.0)
    for plants in sets:
        controller = feedback.response(plants.angles)
        if not plants.stable_rows(controller, feedback.poles).all():
            return None
        found = Peaks(
            *(max(so_far, float(new.max())) for so_far, new in zip(found, plants.peaks(controller), strict=True))
        )
    return found


def worst_peaks(cases: Iterable[Case], feedback: System) -> Peaks | None:
    """The worst peaks on the models, over their spreads, or None if the loop is unstable on any."""
    return peaks_over((case.modelled(case.grid(feedback)) for case in cases), feedback)


class OnData(NamedTuple):
    sensitivity: float  # the peak on the measured points, as they are
    frequency_hz: float
    least_sensitivity: float  # the lowest that their noise leaves room for
    stable: bool


def on_data(case: Case, feedback: System) -> OnData:
    angles, values, uncertainty = case.measured_points()
    controller = feedback.response(angles)
    distance = np.abs(1 + values * controller)
    plants = case.without_spread().fine_sets(feedback)[-1]
    return OnData(
        sensitivity=float(1 / distance.min()),
        frequency_hz=float(angles[distance.argmin()] * case.rate_hz / (2 * np.pi)),
        least_sensitivity=float(1 / (distance + NOISE_ALLOWANCE * uncertainty * np.abs(controller)).min()),
        stable=bool(plants.stable_rows(feedback.response(plants.angles), feedback.poles).all()),
    )


def closed_loop_poles(plant: Plant, feedback: System) -> Complex:
    """The poles of the loop, with the plant's delay as states."""
    a, b, c, _ = plant.system.delayed(plant.loop_delay_samples)
    rows = [[a - feedback.d * np.outer(b, c), np.outer(b, feedback.c)], [-np.outer(feedback.b, c), feedback.a]]
    return np.linalg.eigvals(np.block(rows)).astype(complex)


def visible_poles(plant: Plant, feedback: System, least_share: float) -> Complex:
    """The loop's poles. A controller's pole that feedback barely moves, and a step barely shows, is given as 0."""
    poles = closed_loop_poles(plant, feedback)
    speeds = np.maximum(np.abs(1 - poles), 1e-12)
    moves = np.abs(poles[:, None] - feedback.poles).min(axis=1, initial=np.inf) / speeds
    beside = 1.1 * speeds  # where a resonator's own gain is over
    shares = moves / np.abs(1 + plant.response(beside) * feedback.response(beside))
    idle = (moves < 0.1) & (shares < least_share)
    return np.where(idle, 0, poles)


def closed_loop_radius(plant: Plant, feedback: System) -> float:
    """The radius of the loop's slowest pole. Below 1 is stable."""
    return float(np.abs(closed_loop_poles(plant, feedback)).max())


@dataclass(frozen=True, eq=False)
class Residual:
    """Powers in V², for each of these bands. The ADC's rounding is in them, since the sensor's reading holds it."""

    edges_hz: Array
    open_loop: Array
    output: Array
    control: Array
    output_without_rounding: Array

    @classmethod
    def of(cls, case: Case, feedback: System) -> "Residual":
        """The residual on the case's nominal model."""
        assert case.disturbance
        angles = within_the_circle([case.without_spread().grid(feedback), case.disturbance.telling_angles(200)])
        (powers, rounding), controller = case.disturbance.cell_powers(angles), feedback.response(angles)
        left = 1 / np.abs(1 + case.plant.response(angles) * controller) ** 2
        output = left * (read := powers + rounding)
        return cls(
            case.disturbance.cell_edges_hz(angles), read, output, np.abs(controller) ** 2 * output, left * powers
        )


def rms(powers: Array) -> float:
    return float(np.sqrt(powers.sum()))
