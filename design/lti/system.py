"""Single-input, single-output systems in discrete time, well-conditioned coordinates, and models of lower order."""

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from math import comb
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]

_SHARP = 0.03  # a damping ratio
_LASTING = 1 - 1e-6  # a pole at this radius or beyond is never left out


class System(NamedTuple):
    """x+ = a x + b u, y = c x + d u, with b and c as plain vectors."""

    a: Array
    b: Array
    c: Array
    d: float = 0.0

    @property
    def order(self) -> int:
        return len(self.b)

    @property
    def poles(self) -> Complex:
        return np.linalg.eigvals(self.a).astype(complex)

    def response(self, angles: ArrayLike) -> Complex:
        """The frequency response, at angles in radians a sample."""
        steps = np.expm1(1j * np.asarray(angles, dtype=float))  # z - 1, exact near DC
        identity = np.eye(self.order)
        if steps.size <= self.order or not self.order:
            states = np.linalg.solve(steps[..., None, None] * identity - (self.a - identity), self.b[:, None])[..., 0]
            return np.asarray(states @ self.c + self.d, dtype=complex)[()]
        # In triangular form, all the angles are solved for at once by back-substitution.
        triangle, basis = _triangular((self.a - identity).tobytes(), self.order)
        inputs, states = basis.conj().T @ self.b, np.zeros((self.order, steps.size), dtype=complex)
        for row in reversed(range(self.order)):
            later = triangle[row, row + 1 :] @ states[row + 1 :]
            states[row] = (inputs[row] + later) / (steps.ravel() - triangle[row, row])
        return (states.T @ (basis.T @ self.c) + self.d).reshape(steps.shape + self.c.shape[1:])

    def state_responses(self, angles: Array) -> Complex:
        """A row for each angle, and a column for each state."""
        return System(self.a, self.b, np.eye(self.order)).response(angles)

    def then(self, other: "System") -> "System":
        """This system and the other in series."""
        a = np.block([[self.a, np.zeros((self.order, other.order))], [np.outer(other.b, self.c), other.a]])
        return System(a, np.append(self.b, other.b * self.d), np.append(other.d * self.c, other.c), other.d * self.d)

    def beside(self, other: "System") -> "System":
        """This system and the other in parallel."""
        a = linalg.block_diag(self.a, other.a)
        return System(a, np.append(self.b, other.b), np.append(self.c, other.c), self.d + other.d)

    def delayed(self, samples: int) -> "System":
        """The same system behind a line of `samples` more states."""
        if not samples:
            return self
        return System(np.eye(samples, k=1), np.eye(samples)[-1], np.eye(samples)[0]).then(self)

    def with_integrator(self, gain: float) -> "System":
        """This system with an integrator in parallel, as the last state."""
        return self.beside(System(np.eye(1), np.ones(1), np.array([gain])))

    def scaled(self, gain: float) -> "System":
        return self._replace(c=self.c * gain, d=self.d * gain)


@lru_cache(maxsize=64)
def _triangular(matrix: bytes, order: int) -> tuple[Complex, Complex]:
    """The system in triangular form. It is cached, since a search asks for the same few systems again and again."""
    return linalg.schur(np.frombuffer(matrix).reshape(order, order), output="complex")


def constant(gain: float) -> System:
    return System(np.zeros((0, 0)), np.zeros(0), np.zeros(0), gain)


def spectral_radius(a: Array) -> float:
    return float(np.abs(np.linalg.eigvals(a)).max(initial=0.0))


def sharp_poles(poles: Complex) -> Complex:
    """Of each lightly damped pair, the upper pole."""
    return poles[(poles.imag > 0) & (np.abs(1 - np.abs(poles)) < _SHARP * np.angle(poles))]


def from_polynomials(numerator: Sequence[float], denominator: Sequence[float]) -> System:
    """A realisation of polynomials in rising powers of 1/z.

    Fast sampling crowds the poles at z = 1, where a companion form in z loses most of its digits.
    So the polynomials are first moved, in exact arithmetic, to powers of z - 1.
    """
    order = max(len(numerator), len(denominator), 2) - 1

    def shifted(coefficients: Sequence[float]) -> list[Fraction]:
        exact = [Fraction(float(value)) / Fraction(float(denominator[0])) for value in coefficients]
        return [
            sum((value * comb(order - k, order - power) for k, value in enumerate(exact)), Fraction(0))
            for power in range(order + 1)
        ]

    return from_shifted(companion_form(shifted(numerator), shifted(denominator)))


