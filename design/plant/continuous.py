"""Plants in s, and their exact behaviour behind a zero-order hold. Time is counted in samples here."""

import numpy as np
import scipy  # it loads scipy.signal, which is slow, only on first use
from scipy import linalg

from ..lti.system import Array, Complex, System, companion_form, constant
from ..rig.plant_table import ContinuousTable, ModeTable
from ..rig.tables import MAX_ORDER, MAX_PLANT_ORDER, KeyFault

_MID_BAND = 0.1 + 0.1j  # a value of s that is off the axis, where sharp poles and zeros lie


def continuous_system(table: ContinuousTable, rate_hz: float) -> System:
    """The table's plant as dx/dt = a x + b u, y = c x + d u. Raises KeyFault."""
    if table.modes is not None:
        return _modal(table.modes, rate_hz).scaled(1.0 if table.gain is None else table.gain)
    if table.a is not None:
        a, (scale, _) = linalg.matrix_balance(np.array(table.a) / rate_hz, permute=False, separate=True)
        return System(a, np.array(table.b) / rate_hz / scale, np.array(table.c) * scale, table.d[0])
    if table.poles is not None:
        keys = ("zeros", "poles")
        zeros, poles = _roots(table.zeros, "zeros"), _roots(table.poles, "poles")
        if len(zeros) <= len(poles) > MAX_ORDER:
            return _in_sections(zeros, poles, table.gain or 0.0, rate_hz)
        top, bottom = _polynomial(zeros) * (table.gain or 0.0), _polynomial(poles)
    else:
        keys = ("numerator", "denominator")
        top, bottom = np.array(table.numerator), np.array(table.denominator)
    top, bottom = np.trim_zeros(top, "f"), np.trim_zeros(bottom, "f")
    if not len(bottom):
        raise KeyFault(keys[1], "is zero. Write it in falling powers of s")
    if len(bottom) - 1 > MAX_PLANT_ORDER:
        raise KeyFault(keys[1], f"has order {len(bottom) - 1}, past the limit of {MAX_PLANT_ORDER}. Reduce the model")
    if len(top) > len(bottom):
        raise KeyFault(
            keys[0], "gives more zeros than poles, which no rig has. Add the pole of its amplifier or its sensor"
        )
    while len(top) > 1 and top[-1] == bottom[-1] == 0:  # a factor of s in both
        top, bottom = top[:-1], bottom[:-1]
    if len(bottom) == 1:
        return System(-np.eye(1), np.zeros(1), np.zeros(1), float(top.sum() / bottom[0]))
    if len(top) and len(bottom) - 1 > MAX_ORDER:
        return _in_sections(np.roots(top) + 0j, np.roots(bottom) + 0j, top[0] / bottom[0], rate_hz)
    scale = rate_hz ** -np.arange(len(bottom), dtype=float) / bottom[0]
    return companion_form(list(np.pad(top, (len(bottom) - len(top), 0)) * scale), list(bottom * scale))


def _roots(pairs: list[list[float]], key: str) -> Complex:
    roots = np.array([complex(*pair) for pair in pairs], dtype=complex)
    for root in roots:
        if np.isclose(roots, root, 1e-9, 0).sum() != np.isclose(roots, root.conjugate(), 1e-9, 0).sum():
            raise KeyFault(key, f"{root:g} lacks its conjugate. List both of a complex pair")
    return roots


def _polynomial(roots: Complex) -> Array:
    return np.atleast_1d(np.poly(roots).real)


def _in_sections(zeros: Complex, poles: Complex, gain: float, rate_hz: float) -> System:
    """Second-order sections in series. One polynomial of a high order would lose the modes' digits, or overflow."""
    system, gain = constant(1.0), gain / rate_hz ** (len(poles) - len(zeros))
    for section in scipy.signal.zpk2sos(zeros / rate_hz, poles / rate_hz, 1.0, analog=True):
        bottom = np.trim_zeros(section[3:], "f")
        top = section[3 - len(bottom) : 3]
        size = float(np.abs(np.polyval(top, _MID_BAND) / np.polyval(bottom, _MID_BAND)))  # so no state is tiny or huge
        system, gain = system.then(companion_form(list(top / size), list(bottom))), gain * size
    return system.scaled(gain)


def _modal(modes: list[ModeTable], rate_hz: float) -> System:
    blocks, c = [], []
    for mode in modes:
        speed, gain = 2 * np.pi * mode.frequency_hz / rate_hz, mode.gain / rate_hz**2
        scale = speed or np.sqrt(abs(gain)) or 1.0  # so that position and velocity are alike in size
        blocks.append([[0, scale], [-(speed**2) / scale, -2 * mode.damping * speed]])
        c += [gain / scale, 0.0]
    return System(linalg.block_diag(*blocks), np.tile([0.0, 1.0], len(modes)), np.array(c))


def sampled(system: System, fraction: float = 0.0) -> System:
    """The sampled system, with its input late by `fraction` of a sample. That takes a state for the last input."""
    order = system.order

    def held_for(time: float) -> tuple[Array, Array]:
        both = linalg.expm(time * np.block([[system.a, system.b[:, None]], [np.zeros(order + 1)]]))
        return both[:order, :order], both[:order, order]

    a, b = held_for(1.0)
    if not fraction:
        return System(a, b, system.c, system.d)
    rest, of_new = held_for(1 - fraction)
    of_last = rest @ held_for(fraction)[1]
    joined = np.block([[a, of_last[:, None]], [np.zeros(order + 1)]])
    return System(joined, np.append(of_new, 1.0), np.append(system.c, system.d))
