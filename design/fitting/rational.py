"""Least squares for one structure: a given number of poles and zeros, and a given delay.

Polynomials are in powers of z - 1, which stay well conditioned however fast the sampling.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.linalg import lapack

from ..lti.system import Array, Complex, System, companion_form, from_shifted
from .spectra import Spectra

QUICK, THOROUGH = 4, 40  # steps of a fit: enough to rank structures, and enough to converge
WORTH_A_STEP = 0.999  # of the cost. Where a step gains less than this, a search would only wander.
SHARP_DAMPING = 0.025  # assumed, of a mode that a model or a measurement has missed. Its peak is 20 times its skirts.
_LARGEST_RADIUS = 1 - 1e-7  # of a stable pole: it takes ten million samples, which no record can tell from for ever


class Structure(NamedTuple):
    order: int
    terms: int  # of the numerator
    delay: int  # -1 is feedthrough


@dataclass(frozen=True)
class Model:
    structure: Structure
    poles: Complex
    gains: Array  # the numerator in powers of 1 - 1/z, after 1 + delay samples
    residual: Complex
    cost: float
    noise: float  # the residual's power where the model has most to explain

    def polynomials(self) -> tuple[list[float], list[float], int]:
        """Numerator and denominator in rising powers of 1/z, and the delay."""
        numerator = np.array(Polynomial(self.gains)(Polynomial([1, -1])).coef, dtype=float).tolist()
        delay = self.structure.delay
        return [0.0, *numerator] if delay >= 0 else numerator, np.poly(self.poles).real.tolist(), max(delay, 0)

    def system(self) -> System:
        """The state space without the delay. It is made without passing through polynomials in z."""
        order, _, delay = self.structure
        step, z = Polynomial([0, 1]), Polynomial([1, 1])
        terms = (gain * step**k * z ** (order - k - (delay >= 0)) for k, gain in enumerate(self.gains))
        top = sum(terms, Polynomial([0])).coef
        falling = np.pad(top, (0, order + 1 - len(top)))[::-1]
        return from_shifted(companion_form(list(falling), list(np.poly(self.poles - 1).real)))


def real_least_squares(columns: Complex, target: Complex) -> Array:
    """The real least-squares solution, straight from LAPACK, since a search solves thousands of small ones."""
    rows, count = columns.shape
    system = np.zeros((2 * rows + count, count + 1), order="F")
    system[:rows, :-1], system[rows : 2 * rows, :-1] = columns.real, columns.imag
    system[:rows, -1], system[rows : 2 * rows, -1] = target.real, target.imag
    scale = np.sqrt(np.einsum("ij,ij->j", system, system))[:-1] + 1e-300
    system[:, :-1] /= scale
    np.fill_diagonal(system[2 * rows :], 1e-10)  # keeps a spare term from making it singular
    triangle = lapack.dgeqrf(system, overwrite_a=True)[0][:count]
    return np.asarray(lapack.dtrtrs(triangle[:, :-1], triangle[:, -1])[0] / scale)


def _polynomial(poles: Complex) -> Array:
    """The polynomial in falling powers of z - 1. NumPy's `poly` is slower, for checking its argument."""
    coefficients = [1 + 0j]
    for root in (poles - 1).tolist():
        coefficients = [own - root * higher for own, higher in zip([*coefficients, 0], [0, *coefficients], strict=True)]
    return np.array(coefficients).real


def _orthogonal_to(instruments: Complex, columns: Complex, target: Complex) -> Array:
    """The real weights for `columns` whose error is orthogonal to `instruments`."""
    sure, real, wanted = (np.concatenate([each.real, each.imag]) for each in (instruments, columns, target))
    basis = np.linalg.qr(sure / (np.linalg.norm(sure, axis=0) + 1e-300))[0]
    scale = np.linalg.norm(real, axis=0) + 1e-300
    return np.asarray(np.linalg.lstsq(basis.T @ real / scale, basis.T @ wanted, rcond=1e-11)[0] / scale)


class _LeastSquares:
    def __init__(self, spectra: Spectra, structure: Structure, stable: bool) -> None:
        self._structure, self._stable, self.output = structure, stable, spectra.output
        order, terms, delay = structure
        self._step = np.expm1(1j * spectra.angles)
        z = 1 + self._step
        self._powers = self._step[:, None] ** np.arange(order)
        self._known = (self._step / z)[:, None] ** np.arange(terms) * (spectra.delayed_input(delay) * z ** (order - 1))[
            :, None
        ]
        if spectra.transient is not None:
            self._known = np.hstack([self._known, self._powers * (z * spectra.transient)[:, None]])
        self._trends = np.hstack([spectra.trends, spectra.tone_shapes]) if spectra.drifts else spectra.tone_shapes

    def _denominator(self, poles: Complex) -> Complex:
        return (self._step - (poles[:, None] - 1)).prod(axis=0)[:, None]

    def model(self, poles: Complex) -> tuple[Model, Complex]:
        """The best numerator for these poles, and the output that it gives."""
        columns = np.hstack([self._known * (1 / self._denominator(poles)), self._trends])
        gains = real_least_squares(columns, self.output)
        fitted = columns @ gains
        drift = self._trends @ gains[self._known.shape[1] :]
        errors, explained = np.abs(self.output - fitted) ** 2, np.abs(fitted)
        noise = max(errors.mean(), errors @ explained / (explained.sum() + 1e-300))
        return Model(
            self._structure,
            poles,
            gains[: self._structure.terms],
            self.output - fitted,
            float(errors.sum()),
            float(noise),
        ), np.asarray(fitted - drift, dtype=complex)

    def moved(self, poles: Complex, output: Complex) -> Complex:
        """New poles. With the measured output this is a Sanathanan-Koerner step; with the model's, Gauss-Newton."""
        return self.changed(poles, real_least_squares(self.slopes(poles, output), self.output))

    def changed(self, poles: Complex, change: Array) -> Complex:
        polynomial = _polynomial(poles)
        polynomial[1:] += change[-len(poles) :][::-1]
        moved = (1 + np.roots(polynomial)).astype(complex)
        return held_stable(moved) if self._stable else moved

    def slopes(self, poles: Complex, output: Complex) -> Complex:
        """The output's derivatives: first by the numerator's coefficients, and last by the denominator's."""
        inverse = 1 / self._denominator(poles)
        return np.hstack([self._known * inverse, self._trends, self._powers * (-output[:, None] * inverse)])