def companion_form(top: Sequence[Any], bottom: Sequence[Any]) -> System:
    """The realisation of two polynomials of one length, in falling powers. `bottom` starts with 1."""
    order = len(bottom) - 1
    companion = np.eye(order, k=-1)
    companion[0] = [-float(value) for value in bottom[1:]]
    output = np.array([float(n - top[0] * d) for n, d in zip(top[1:], bottom[1:], strict=True)])
    companion, (scale, _) = linalg.matrix_balance(companion, permute=False, separate=True)
    return System(companion, np.eye(order)[0] / scale, output * scale, float(top[0]))


def from_shifted(system: System) -> System:
    """The system in z, from a realisation in z - 1."""
    return system._replace(a=np.eye(system.order) + system.a)


def rounding_share(coefficients: Sequence[float], angles: Array) -> Array:
    """How far a polynomial in 1/z may be off, as a share of its value, because doubles round its coefficients."""
    exact = [Fraction(float(value)) for value in coefficients]
    in_differences = [
        float((-1) ** power * sum(value * comb(k, power) for k, value in enumerate(exact)))
        for power in range(len(exact))
    ]
    value = np.polyval(in_differences[::-1], -np.expm1(-1j * angles))
    return np.finfo(float).eps / 2 * np.abs(coefficients).sum() / np.maximum(np.abs(value), 1e-300)


def triangle_of(matrix: Array) -> Array:
    """R of the QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def gramian_factor(a: Array, b: Array) -> Array:
    """Z with Z Z' = sum of a^k b b' a'^k, by doubling. It keeps the digits that the Gramian squares away."""
    factor, power = b, a
    for _ in range(60):
        factor = triangle_of(np.hstack([factor, power @ factor]).T).T
        power = power @ power
        if np.abs(power).max(initial=0.0) < 1e-18:
            break
    return factor


def balancing(a: Array, b: Array, c: Array) -> tuple[Array, Array]:
    """`into` and `back`, with which into @ a @ back is balanced. States that do nothing are left out."""
    radius = spectral_radius(a)
    damped = a if radius < 1 - 1e-9 else a / (radius + max(radius - 1, 1e-3))
    controllability, observability = gramian_factor(damped, b), gramian_factor(damped.T, c.T)
    left, strengths, right = np.linalg.svd(observability.T @ controllability, full_matrices=False)
    kept = strengths > 1e-11 * strengths.max(initial=0.0)
    root = np.sqrt(strengths[kept])
    into, back = (observability @ left[:, kept] / root).T, controllability @ right[kept].T / root
    return np.linalg.solve(into @ back, into), back


def balanced(system: System, most_states: int | None = None) -> System:
    """The balanced realisation. With `most_states`, the weakest states are left out."""
    into, back = balancing(system.a, system.b[:, None], system.c[None, :])
    into, back = into[:most_states], back[:, :most_states]
    if not len(into):
        return System(np.zeros((1, 1)), np.zeros(1), np.zeros(1), system.d)
    # Transforming a - I keeps the digits of poles near 1.
    a = np.eye(len(into)) + into @ (system.a - np.eye(system.order)) @ back
    return System(a, into @ system.b, system.c @ back, system.d)


def impulse_states(a: Array, b: Array, samples: int) -> Array:
    """b, a b, a^2 b and so on, stacked along a new first axis."""
    states, power = b[None], a
    while len(states) < samples:
        states, power = np.concatenate([states, power @ states]), power @ power
    return states[:samples]


def reduced(system: System, most_states: int) -> System:
    """The system with its weakest stable modes left out. It keeps every unstable pole, and its gain at 0 Hz."""
    lasting, stable = _split(system)
    room = most_states - lasting.order
    if room >= stable.order:
        return system
    if room < 1:
        return lasting
    kept = balanced(stable, room - 1) if room > 1 else constant(stable.d)
    # One state of delay stands for all that was left out. Feedthrough would make the whole plant wait a sample.
    left_out = float((stable.response(0.0) - kept.response(0.0)).real)
    return lasting.beside(kept).beside(constant(left_out).delayed(1))


def _split(system: System) -> tuple[System, System]:
    """Two systems whose sum is this one: of the poles that never die away, and of the rest."""
    identity = np.eye(system.order)
    triangle, basis, count = linalg.schur(
        system.a - identity, sort=lambda real, imaginary: abs(complex(1 + real, imaginary)) >= _LASTING
    )
    first, second = slice(count), slice(count, None)
    if 0 < count < system.order:
        coupling = linalg.solve_sylvester(triangle[first, first], -triangle[second, second], -triangle[first, second])
        basis[:, second] += basis[:, first] @ coupling
    a, b, c = identity + triangle, np.linalg.solve(basis, system.b), system.c @ basis
    return System(a[first, first], b[first], c[first]), System(a[second, second], b[second], c[second], system.d)
