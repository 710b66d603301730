"""Choosing the order, the number of zeros and the delay from the data, by one criterion."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..lti.system import Complex, from_polynomials, spectral_radius
from ..rig.tables import MAX_ORDER
from .rational import (
    SHARP_DAMPING,
    THOROUGH,
    WORTH_A_STEP,
    Model,
    Structure,
    fit_structure,
    held_stable,
    instrumented,
    unbiased,
    with_poles,
)
from .spectra import Spectra

# A linear model of a nonlinear rig, such as one with friction, lowers its cost by this much through spurious poles.
SLACK = 1.2
SURE_GAIN = 0.05  # of the response. An error within it is under the gain_spread that a design bears by default.
_POLE = 1.5  # parameters. A pole costs more than a zero, since each is a state of the controller.
_NEGLIGIBLE = 1e-6  # of the output's power. No parameter is added to explain less, since no rig is that linear.
_SCANNED_ORDER = 6  # above it, the delay is known well enough to start from
_SCAN_POINTS = 12  # delays that are tried at first. Each is then moved in ever smaller steps.
_PATIENCE = 3  # orders that gain nothing end the search. A mode needs two, and one more is spare.


@dataclass(frozen=True)
class Criterion:
    """The BIC, with a penalty on unstable poles. Called with a model, it gives a figure, and lower is better."""

    price: float  # the fall in cost that one more parameter must bring
    linear: bool = True  # on a rig that is not linear, each pole must gain more

    @classmethod
    def of(cls, spectra: Spectra, noise: float) -> "Criterion":
        """`noise` is the residual's power at each point. The price is twice what the BIC asks of real data."""
        power = float(np.sum(np.abs(spectra.output) ** 2))
        return cls(
            max(np.log(2 * len(spectra.angles)) * max(noise, spectra.least_noise), _NEGLIGIBLE * power), spectra.linear
        )

    def __call__(self, model: Model) -> float:
        """A controller must stabilise even a spurious unstable pole, so such a pole has to lower the cost further."""
        parameters = _POLE * np.count_nonzero(model.poles != 1) + model.structure.terms
        doubted = np.count_nonzero(np.abs(model.poles) > 1) + (0 if self.linear else model.structure.order)
        return float(model.cost * SLACK**doubted + self.price * parameters)


def under_feedback(spectra: Spectra, models: list[Model], stable: bool) -> Model:
    """The model that agrees best with the instrument. An unstable one must also beat its stable mirror image."""
    found = [_pruned(spectra, instrumented(spectra, model, stable), stable) for model in models]
    if np.abs(found[0].poles).max() > 1:
        mirrored = replace(found[0], poles=held_stable(found[0].poles))
        found.append(_pruned(spectra, instrumented(spectra, mirrored, True), True))
    return min(found, key=Criterion.of(spectra, found[0].noise))


def _pruned(spectra: Spectra, model: Model, stable: bool) -> Model:
    """The model without poles that zeros cancel. Under feedback, a search uses those to fit the instrument's errors."""
    order, terms, delay = model.structure
    zeros = 1 / (1 - np.roots(model.gains[::-1]))
    apart = np.abs(model.poles[:, None] - zeros).min(axis=1, initial=np.inf)
    for count in (1, 2) if terms > 1 else ():
        kept = model.poles[np.argsort(apart, kind="stable")[count:]]
        if len(kept) and terms > count:
            kept = kept if abs(kept.imag.sum()) < 1e-12 else kept.real.astype(complex)
            start = with_poles(spectra, replace(model, structure=Structure(order - count, terms - count, delay)), kept)
            trial = instrumented(spectra, start, stable)
            trial = trial if stable else with_integrators(spectra, trial)
            criterion = Criterion.of(spectra, model.noise)
            if criterion(trial) <= criterion(replace(model, cost=SLACK * model.cost)):
                return _pruned(spectra, trial, stable)
    return model


def without_tones(spectra: Spectra, model: Model) -> tuple[Spectra, Model]:
    """The model without modes that the input does not drive, and the spectra with those as tones.

    The free response of an undamped mode looks just like hum, so the search adds such a mode to explain a hum.
    """
    order, terms, delay = model.structure
    criterion, smaller = Criterion.of(spectra, model.noise), Structure(order - 2, max(min(terms, order) - 2, 1), delay)
    for pole in model.poles[model.poles.imag > 0] if order > 2 else ():
        ringing = replace(spectra, tones=(*spectra.tones, pole))
        others = model.poles[np.argsort(np.abs((model.poles - pole) * (model.poles - pole.conj())))[2:]]
        if criterion(trial := fit_structure(ringing, smaller, bool(abs(others).max() < 1), others)) < criterion(model):
            return without_tones(ringing, trial)
    return spectra, model


def with_integrators(spectra: Spectra, model: Model) -> Model:
    """The model, with any pole that the data cannot tell from z = 1 put exactly there."""
    nearest = model.poles[np.argsort(np.abs(model.poles - 1), kind="stable")]
    # Under feedback the plain cost is biased, and the instrument's may understate the noise. So either may accept the
    # pole.
    views = [spectra] if spectra.instrument is None else [spectra, unbiased(spectra, model)]
    for count, view in product((2, 1), views):
        poles = np.concatenate([np.ones(count), nearest[count:]], dtype=complex)
        if count <= len(nearest) and abs(poles.imag.sum()) < 1e-12:
            free, trial = (with_poles(view, model, each) for each in (model.poles, poles))
            # A pole that is slower than one cycle in the record is far below any loop's crossover, so it counts as an
            # integrator.
            too_slow = spectra.instrument is not None and np.abs(nearest[:count] - 1).max() < spectra.angles[0]
            if too_slow or min(trial, free, key=Criterion.of(view, free.noise)) is trial:
                return trial if spectra.instrument is None else instrumented(spectra, trial, False, steps=0)
    return model