def held_stable(poles: Complex) -> Complex:
    """The poles, with those outside the unit circle mirrored into it."""
    radius = np.maximum(np.abs(poles), 1e-300)
    return poles * np.minimum(np.minimum(radius, 1 / radius), _LARGEST_RADIUS) / radius


def with_poles(spectra: Spectra, model: Model, poles: Complex) -> Model:
    return _LeastSquares(spectra, model.structure, False).model(poles)[0]


def unbiased(spectra: Spectra, model: Model) -> Spectra:
    if spectra.instrument is None:
        return spectra
    return spectra.unbiased(model.system().response(spectra.angles), max(model.structure.delay, 0))


def instrumented(spectra: Spectra, model: Model, stable: bool, steps: int = 10) -> Model:
    """The model of this structure whose residual is uncorrelated with the instrument. With no steps, its poles stay."""
    assert spectra.instrument is not None
    order, terms, _ = model.structure
    real, sure = (_LeastSquares(each, model.structure, stable) for each in (spectra, spectra.unbiased()))
    poles, gains = model.poles, model.gains
    for left in reversed(range(steps + 1)):
        columns = slice(None if left else -order)
        slopes = real.slopes(poles, real.output)[:, columns]
        clean = sure.slopes(poles, sure.slopes(poles, real.output)[:, :terms] @ gains)[:, columns]
        numbers = _orthogonal_to(clean, slopes, real.output)
        poles, gains = real.changed(poles, numbers) if left else poles, numbers[:terms]
    residual = real.output - real.slopes(poles, real.output)[:, :-order] @ numbers
    return replace(model, poles=poles, gains=gains, residual=residual, cost=float(np.sum(np.abs(residual) ** 2)))


def gain_uncertainty(spectra: Spectra, model: Model) -> float:
    """The standard error of a stable model's gain at 0 Hz, as a share of that gain."""
    problem, order = _LeastSquares(spectra, model.structure, True), model.structure.order
    refitted, fitted = problem.model(model.poles)
    slopes = problem.slopes(model.poles, fitted)
    real = np.vstack([slopes.real, slopes.imag])
    scale = np.linalg.norm(real, axis=0) + 1e-300
    of_gain = np.zeros(len(scale))  # which is the ratio of the two polynomials' constant terms
    of_gain[0], of_gain[-order] = 1 / (refitted.gains[0] or 1e-300), -1 / np.prod(1 - model.poles).real
    noise = np.sqrt(refitted.cost / max(len(real) - len(scale), 1))
    return float(noise * np.linalg.norm(np.linalg.lstsq((real / scale).T, of_gain / scale, rcond=1e-9)[0]))


def _spread_poles(spectra: Spectra, order: int) -> Complex:
    """Well damped starting poles, spread over the band where the output has its power."""
    share = np.cumsum(np.abs(spectra.output))
    speeds = np.interp(np.linspace(0, share[-1], (order + 1) // 2 + 2)[1:-1], share, spectra.angles)
    pairs = np.exp(speeds[order % 2 :] * complex(-0.5, 1))
    return np.concatenate([np.exp(-speeds[: order % 2]), pairs, pairs.conj()])


def fit_structure(
    spectra: Spectra, structure: Structure, stable: bool, start: Complex | None = None, effort: int = QUICK
) -> Model:
    """Sanathanan-Koerner steps come near the best poles from afar, and Gauss-Newton steps then reach them."""
    problem = _LeastSquares(spectra, structure, stable)
    poles = _spread_poles(spectra, structure.order) if start is None else start
    best, fitted = problem.model(poles)
    for _ in range(effort):
        poles = problem.moved(poles, problem.output)
    best, fitted = min((best, fitted), problem.model(poles), key=lambda option: option[0].cost)
    for _ in range(effort):
        target = problem.moved(best.poles, fitted)
        here, there = _polynomial(best.poles), _polynomial(target)
        for share in (1, 0.3, 0.05):  # a step that overshoots is cut short
            poles = target if share == 1 else (1 + np.roots(here + share * (there - here))).astype(complex)
            trial, trial_fitted = problem.model(poles)
            if trial.cost < best.cost and not (stable and np.abs(poles).max() >= 1):
                break
        else:
            break
        settled = trial.cost > best.cost * (1 - 1e-2 / effort**2)  # a thorough fit goes on for smaller gains
        best, fitted = trial, trial_fitted
        if settled:
            break
    return best
