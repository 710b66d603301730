"""Choosing the order, the number of zeros and the delay from the data."""

from dataclasses import replace
from itertools import product

import numpy as np

from ..lti.frequency_response import scatter
from ..lti.system import Array, Complex, from_polynomials, spectral_radius
from ..rig.tables import MAX_ORDER
from .rational import Model, Structure, fit_structure, instrumented, unbiased, with_poles
from .spectra import Spectra

_SCANNED_ORDER = 6  # above it, the delay is known well enough to start from
_CAUTION = 1.0  # times ln(points) and the residual's power, for each number added: twice what BIC asks
_NEGLIGIBLE = 1e-3**2  # no number is added to explain less than this share of the output's power
_SCAN_POINTS = 12
_ALIKE = 1.2  # among models this close in cost, one that is simpler or easier to write is preferred
_NARROW_MODE_NUMBERS = 8  # what such a mode counts for beyond its own, since noise offers it so many places
_STRAY_SHARE = 0.015  # of its size: how far a point may be off, however clean its neighbours


def _price(spectra: Spectra, noise: float) -> float:
    """The fall in cost that one more parameter must bring, to be worth having."""
    power = float(np.sum(np.abs(spectra.output) ** 2))
    return max(_CAUTION * np.log(2 * len(spectra.angles)) * noise, _NEGLIGIBLE * power)


def pruned(spectra: Spectra, model: Model, stable: bool) -> Model:
    """The model without poles that zeros cancel. A search under feedback spends those on the instrument's own flaws."""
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
            if trial.cost <= _ALIKE * model.cost + 2 * count * _price(spectra, model.noise):
                return pruned(spectra, trial, stable)
    return model


def with_integrators(spectra: Spectra, model: Model) -> Model:
    """The model, with any pole that the data cannot tell from z = 1 put exactly there."""
    nearest = model.poles[np.argsort(np.abs(model.poles - 1), kind="stable")]
    # Under feedback the plain cost is biased, and the instrument's may be too sure of itself. Either may agree.
    views = [spectra] if spectra.instrument is None else [spectra, unbiased(spectra, model)]
    for count, view in product((2, 1), views):
        poles = np.concatenate([np.ones(count), nearest[count:]], dtype=complex)
        if count <= len(nearest) and abs(poles.imag.sum()) < 1e-12:
            free, trial = (with_poles(view, model, each) for each in (model.poles, poles))
            if trial.cost <= free.cost + count * _price(view, free.noise):
                return trial if spectra.instrument is None else instrumented(spectra, trial, False, steps=0)
    return model


def _size(model: Model) -> int:
    """How many numbers it has. An unstable pole counts for more, since a design must obey even one that is spurious."""
    return sum(model.structure[:2]) + 3 * int((np.abs(model.poles) > 1).sum())


def _narrow_modes(model: Model, angles: Array) -> int:
    """How many of its resonances are narrower than the gap between the points around them."""
    exponents = np.log(model.poles[model.poles.imag > 0])
    exponents = exponents[exponents.imag < angles[-1]]
    above = np.maximum(np.searchsorted(angles, exponents.imag), 1)
    return int(np.sum(2 * np.abs(exponents.real) < angles[above] - angles[above - 1]))


def _worth_of_narrow_modes(spectra: Spectra, model: Model, simpler: Model) -> float:
    """The fall in cost from `simpler` to `model`, less the price of the added parameters. Positive favours `model`.

    A narrow mode improves the fit at only a few points, so its price follows from the noise at those points.
    """
    mended = np.maximum(np.abs(simpler.residual) ** 2 - np.abs(model.residual) ** 2, 1e-300)
    mended /= mended.sum()
    noise = max(model.noise, mended @ scatter(model.residual, np.ones(len(mended))) ** 2)
    stray = mended @ np.abs(_STRAY_SHARE * spectra.output) ** 2
    numbers = _size(model) - _size(simpler)
    narrow = _narrow_modes(model, spectra.angles) - _narrow_modes(simpler, spectra.angles)
    price = max((numbers + _NARROW_MODE_NUMBERS * narrow) * _price(spectra, noise), numbers * _price(spectra, stray))
    return simpler.cost - model.cost - price


