"""A model of lower order, for a method whose controller holds a copy of the plant."""

import numpy as np
from scipy import linalg

from .system import System, balanced, constant

_LASTING = 1 - 1e-6  # a pole at this radius or beyond is never left out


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
