"""Plants in s of each textbook kind, and a judge of a loop that shares no code with the design."""

import numpy as np
from scipy import linalg, signal

KINDS = ("resonant", "integrating", "free mass", "unstable", "slow", "inverse", "singing")


def mode(speed, damping):
    return [1 / speed**2, 2 * damping / speed, 1]


def random_kind(kind, seed):
    """Tables for a plant of that kind, with limits that a controller can keep. Speeds are in radians a sample."""
    random = np.random.default_rng([seed, KINDS.index(kind)])

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    speed, delay = between(0.003, 0.05), between(0.3, 6)
    gain, limits = random.choice([-1, 1]) * between(0.3, 3), [random.uniform(1.4, 2), between(5, 50)]
    top, lag = [gain], [1 / (speed * between(4, 20)), 1]
    if kind == "resonant":
        second = speed * between(2, 6)
        top = gain * np.array(mode(second * between(0.6, 1.4), between(0.01, 0.1)))
        bottom = np.polymul(np.polymul(mode(speed, between(0.005, 0.1)), mode(second, between(0.01, 0.1))), lag)
    elif kind == "integrating":
        bottom = np.polymul([1 / speed, 0], [1 / (speed * between(0.05, 3)), 1])
    elif kind == "free mass":
        bottom = np.polymul([1 / speed**2, 0, 0], mode(speed * between(15, 40), between(0.01, 0.1)))
    elif kind == "unstable":
        speed, limits = min(speed, 0.05 / (delay + 1)), [2.0, 100.0]
        bottom = np.polymul([1 / speed, -1], [1 / (speed * between(1, 10)), 1])
    elif kind == "slow":
        bottom, delay = np.poly(-np.array([between(1, 5) for _ in range(random.integers(1, 5))])), between(1, 400)
        bottom = bottom / bottom[-1] / (speed / 20) ** np.arange(len(bottom))[::-1]
    elif kind == "inverse":
        top, bottom = [-gain / (speed * between(0.5, 5)), gain], np.polymul(mode(speed, between(0.1, 1)), lag)
    else:
        speed, limits = between(0.03, 0.2), [2.0, 20.0]
        top, bottom, delay = [0.1 * gain / speed, 0], mode(speed, -between(0.002, 0.01)), between(0.5, 6) / speed
    rate = float(random.choice([1e3, 1e4, 5e4]))
    numerator, denominator = ((np.array(side) / rate ** np.arange(len(side))[::-1]).tolist() for side in (top, bottom))
    return {
        "format": 1,
        "sample_rate_hz": rate,
        "plant": {
            "continuous": {"numerator": numerator, "denominator": denominator, "delay_s": delay / rate},
            "unstable": kind in ("integrating", "free mass", "unstable", "singing"),
        },
        "actuator": {"limits_volts": [-1.0, 1.0]},
        "controller": {"method": "robust", "max_sensitivity": limits[0], "max_noise_gain": limits[1]},
    }


def held(numerator, denominator, rate_hz, delay_samples):
    """(a, b, c) behind a hold, with the whole delay as states. The plant must have no feedthrough."""
    numerator, denominator = (np.array(s) * rate_hz ** np.arange(len(s))[::-1] for s in (numerator, denominator))
    size = np.abs(numerator).max()
    a, b, c, _ = signal.tf2ss(numerator / size * denominator[0], denominator)
    a, scale = linalg.matrix_balance(a, permute=False)
    b, c = np.linalg.solve(scale, b), c @ scale * size / denominator[0]
    order, (whole, part) = len(a), divmod(round(delay_samples, 9), 1)

    def step(time):
        return linalg.expm(time * np.block([[a, b], [np.zeros(order + 1)]]))[:order]

    inputs = int(whole) + 2  # this sample's, and the earlier ones
    rows = np.zeros((order + inputs - 1, order + inputs))
    rows[:order, :order] = step(1)[:, :-1]
    rows[:order, -2], rows[:order, -1] = step(1 - part)[:, -1], step(1 - part)[:, :-1] @ step(part)[:, -1]
    rows[order:, order:-1] = np.eye(inputs - 1)
    return np.delete(rows, order, axis=1), rows[:, order], np.append(c[0], np.zeros(inputs - 1)), order


def response(plant, angles):
    a, b, c, order = plant
    z = np.exp(1j * angles)[:, None]
    drive = b[:order] + z ** -np.arange(1.0, len(a) - order + 1) @ a[:order, order:].T
    return np.linalg.solve(z[..., None] * np.eye(order) - a[:order, :order], drive[..., None])[..., 0] @ c[:order]


def closed(plant, controller):
    """The loop's state matrix, with its column for an input disturbance and its row for the output."""
    (a, b, c, _), (ka, kb, kc, kd) = plant, controller
    matrix = np.block([[a - kd * np.outer(b, c), np.outer(b, kc)], [-np.outer(kb, c), ka]])
    return matrix, np.append(b, 0 * kb), np.append(c, 0 * kc)


def worst_peaks(tables, controller):
    """Sensitivity and noise gain over 10 % of gain and of delay_s, or infinity if the loop is unstable."""
    given, rate = tables["plant"]["continuous"], tables["sample_rate_hz"]
    top, bottom, delay = given["numerator"], given["denominator"], given["delay_s"] * rate
    dc_gain = abs(top[-1] / bottom[-1]) if top[-1] and bottom[-1] else 1.0
    angles, found = np.geomspace(1e-5, np.pi, 8000), [0.0, 0.0]
    ka, kb, kc, kd = controller
    gains = np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(len(kb)) - ka, kb[:, None])[..., 0] @ kc + kd
    for share in (0.9, 1, 1.1):
        a, b, c, order = held(top, bottom, rate, delay * share)
        loop = response((a, b, c, order), angles) * gains
        for gain in (0.9, 1, 1.1):
            if np.abs(np.linalg.eigvals(closed((a, b, gain * c, order), controller)[0])).max() >= 1:
                return np.inf, np.inf
            distance = np.abs(1 + gain * loop)
            found = np.maximum(found, [1 / distance.min(), (gain * dc_gain * np.abs(gains) / distance).max()])
    return tuple(found)


def area_vs(plant, controller, rate_hz):
    """Of |y| after a step of 1 V at the input, sample by sample."""
    matrix, column, row = closed(plant, controller)
    samples = 12 / (1 - np.abs(np.linalg.eigvals(matrix)).max())
    rows, power = row[None], matrix
    for _ in range(8):
        rows, power = np.vstack([rows, rows @ power]), power @ power
    left, total = np.linalg.solve(np.eye(len(matrix)) - matrix, column), 0.0
    for _ in range(int(samples / len(rows)) + 2):
        left, total = power @ left, total + np.abs(rows @ left).sum()
    return total / rate_hz


def modes(rate_hz, gain, pairs, lags_hz=(), zeros_hz=()):
    """A continuous plant behind a zero-order hold."""
    poles = [
        2 * np.pi * hz / rate_hz * complex(-damping, side * np.sqrt(1 - damping**2))
        for hz, damping in pairs
        for side in (1, -1)
    ]
    poles += [-2 * np.pi * hz / rate_hz for hz in lags_hz]
    zeros = [-2 * np.pi * hz / rate_hz for hz in zeros_hz]
    top, bottom = np.atleast_1d(np.poly(zeros)), np.poly(poles).real
    numerator, denominator, _ = signal.cont2discrete((top * gain * bottom[-1] / top[-1], bottom), 1)
    return {"numerator": [0.0, *numerator[0][1:].tolist()], "denominator": denominator.tolist()}
