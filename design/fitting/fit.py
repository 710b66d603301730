"""A fitted plant, and how it is judged."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from coanda.contract.errors import InputError
from coanda.contract.results import Described, KeepsUnlisted, Unlisted

from ..lti import toolbox
from ..lti.system import Complex, System, balanced, from_polynomials, rounding_share
from ..rig.tables import MAX_DELAY_SAMPLES, MAX_ORDER
from .rational import Model

POOR_PERCENT = 70.0  # below this, the error has over a tenth of the power of the data
DEFAULT_SPLIT = 0.75  # most is fitted, and a quarter is still enough to judge by
_MOST_ROUNDING = 1e-3  # of the response, for a plant to be written as polynomials
_ANGLES = np.append(0.0, np.geomspace(1e-6, 3, 200))  # at which that is checked


@dataclass(frozen=True)
class Fit(KeepsUnlisted, Described):
    """A plant as a rig file takes it. `fit_percent` is 100 (1 - |error| / |data - its mean|)."""

    described_by = "fit:model_page"

    numerator: list[float]
    denominator: list[float]
    delay_samples: int
    sample_period_s: float
    fit_percent: float = 0.0
    held_out: bool = False  # whether `fit_percent` is from data that the fit did not see
    notes: Unlisted[Sequence[str]] = ()  # on the data: what was left out, or allowed for
    model: Unlisted[Model | None] = None  # as it was fitted, with the poles' digits that polynomials lose

    @property
    def order(self) -> int:
        return len(self.denominator) - 1

    @property
    def warnings(self) -> list[str]:
        poor = (
            f"This is a poor fit, at {self.fit_percent:.1f} %. Check the choice of input and output, and look for "
            "noise, drift or nonlinearity."
        )
        unseen = "No data could be held out, so the fit is judged on the data that it was fitted to."
        rounded = (
            "This plant is so slow for its sample rate that double precision cannot safely hold its numerator and "
            "denominator. Use its a, b, c and d instead, as a new rig file does."
        )
        found = list(self.notes)
        if not self.fit_percent >= POOR_PERCENT:
            found.append(poor)
        if not self.held_out:
            found.append(unseen)
        if "a" in self.plant:
            found.append(rounded)
        return found

    @property
    def integrates(self) -> bool:
        return integrators_in(self.system) > 0

    @cached_property
    def system(self) -> System:
        """The plant without its delay."""
        if self.model and self.model.polynomials()[:2] == (self.numerator, self.denominator):
            return self.model.system()
        return from_polynomials(self.numerator, self.denominator)

    @cached_property
    def plant(self) -> dict[str, Any]:
        """The keys of [plant]: polynomials, or a state space where doubles cannot hold those."""
        with np.errstate(all="ignore"):
            exact, written = (
                each.response(_ANGLES[1:]) for each in (self.system, from_polynomials(self.numerator, self.denominator))
            )
            error = np.abs(written - exact) / np.maximum(np.abs(exact), 1e-6 * np.abs(exact).max())
        form: dict[str, Any] = {"numerator": self.numerator, "denominator": self.denominator}
        if max(error.max(), rounding_share(self.denominator, _ANGLES[int(self.integrates) :]).max()) > _MOST_ROUNDING:
            a, b, c, d = balanced(self.system)
            form = {"a": a.tolist(), "b": b.tolist(), "c": c.tolist(), "d": float(d)}
        return form | {"delay_samples": self.delay_samples}

    def response(self, frequency_hz: ArrayLike) -> Complex:
        angles = 2 * np.pi * self.sample_period_s * np.asarray(frequency_hz)
        return self.system.response(angles) * np.exp(-1j * angles * self.delay_samples)

    def to_control(self) -> Any:
        """The plant with its delay, as a python-control StateSpace in discrete time."""
        return toolbox.to_control(self.system, self.sample_period_s, self.delay_samples)


def fit_of(
    model: Model, period_s: float, percent: float = 0.0, held_out: bool = False, notes: Sequence[str] = ()
) -> Fit:
    return Fit(*model.polynomials(), period_s, percent, held_out, list(notes), model)


def percent_of(data: np.ndarray, errors: np.ndarray) -> float:
    """The fit in percent, leaving out errors that are NaN."""
    if (lost := np.isnan(errors)).any():
        data, errors = data[~lost], errors[~lost]
    with np.errstate(all="ignore"):
        return float(100 * (1 - np.linalg.norm(errors) / np.linalg.norm(data - data.sum() / len(data))))


@dataclass(frozen=True)
class Options:
    period_s: float
    order: int | None = None
    delay_samples: int | None = None
    split: float | None = None
    unstable: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.period_s < np.inf:
            raise InputError("--period: must be a positive number of seconds.")
        if self.order is not None and not 1 <= self.order <= MAX_ORDER:
            raise InputError(f"--order: must be from 1 to {MAX_ORDER}.")
        if self.delay_samples is not None and not 0 <= self.delay_samples <= MAX_DELAY_SAMPLES:
            raise InputError(f"--delay: must be from 0 to {MAX_DELAY_SAMPLES} samples.")
        if self.split is not None and not 0 < self.split <= 1:
            raise InputError("--split: is the share of the data to fit to. Give a number above 0, up to 1.")


def integrators_in(system: System) -> int:
    """How many poles lie at z = 1. The tolerance is wide, since rounding moves a double pole by its square root."""
    return int(np.sum(np.abs(system.poles - 1) < 1e-7))
