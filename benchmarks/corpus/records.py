"""Time records, each with one flaw."""

import numpy as np
from scipy import signal

from .plants import NOT_STABLE, RATE_HZ, STABLE, Truth, between

Table = dict[str, np.ndarray]
ROWS = 3000
_OF_THE_INPUT = ("one step", "chirp", "multisine", "one sine", "three sines", "slow input", "short chirp")
_OF_THE_OUTPUT = ("clean", "noisy", "coloured", "drift", "hum", "coarse", "spikes", "clipped", "gaps", "bent")
_OF_THE_LOG = ("short", "jitter", "doubled stamp", "needless --unstable", "noise on a slow input")
# Each flaw, with the kinds of plant that it is tried on.
FLAWS = dict.fromkeys(_OF_THE_INPUT + _OF_THE_OUTPUT + _OF_THE_LOG, STABLE) | {
    "feedback": (*NOT_STABLE, "lag", "lags"),
    "feedback, no reference": (*NOT_STABLE, "lag", "lags"),
    "friction": ("integrating", "free mass"),
}


def record(flaw: str, truth: Truth, random: np.random.Generator) -> Table:
    if flaw.startswith(("feedback", "friction")):
        return _in_a_loop(flaw, truth, random)
    if flaw == "noise on a slow input":  # from the sensor that recorded it
        table = record(random.choice(["one sine", "slow input", "short chirp"]), truth, random)
        return table | {"u": table["u"] + between(random, 0.002, 0.02) * table["u"].std() * random.normal(size=ROWS)}
    control = _input(flaw, truth, random)
    clean = truth.output(control + 0.3 * control**2 - 0.2 * control**3 if flaw == "bent" else control)
    if flaw in ("one sine", "three sines", "slow input"):  # the record begins once the start has died away
        control, clean = control[ROWS:], clean[ROWS:]
    table = {"time_s": np.arange(len(control)) / RATE_HZ, "u": control, "y": _sensed(flaw, clean, random)}
    if flaw == "jitter":
        table["time_s"] += random.uniform(-0.15, 0.15, ROWS) / RATE_HZ
    twice = np.sort(np.append(np.arange(ROWS), random.integers(ROWS, size=3)))
    rows = {"short": slice(300), "doubled stamp": twice}.get(flaw, slice(None))
    return {name: values[rows] for name, values in table.items()}


def _steps(hold: int, random: np.random.Generator) -> np.ndarray:
    return np.repeat(random.choice([-1.0, 1.0], ROWS), hold)[:ROWS]


def _sines(angles: np.ndarray, rows: int, random: np.random.Generator) -> np.ndarray:
    return np.sin(np.outer(np.arange(rows), angles) + random.uniform(0, 2 * np.pi, len(angles))).sum(axis=1)


def _input(flaw: str, truth: Truth, random: np.random.Generator) -> np.ndarray:
    time, slow = np.arange(ROWS), truth.speed * between(random, 0.2, 0.8)
    if flaw == "one step":
        return 1.0 * (time > between(random, 30, 600))
    if flaw.endswith("chirp"):
        return signal.chirp(time, 1e-3, ROWS, (2.0 if flaw == "chirp" else slow) / (2 * np.pi), "logarithmic", phi=-90)
    if flaw == "multisine":
        return _sines(2 * np.pi * np.unique(np.geomspace(1, 200, 30).round()) / 750, ROWS, random)
    if flaw.endswith(("sine", "sines")):
        return _sines(slow * np.array([1.0] if flaw == "one sine" else [0.31, 1.0, 2.3]), 2 * ROWS, random)
    if flaw == "slow input":
        return signal.sosfilt(signal.butter(6, slow / np.pi, output="sos"), random.normal(size=2 * ROWS))
    levels = random.uniform(0.3, 1, ROWS) if flaw == "bent" else np.ones(ROWS)
    hold = int(between(random, 0.2, 1) / truth.speed) + 1
    return _steps(hold, random) * np.repeat(levels, hold)[:ROWS]


def _sensed(flaw: str, clean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    size, white, time = clean.std(), random.normal(size=len(clean)), np.linspace(0, 1, len(clean))
    output = clean + size * {"clean": 1e-4, "noisy": 0.15}.get(flaw, 0.015) * white
    other = random.normal(size=len(clean))
    if flaw == "coloured":
        output += 0.03 * size * signal.lfilter([1], [1, -0.95], other)
    elif flaw == "drift":
        output += size * (random.normal() * time / 2 + np.exp(-4 * time) / 2 + np.cumsum(other) / 300)
    elif flaw == "hum":
        output += 0.2 * size * np.sin(between(random, 0.1, 1) * np.arange(len(clean)))
    elif flaw == "coarse":
        output = np.round(output / size * 6) * size / 6
    elif flaw == "spikes":
        output[random.integers(len(clean), size=6)] += 8 * size * other[:6]
    elif flaw == "clipped":
        output = np.minimum(output, np.quantile(output, 0.9))
    elif flaw == "gaps":
        output[(random.integers(ROWS - 100, size=(3, 1)) + np.arange(60)).ravel()] = np.nan
    return output


def _in_a_loop(flaw: str, truth: Truth, random: np.random.Generator) -> Table:
    """Under a lead controller. Dry friction takes a fixed force from the input, against the motion."""
    speed = truth.crossover if truth.kind in NOT_STABLE else truth.crossover / 2
    zero, pole = np.exp(-speed / 3), np.exp(-speed * (3 if truth.kind in NOT_STABLE else 1 / 3))
    turn = np.exp(1j * speed)
    gain = np.sign(truth.top[-1]) / abs(truth.response(np.array([speed]))[0] * (turn - zero) / (turn - pole))
    reference = _steps(int(between(random, 0.5, 2) / speed) + 1, random)
    noise = 0.02 * signal.lfilter([0.6], [1, -0.8], random.normal(size=ROWS))
    friction = 0.0
    if flaw == "friction":
        reference, noise = signal.sosfilt(signal.butter(2, speed / 4, output="sos"), reference), noise / 100
        friction = between(random, 0.02, 0.1) * gain
    a, b, c = truth.held.A, truth.held.B[:, 0], truth.held.C[0]
    state, control, output = np.zeros(len(a)), np.zeros(ROWS + 1), np.zeros(ROWS + 1)  # [-1] is before the start
    last_error = 0.0
    for at in range(ROWS):
        output[at] = c @ state
        error = reference[at] - output[at] - noise[at]
        control[at], last_error = pole * control[at - 1] + gain * (error - zero * last_error), error
        force = control[max(at - truth.delay, -1)] - friction * np.sign(output[at] - output[at - 1])
        state = a @ state + b * force
    table = {"time_s": np.arange(ROWS) / RATE_HZ, "u": control[:-1], "y": output[:-1] + noise}
    return table if flaw == "feedback, no reference" else table | {"r": reference}