class Search:
    def __init__(
        self, spectra: Spectra, order: int | None, delay: int | None, stable: bool, rough: bool = False
    ) -> None:
        """A `rough` search only has to show the noise, so it keeps to a lower order, and is quick to add a number."""
        self._share_of_price = 0.5 if rough else 1.0
        self._spectra, self._delay, self._stable = spectra, delay, stable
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
        for order in self._orders if len(self._orders) > 1 or most <= 4 else range(2 - most % 2, most + 1, 2):
            # With no zeros the delay is sharply defined; with all of them, any shape can be had.
            for terms in {1, order}:
                self._descend(self._scan(order, terms))
            self._grow(order)
            if len(self._orders) > 1 and self._chosen().structure.order <= order - 3:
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

    def without_stray_modes(self, model: Model) -> Model:
        """The model without any mode that only fits the noise of the two response points beside it."""
        narrow = _narrow_modes(model, self._spectra.angles)
        worths = [
            (_worth_of_narrow_modes(self._spectra, model, other), other)
            for other in self._models.values()
            if other.structure.order in self._orders
            and other.structure.order < model.structure.order
            and _narrow_modes(other, self._spectra.angles) < narrow
            and self._survives_writing(other)
        ]
        worth, simpler = min(worths, key=lambda option: option[0], default=(0.0, model))
        return self.without_stray_modes(self._polished(simpler)) if worth < 0 else model

    def _polished(self, chosen: Model) -> Model:
        polished = fit_structure(self._spectra, chosen.structure, self._stable, chosen.poles, effort=40)
        return polished if self._survives_writing(polished) or not self._survives_writing(chosen) else chosen

    def _grow(self, order: int) -> None:
        """From the best model with two poles fewer, and a new mode where that misses most."""
        smaller = [model for model in self._models.values() if model.structure.order == order - 2]
        if not smaller:
            return
        base, angles = min(smaller, key=lambda model: model.cost), self._spectra.angles
        missed = np.convolve(np.abs(base.residual) ** 2, [1, 2, 1], "same")
        for _ in range(2):
            angle = angles[missed.argmax()]
            pole = np.exp(angle * complex(-0.02, 1))
            start = np.append(base.poles, [pole, pole.conjugate()])
            self._fit(Structure(order, order, base.structure.delay), start)
            missed[np.abs(angles - angle) < 0.15 * angle] = 0
        self._descend(self._models[Structure(order, order, base.structure.delay)])

    def _fit(self, structure: Structure, start: Complex | None = None) -> Model:
        known = self._models.get(structure)
        if known is None or start is not None:
            model = fit_structure(self._spectra, structure, self._stable, start, effort=5 if start is None else 3)
            if known is None or model.cost < known.cost:
                self._models[structure] = model
        return self._models[structure]

    def _scan(self, order: int, terms: int) -> Model:
        if self._delay is not None:
            return self._fit(Structure(order, terms, self._delay))
        points = 2 if order > _SCANNED_ORDER else 4 if self._likely else _SCAN_POINTS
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
            model, stride = (better, stride) if better.cost < 0.999 * model.cost else (model, stride // 2)

    def _chosen(self) -> Model:
        models = [model for model in self._models.values() if model.structure.order in self._orders]
        price = self._share_of_price * _price(
            self._spectra, min(self._models.values(), key=lambda model: model.cost).noise
        )
        ranked = sorted(models or self._models.values(), key=lambda model: model.cost + price * _size(model))
        alike = (model for model in ranked if model.cost <= _ALIKE * ranked[0].cost + price)
        return next(filter(self._survives_writing, alike), ranked[0])

    def _survives_writing(self, model: Model) -> bool:
        """Whether the poles stay stable when written. Near z = 1, rounding to 17 digits can carry them out."""
        return not self._stable or spectral_radius(from_polynomials(*model.polynomials()[:2]).a) < 1 - 1e-8
