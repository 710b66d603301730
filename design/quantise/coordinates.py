"""Coordinates that suit fixed point, and worst-case bounds in them."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg

from ..lti.system import Array, balancing, impulse_states, spectral_radius

_HORIZON = 1 << 14
# States whose worst cases add up to less than this many DAC spans cost no visible accuracy.
_HARMLESS_SPANS = 200


def worst_gains(a: Array, b: Array, c: Array) -> Array:
    """For each row of c and column of b, the largest output that an input within +-1 can ever cause."""
    radius = spectral_radius(a)
    if radius >= 1:
        return np.full((len(c), b.shape[1]), np.inf)
    samples = int(min(_HORIZON, 64 + 30 / (1 - radius)))
    with np.errstate(over="ignore", invalid="ignore"):  # rounding makes modes that nearly cancel grow without bound
        response = np.abs(c @ impulse_states(a, b, samples))
        # Past the horizon, only the slowest mode is left.
        gains = response.sum(axis=0) + response[-samples // 8 :].max(axis=0) / (1 - radius)
    return np.where(np.isnan(gains), np.inf, gains)


def _modal(a: Array, output: Array) -> Array | None:
    """A basis of real and rotating modes, each turned so that `output` reads only its first state."""
    poles, vectors = np.linalg.eig(a)
    columns = []
    for pole, vector in zip(poles, vectors.T, strict=True):
        seen = output @ vector
        vector = vector * (abs(seen) / seen if seen else 1)
        columns += [vector.real] if pole.imag == 0 else [vector.real, vector.imag] if pole.imag > 0 else []
    basis = np.array(columns).T
    return basis if np.linalg.cond(basis) < 1e7 else None


def _candidates(a: Array, b: Array, c: Array) -> Iterator[tuple[Array, Array]]:
    into, back = balancing(a, b, c)
    if not len(into):
        yield into, back
        return
    inner = into @ a @ back
    for basis in (_modal(inner, c[0] @ back), linalg.schur(inner)[1]):
        if basis is not None:
            yield np.linalg.solve(basis, into), back @ basis


def choose_coordinates(a: Array, b: Array, c: Array, cost: Callable[[Array, Array], float]) -> tuple[Array, Array]:
    """`into` and `back` for modal form, which needs fewest multiplies.

    Poles that nearly repeat give modes that are huge and cancel; then the balanced Schur form is
    used. `cost` says how many DAC spans of control the states can stand for together.
    """
    options = [(cost(into, back), into, back) for into, back in _candidates(a, b, c)]
    allowed = max(_HARMLESS_SPANS, 2 * min(spans for spans, _, _ in options))
    return next((into, back) for spans, into, back in options if spans <= allowed)
