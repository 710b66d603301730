"""Random plants of each usual kind. Time is in samples, so a frequency is an angle."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import signal

RATE_HZ = 1000.0
STABLE = ("lag", "lags", "mode", "lag and mode", "two modes", "inverse")
NOT_STABLE = ("integrating", "unstable", "free mass")


@dataclass(frozen=True)
class Truth:
    kind: str
    top: np.ndarray  # in s
    bottom: np.ndarray
    delay: int
    speed: float  # of its main pole

    @cached_property
    def held(self) -> signal.StateSpace:
        """Behind a hold, and without the delay. It is sampled in units of `speed`, which keeps it well scaled."""
        top, bottom = (side * self.speed ** np.arange(len(side))[::-1] for side in (self.top, self.bottom))
        return signal.StateSpace(*signal.tf2ss(top, bottom)).to_discrete(self.speed)

    @cached_property
    def poles(self) -> np.ndarray:
        return np.exp(np.roots(self.bottom).astype(complex))

    def response(self, angles: np.ndarray) -> np.ndarray:
        a, b, c = self.held.A, self.held.B, self.held.C
        states = np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(len(a)) - a, b[None])
        return (c @ states)[:, 0, 0] * np.exp(-1j * angles * self.delay)

    def analogue_response(self, angles: np.ndarray) -> np.ndarray:
        """As an analyser sees it, which no model in z matches exactly. Half a sample stands for the hold."""
        s = 1j * angles
        return np.polyval(self.top, s) / np.polyval(self.bottom, s) * np.exp(-s * (self.delay + 0.5))

    def output(self, control: np.ndarray) -> np.ndarray:
        late = np.pad(control, (self.delay, 0))[: len(control)]
        return signal.dlsim(self.held, late)[1][:, 0]

    @cached_property
    def crossover(self) -> float:
        """A likely one: where the phase has fallen by 120 degrees, or for a plant that needs a loop, that loop's."""
        if self.kind in NOT_STABLE:
            return min(4 * self.speed, 0.25 / (self.delay + 1))
        angles = np.geomspace(1e-4, 1.0, 1000)
        phase = np.unwrap(np.angle(self.response(angles)))
        return float(angles[np.argmax((phase - phase[0] < -np.radians(120)) | (angles == 1))])

    def radius_under(self, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: float) -> float:
        """Of the loop's largest pole, under the controller with these matrices."""
        order, size = len(self.held.A), len(self.held.A) + self.delay
        rows = np.zeros((size, size + 1))  # the states, then the past inputs from the oldest, then the input
        rows[:order, : order + 1] = np.hstack([self.held.A, self.held.B])
        rows[order:, order + 1 :] = np.eye(self.delay)
        into, out = rows[:, -1], np.pad(self.held.C[0], (0, self.delay))
        loop = np.block([[rows[:, :-1] - d * np.outer(into, out), np.outer(into, c)], [-np.outer(b, out), a]])
        return float(np.abs(np.linalg.eigvals(loop)).max())


def between(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def mode(speed: float, damping: float) -> np.ndarray:
    return np.array([1 / speed**2, 2 * damping / speed, 1])


def random_plant(kind: str, random: np.random.Generator) -> Truth:
    def within(low: float, high: float) -> float:
        return between(random, low, high)

    speed, delay, top = within(0.02, 0.12), int(within(1, 12)) - 1, np.ones(1)
    if kind in NOT_STABLE:
        speed, delay = speed / 4, delay % 3
    if kind == "lag":
        bottom, delay = np.array([1 / speed, 1]), delay + 2
    elif kind == "lags":
        bottom = np.polymul([2 / speed, 1], [1 / (speed * within(1, 6)), 1])
    elif kind == "mode":
        bottom = mode(speed := 2 * speed, within(0.03, 0.4))
    elif kind == "lag and mode":
        bottom = np.polymul([2 / speed, 1], mode(speed * within(2, 6), within(0.02, 0.2)))
    elif kind == "two modes":
        second = speed * within(2, 5)
        top = mode(second * within(0.7, 1.4), within(0.02, 0.1))
        bottom = np.polymul(mode(speed, within(0.03, 0.2)), mode(second, within(0.02, 0.1)))
    elif kind == "inverse":
        top = np.array([-1 / (speed * within(1, 5)), 1])
        bottom = np.polymul(mode(speed, within(0.3, 1)), [0.2 / speed, 1])
    elif kind == "integrating":
        bottom = np.polymul([1 / speed, 0], [1 / (speed * within(1, 8)), 1])
    elif kind == "unstable":
        bottom = np.polymul([1 / speed, -1], [1 / (speed * within(6, 20)), 1])
    else:
        bottom = np.array([1 / speed**2, 0, 0])
    return Truth(kind, top * random.choice([-1, 1]) * within(0.5, 2), bottom, delay, speed)
