"""Frequency responses, each with one flaw."""

from dataclasses import replace

import numpy as np

from .plants import NOT_STABLE, RATE_HZ, STABLE, Truth, between, mode
from .records import Table

_OF_THE_GRID = ("sparse", "even steps", "ends early", "begins late")
_OF_THE_POINTS = ("clean", "noisy", "noise floor", "repeats", "unsettled", "wild points", "low coherence")
FLAWS = dict.fromkeys((*_OF_THE_GRID, *_OF_THE_POINTS, "weak modes", "needless --unstable"), STABLE) | {
    "not stable": NOT_STABLE
}


def with_weak_modes(truth: Truth, random: np.random.Generator) -> Truth:
    """The plant with two sharp resonances more, each beside an antiresonance."""
    for low, high in ((0.3, 0.5), (0.6, 0.9)):
        speed, damping = between(random, low, high), between(random, 0.005, 0.02)
        top = np.polymul(truth.top, mode(speed * random.choice([0.96, 1.04]), damping))
        truth = replace(truth, top=top, bottom=np.polymul(truth.bottom, mode(speed, damping)))
    return truth


def response(flaw: str, truth: Truth, random: np.random.Generator) -> Table:
    angles = _grid(flaw, truth, random)
    true = truth.analogue_response(angles) if random.random() < 0.5 else truth.response(angles)
    size, count, more = np.abs(true), len(angles), {}

    def noise(*shape: int) -> np.ndarray:
        return random.normal(size=(*shape, count, 2)) @ [1, 1j] / np.sqrt(2)

    values = true * (1 + {"clean": 1e-4, "noisy": 0.06}.get(flaw, between(random, 0.002, 0.015)) * noise())
    if flaw == "noise floor":
        values += 0.01 * size[0] * noise()
    elif flaw == "repeats":
        values[::5] *= 0.5
    elif flaw == "unsettled":
        values *= 1 - np.exp(
            1j * random.uniform(-1, 1) - np.arange(count) / max(count * between(random, 1e-3, 5e-3), 0.6)
        )
    elif flaw == "wild points":
        values *= 1 + 3 * noise() * (random.random(count) < 0.03)
    elif flaw == "low coherence":  # eight averages, with an input that is weak at both ends
        inputs = noise(8) / (1 + (angles[8] / angles) ** 3 + angles**2)
        outputs = true * inputs + 0.02 * size[0] * noise(8)
        cross, power = (outputs * inputs.conj()).sum(axis=0), (np.abs(inputs) ** 2).sum(axis=0)
        values, more = cross / power, {"Coherence": np.abs(cross) ** 2 / power / (np.abs(outputs) ** 2).sum(axis=0)}
    return {"Frequency (Hz)": angles * RATE_HZ / (2 * np.pi), "Real": values.real, "Imaginary": values.imag} | more


def _grid(flaw: str, truth: Truth, random: np.random.Generator) -> np.ndarray:
    low, high, count = truth.speed / 20, between(random, 1.2, 2.5), int(between(random, 60, 600))
    if flaw in ("even steps", "low coherence"):
        return np.linspace(0, high, 801 if flaw == "low coherence" else count)[1:]
    if flaw == "repeats":
        return np.repeat(np.geomspace(low, high, 80), 5)
    if flaw == "ends early":
        high = truth.speed * between(random, 0.3, 2)
    elif flaw == "begins late":
        low = truth.speed * between(random, 1.5, 4)
    return np.geomspace(low, high, {"sparse": 24, "weak modes": 500}.get(flaw, count))