class Search:
    def __init__(
        self, spectra: Spectra, order: int | None, delay: int | None, stable: bool, rough: bool = False
    ) -> None:
        """A `rough` search only has to show the noise, so it keeps to a lower order."""
        self._spectra, self._delay, self._stable = spectra, delay, stable
        # With as many zeros as poles, this leaves four real numbers of data for each parameter.
        most = max(min(_SCANNED_ORDER if rough else MAX_ORDER, len(spectra.angles) // 4), 1)
        self._orders = range(1, most + 1) if order is None else [order]
        self._likely: list[int] = []
        self._models: dict[Structure, Model] = {}
        self._latest = min(spectra.peak_lag() + 1, spectra.longest_delay)

    def best(self, likely_delay: int | None = None) -> Model:
        """A `likely_delay`, from an earlier search, spares most of the scan."""
        self._likely = [] if likely_delay is None else [max(likely_delay, 0)]
        most = self._orders[-1]
        # A high order that was asked for is reached through the lower ones too.
        for order in self._orders if len(self._orders) > 1 else range(2 - most % 2, most + 1, 2):
            # Models with no zeros show the delay most sharply, and those with every zero can fit any shape. Both are
            # tried.
            for terms in {1, order}:
                self._descend(self._scan(order, terms))
            self._grow(order)
            if len(self._orders) > 1 and self._chosen().structure.order <= order - _PATIENCE:
                break
        for _ in range(2):
            leader = self._chosen()
            for order in {leader.structure.order, leader.structure.order - 1, leader.structure.order + 1}.intersection(
                self._orders
            ):
                start = leader.poles if order == leader.structure.order else None
                for terms in range(1, order + 1):
                    self._descend(self._fit(Structure(order, terms, leader.structure.delay), start))
            if self._chosen() is leader:
                break
        return self._polished(self._chosen())

    def _polished(self, chosen: Model) -> Model:
        stable = bool(np.abs(chosen.poles).max() < 1)
        polished = fit_structure(self._spectra, chosen.structure, stable, chosen.poles, effort=THOROUGH)
        return polished if self._survives_writing(polished) or not self._survives_writing(chosen) else chosen

    def _grow(self, order: int) -> None:
        """A model of this order, from the best with two poles fewer plus a mode where that one's error is largest."""
        smaller = [model for model in self._models.values() if model.structure.order == order - 2]
        if not smaller:
            return
        base, angles = min(smaller, key=lambda model: model.cost), self._spectra.angles
        angle = angles[np.convolve(np.abs(base.residual) ** 2, [1, 2, 1], "same").argmax()]
        pole = np.exp(angle * complex(-SHARP_DAMPING, 1))
        start = np.append(base.poles, [pole, pole.conjugate()])
        self._descend(self._fit(Structure(order, order, base.structure.delay), start))

    def _fit(self, structure: Structure, start: Complex | None = None) -> Model:
        known = self._models.get(structure)
        if known is None or start is not None:
            model = fit_structure(self._spectra, structure, self._stable, start)
            found = [model, *([known] if known else [])]
            if np.abs(model.poles).max() > 1:  # an unstable model must beat its stable mirror image
                found.append(fit_structure(self._spectra, structure, True, held_stable(model.poles)))
            self._models[structure] = min(found, key=Criterion(0.0))
        return self._models[structure]

    def _scan(self, order: int, terms: int) -> Model:
        if self._delay is not None:
            return self._fit(Structure(order, terms, self._delay))
        points = 2 if order > _SCANNED_ORDER or self._likely else _SCAN_POINTS
        delays = {*np.linspace(0, self._latest, points).astype(int).tolist(), *self._likely}
        delays |= {self._chosen().structure.delay} if self._models else set()
        return min(
            (self._fit(Structure(order, terms, delay)) for delay in sorted(delays)), key=lambda model: model.cost
        )

    def _descend(self, model: Model) -> None:
        """Move the delay in ever smaller steps while that helps."""
        stride = 0 if self._delay is not None else max(self._latest // (2 * _SCAN_POINTS), 1)
        while stride:
            delays = (model.structure.delay + stride, model.structure.delay - stride)
            nearby = [
                self._fit(model.structure._replace(delay=delay), model.poles)
                for delay in delays
                if self._spectra.least_delay <= delay <= self._spectra.longest_delay
            ]
            better = min(nearby, key=lambda other: other.cost, default=model)
            model, stride = (better, stride) if better.cost < WORTH_A_STEP * model.cost else (model, stride // 2)

    def _chosen(self) -> Model:
        models = [model for model in self._models.values() if model.structure.order in self._orders]
        criterion = Criterion.of(self._spectra, min(self._models.values(), key=lambda model: model.cost).noise)
        ranked = sorted(models or self._models.values(), key=criterion)
        alike = (model for model in ranked if model.cost <= SLACK * ranked[0].cost + criterion.price)
        return next(filter(self._survives_writing, alike), ranked[0])

    def _survives_writing(self, model: Model) -> bool:
        """Whether the poles stay stable when written. Near z = 1, rounding to 17 digits can carry them out."""
        return not self._stable or spectral_radius(from_polynomials(*model.polynomials()[:2]).a) < 1 - 1e-8
