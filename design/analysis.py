"""Margins, peaks and stability of a loop."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from .linear import Array, Complex, System, spectral_radius
from .plant import Plant

Response = Callable[[Array], Complex]


@dataclass(frozen=True)
class Margins:
    """A margin that does not exist is None. Of several, each is the one nearest to instability."""

    gain_db: float | None
    phase_deg: float | None
    crossover_hz: float | None
    peak_sensitivity: float


def angle_grid(systems: Iterable[System], delay_samples: int) -> Array:
    """Angles fine enough for every resonance, and for each turn that the delay makes."""
    parts = [np.geomspace(1e-8, np.pi, 1600), np.linspace(1e-8, np.pi, 12 * delay_samples + 200)]
    for system in systems:
        parts += [
            np.angle(pole) + max(abs(1 - abs(pole)), 1e-9) * np.linspace(-6, 6, 48)
            for pole in system.poles
            if pole.imag > 0
        ]
    angles = np.unique(np.concatenate(parts))
    return angles[(angles > 0) & (angles <= np.pi)]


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


def loop_margins(loop: Response, angles: Array, sample_rate_hz: float) -> Margins:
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
    angles = angle_grid([plant.system, feedback], plant.delay_samples)
    return loop_margins(lambda w: plant.response(w) * feedback.response(w), angles, sample_rate_hz)


def noise_scale(plant: Plant) -> float:
    """K_DC, or 1 for a plant that has none."""
    return abs(plant.dc_gain) if np.isfinite(plant.dc_gain) else 1.0


def fine_grid(plant: Plant, feedback: System, spread: list[tuple[float, int]]) -> Array:
    angles = angle_grid([plant.system, feedback], max(delay for _, delay in spread))
    return np.union1d(angles, np.geomspace(1e-5, np.pi, 3000))


def worst_peaks(plant: Plant, feedback: System, spread: list[tuple[float, int]]) -> tuple[float, float]:
    """The greatest sensitivity and noise gain over gains and delays. K_DC is each case's own."""
    angles = fine_grid(plant, feedback, spread)
    controller = feedback.response(angles)
    loop, noise = controller * plant.system.response(angles), noise_scale(plant) * np.abs(controller)
    worst_sensitivity = worst_noise = 0.0
    for gain, delay in spread:
        sensitivity = 1 / np.abs(1 + gain * loop * np.exp(-1j * delay * angles))
        worst_sensitivity = max(worst_sensitivity, float(sensitivity.max()))
        worst_noise = max(worst_noise, float((gain * noise * sensitivity).max()))
    return worst_sensitivity, worst_noise


def closed_loop_radius(plant: Plant, feedback: System) -> float:
    """The radius of the loop's slowest pole, with the delay. Below 1 is stable."""
    a, b, c, d = plant.system
    delay = plant.loop_delay_samples
    if delay:
        a = linalg.block_diag(a, np.eye(delay, k=1))
        a[: len(b), len(b)] = b
        c = np.concatenate([c, [d], np.zeros(delay - 1)])
        b = np.eye(len(a))[-1]
    return spectral_radius(
        np.block([[a - feedback.d * np.outer(b, c), np.outer(b, feedback.c)], [-np.outer(feedback.b, c), feedback.a]])
    )


def stable_over(plant: Plant, feedback: System, spread: list[tuple[float, int]]) -> bool:
    """Whether a loop that is stable on `plant` is so at every gain and delay.

    A pole can only cross the unit circle by changing how often 1 + L winds round the origin.
    """
    angles = angle_grid([plant.system, feedback], max(delay for _, delay in spread))
    loop = feedback.response(angles) * plant.system.response(angles)

    def winding(gain: float, delay: int) -> float:
        return float(np.unwrap(np.angle(1 + gain * loop * np.exp(-1j * delay * angles)))[-1])

    nominal = winding(1.0, plant.delay_samples)
    return all(abs(winding(gain, delay) - nominal) < np.pi / 2 for gain, delay in spread)
