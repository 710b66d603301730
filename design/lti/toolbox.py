"""What coanda takes from python-control. That loads in most of a second, so it is imported when first needed."""

import importlib
from typing import Any

import numpy as np

from .system import Array, Complex, System, companion_form


def _control() -> Any:
    return importlib.import_module("control")


def optimal_gain(a: Array, b: Array, q: Array, r: Array, cross: Array | None = None) -> Array:
    """The gain K that minimises the sum of x'Qx + u'Ru + 2 x'Nu under u = -Kx, where N is `cross`.

    Raises ValueError if there is none. SciPy's solver is named, so that Slycot's presence cannot change a design.
    """
    if not np.isfinite(q).all():
        raise ValueError("the weights overflow")
    weights = ((q + q.T) / 2, r) if cross is None else ((q + q.T) / 2, r, cross)  # it must be symmetric to the bit
    return np.asarray(_control().dlqr(a, b, *weights, method="scipy")[0])


def kalman_gain(a: Array, c: Array, process: Array, sensor_variance: float = 1.0) -> Array:
    """The steady gain of the predictor for one output. `process` is the covariance of the states' noise."""
    return np.asarray(optimal_gain(a.T, c[:, None], process, np.array([[sensor_variance]]))[0])


def pade(delay: float, order: int) -> System:
    """Padé's approximation of a delay, in continuous time."""
    return companion_form(*_control().pade(delay, order))


def zeros(system: System) -> Complex:
    """The finite zeros. They are found in z - 1, which keeps the digits of slow ones."""
    with np.errstate(all="ignore"):
        found = 1 + to_control(system._replace(a=system.a - np.eye(system.order)), 1.0).zeros()
    return np.asarray(found[np.abs(found) < 100])


def to_control(system: System, period_s: float, delay_samples: int = 0) -> Any:
    """A python-control StateSpace in discrete time, with a state for each sample of the delay."""
    a, b, c, d = system.delayed(delay_samples)
    return _control().ss(a, b[:, None], c[None, :], [[d]], period_s, remove_useless_states=False)
