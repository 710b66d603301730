"""Choosing the order, the number of zeros and the delay from the data."""

import numpy as np

from ..linear import Complex, from_polynomials, spectral_radius
from .rational import Model, Structure, fit_structure
from .spectra import Spectra

MAX_CHOSEN_ORDER = 8
_CAUTION = 1.0  # times ln(points) and the residual's power, for each number added: twice what BIC asks
_NEGLIGIBLE = 1e-3**2  # no number is added to explain less than this share of the output's power
_SCAN_POINTS = 12
_ALIKE = 1.2  # among models this close in cost, one whose polynomials stay stable is preferred


class Search:
    def __init__(self, spectra: Spectra, order: int | None, delay: int | None, stable: bool) -> None:
        self._spectra, self._delay, self._stable = spectra, delay, stable
        most = max(min(MAX_CHOSEN_ORDER, len(spectra.angles) // 4), 1)
        self._orders = range(1, most + 1) if order is None else [order]
        self._models: dict[Structure, Model] = {}
        self._latest = min(spectra.peak_lag() + 1, spectra.longest_delay)

    def best(self) -> Model:
        for order in self._orders:
            # With no zeros the delay is sharply defined; with all of them, any shape can be had.
            for terms in {1, order}:
                self._descend(self._scan(order, terms))
            if self._chosen().structure.order <= order - 3:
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
        chosen = self._chosen()
        polished = fit_structure(self._spectra, chosen.structure, self._stable, chosen.poles, effort=40)
        return polished if self._survives_writing(polished) or not self._survives_writing(chosen) else chosen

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
        delays = set(np.linspace(0, self._latest, _SCAN_POINTS).astype(int).tolist())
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
                if -1 <= delay <= self._spectra.longest_delay
            ]
            better = min(nearby, key=lambda other: other.cost, default=model)
            model, stride = (better, stride) if better.cost < 0.999 * model.cost else (model, stride // 2)

    def _chosen(self) -> Model:
        spectra = self._spectra
        noise = min(self._models.values(), key=lambda model: model.cost).noise
        price = max(
            _CAUTION * np.log(2 * len(spectra.angles)) * noise, _NEGLIGIBLE * float(np.sum(np.abs(spectra.output) ** 2))
        )
        ranked = sorted(self._models.values(), key=lambda model: model.cost + price * sum(model.structure[:2]))
        alike = (model for model in ranked if model.cost <= _ALIKE * ranked[0].cost + price)
        return next(filter(self._survives_writing, alike), ranked[0])

    def _survives_writing(self, model: Model) -> bool:
        """Poles that crowd z = 1 can cross the circle when a polynomial is rounded, even to 17 digits."""
        return not self._stable or spectral_radius(from_polynomials(*model.polynomials()[:2]).a) < 1 - 1e-8
