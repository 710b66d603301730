"""Margins, peaks and stability of a loop."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..lti.frequency_response import NOISE_ALLOWANCE
from ..lti.system import Array, Complex, System, spectral_radius
from ..plant.cases import Case, PlantSet, angle_grid
from ..plant.model import Plant

LoopGain = Callable[[Array], Complex]


@dataclass(frozen=True)
class Margins:
    """A margin that does not exist is None. Of several, each is the one nearest to instability."""

    gain_db: float | None
    phase_deg: float | None
    crossover_hz: float | None
    peak_sensitivity: float


def _zeros(function: Callable[[Array], Array], angles: Array, values: Array, rank: Array) -> list[float]:
    """Where `values` changes sign, refined. A delay makes hundreds; the best few by `rank` are enough."""
    changes = np.flatnonzero(values[:-1] * values[1:] < 0)
    return [
        optimize.brentq(lambda x: function(np.array(x)), angles[i], angles[i + 1], xtol=1e-14, disp=False)
        for i in changes[np.argsort(rank[changes])][:8]
        if function(angles[i]) * function(angles[i + 1]) < 0
    ]


def peak(magnitude: Callable[[Array], Array], angles: Array) -> float:
    values = magnitude(angles)
    top = int(values.argmax())
    around = np.linspace(angles[max(top - 1, 0)], angles[min(top + 1, len(angles) - 1)], 101)
    return float(max(values[top], magnitude(around).max()))


def loop_margins(loop: LoopGain, angles: Array, sample_rate_hz: float) -> Margins:
    values = loop(angles)
    with np.errstate(divide="ignore"):
        level = np.log(np.abs(values))
    off_axis = np.abs(level) + np.where(values.real < 0, 0, 1e9)
    turns = [*_zeros(lambda w: loop(w).imag, angles, values.imag, off_axis), np.pi]
    gains = [-20 * np.log10(-value.real) for value in loop(np.array(turns)) if value.real < -1e-14]
    crossings = _zeros(lambda w: np.log(np.abs(loop(w))), angles, level, np.abs(np.angle(-values)))
    phases = {angle: np.degrees(np.angle(-loop(np.array(angle)))) for angle in crossings}
    crossover = min(phases, key=lambda angle: abs(phases[angle]), default=None)
    return Margins(
        gain_db=float(min(gains, key=abs)) if gains else None,
        phase_deg=None if crossover is None else float(phases[crossover]),
        crossover_hz=None if crossover is None else crossover * sample_rate_hz / (2 * np.pi),
        peak_sensitivity=peak(lambda w: 1 / np.abs(1 + loop(w)), angles),
    )


def margins(plant: Plant, feedback: System, sample_rate_hz: float) -> Margins:
    angles = angle_grid([plant.poles, feedback.poles], plant.delay_samples)
    return loop_margins(lambda w: plant.response(w) * feedback.response(w), angles, sample_rate_hz)


class Peaks(NamedTuple):
    sensitivity: float
    noise_gain: float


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
    plants = case.without_spread().measured(case.grid(feedback))
    return OnData(
        sensitivity=float(1 / distance.min()),
        frequency_hz=float(angles[distance.argmin()] * case.rate_hz / (2 * np.pi)),
        least_sensitivity=float(1 / (distance + NOISE_ALLOWANCE * uncertainty * np.abs(controller)).min()),
        stable=bool(plants.stable_rows(feedback.response(plants.angles), feedback.poles).all()),
    )


def closed_loop_radius(plant: Plant, feedback: System) -> float:
    """The radius of the loop's slowest pole, with the delay. Below 1 is stable."""
    a, b, c, _ = plant.system.delayed(plant.loop_delay_samples)
    return spectral_radius(
        np.block([[a - feedback.d * np.outer(b, c), np.outer(b, feedback.c)], [-np.outer(feedback.b, c), feedback.a]])
    )
