"""The robust method on textbook kinds of plant. Their coefficients are after the literature, and unchecked."""

from math import inf, pi
from typing import Any, NamedTuple

import numpy as np
from common import Row, stopwatch
from convex_bound import least_area
from numpy import polyadd, polymul

from coanda.design import design_controller
from coanda.design.comparison import iae_ms
from coanda.design.controller.design import Design
from coanda.design.lti.system import System
from coanda.design.rig.reader import rig_from


class Textbook(NamedTuple):
    continuous: dict[str, Any]
    rate_hz: float
    delay_samples: float
    limits: tuple[float, float]
    baseline: float  # the area of |y| in V s, for a PID with one notch from a global search under the same limits
    unstable: bool = False

    def area(self, design: Design, feedback: System) -> float:
        return iae_ms(design, feedback) / 1e3 * design.plant.noise_scale

    def tables(self, **controller: Any) -> dict[str, Any]:
        limits = dict(zip(("max_sensitivity", "max_noise_gain"), self.limits, strict=True))
        return {
            "format": 1,
            "sample_rate_hz": self.rate_hz,
            "plant": {
                "continuous": self.continuous | {"delay_s": self.delay_samples % 1 / self.rate_hz},
                "delay_samples": int(self.delay_samples),
                "unstable": self.unstable,
            },
            "actuator": {"limits_volts": [-1.0, 1.0]},
            "controller": {"method": "robust"} | limits | controller,
        }


def ratio(numerator: Any, denominator: Any) -> dict[str, Any]:
    return {"numerator": list(map(float, numerator)), "denominator": list(map(float, denominator))}


def resonance(hz: float, quality: float) -> list[float]:
    return [1 / (2 * pi * hz) ** 2, 1 / (quality * 2 * pi * hz), 1]


_DISK_MODES = [
    {"frequency_hz": hz, "gain": gain, "damping": damping}
    for hz, gain, damping in ((0, 1, 0), (3950, -1, 0.035), (5400, 0.4, 0.015), (6100, -1.2, 0.015), (7100, 0.9, 0.06))
]
_NANOPOSITIONER = {
    "gain": 9.7e4,
    "zeros": [[7200, 7400], [7200, -7400]],
    "poles": [[-1900, 4500], [-1900, -4500], [-120, 1520], [-120, -1520]],
}
_MOTOR = polymul([1, 0], polyadd(polymul([3.2284e-6, 3.5077e-6], [2.75e-6, 4]), [0.0274**2]))

PLANTS = {
    "Piezo stage": Textbook(ratio([2.025e7], [1, 48.63, 1.042e7]), 50e3, 1, (1.6, 10), 7.25e-4),
    "Nanopositioner": Textbook(_NANOPOSITIONER, 20e3, 1, (1.6, 10), 5.20e-4),
    "Disk drive": Textbook({"gain": 3.7e7, "modes": _DISK_MODES}, 20e3, 0.3, (2, 10), 2.04e-3, True),
    "Voice coil": Textbook(ratio([2e6], [1, 40, 0]), 50e3, 2, (1.6, 30), 4.52e-4, True),
    "Free mass": Textbook(ratio([1e4], [1, 0, 0]), 10e3, 1, (1.6, 100), 5.91e-4, True),
    "Magnetic levitation": Textbook(ratio([-28000], polymul([1, 0, -980], [1, 100])), 2e3, 0, (2, 100), 3.99e-2, True),
    "Motor": Textbook(ratio([0.0274], _MOTOR), 10e3, 0, (1.6, 100), 5.50e-4, True),
    "Buck converter": Textbook(ratio([2.33], resonance(1000, 9.5)), 200e3, 0, (1.6, 70), 2.96e-5),
    "Buck-boost converter": Textbook(
        ratio([-1.875 / (2 * pi * 2650), 1.875], resonance(400, 4)), 100e3, 1, (1.6, 30), 7.38e-4
    ),
    "Heater": Textbook(ratio([0.9], [175, 1]), 10, 150, (1.6, 10), 11.5),
    "Four lags": Textbook({"gain": 1, "poles": [-1] * 4}, 1e3, 0, (1.6, 10), 2.19),
    "Long delay": Textbook(ratio([1], [0.0025, 0.1, 1]), 500, 500, (1.6, 10), 1.82),
    "Inverse response": Textbook(ratio([-2, 1], [1, 3, 3, 1]), 50, 0, (1.6, 10), 7.01),
    "Unstable lag": Textbook(ratio([1], [1, -1]), 100, 20, (2, 10), 0.661, True),
}

# The area that the latest release reached, rounded up.
RELEASED = {
    "Piezo stage": 6.25e-4,
    "Nanopositioner": 3.91e-4,
    "Disk drive": 1.543e-3,
    "Voice coil": 3.49e-4,
    "Free mass": 5.16e-4,
    "Magnetic levitation": 3.19e-3,
    "Motor": 5.25e-4,
    "Buck converter": 2.65e-5,
    "Buck-boost converter": 5.70e-4,
    "Heater": 10.17,
    "Four lags": 1.519,
    "Long delay": 1.547,
    "Inverse response": 6.38,
    "Unstable lag": 0.464,
}
SAME = 1.01  # another machine's rounding may lead the search to an area this much larger

_STAGE_HZ = (0, 620, 890, 1240, 1710, 2380, 3150, 4100, 4850, 5600, 7300, 9200)
_STAGE_GAINS = (1, -0.5, 0.2, -0.4, 0.3, -0.6, 0.5, -1.2, 1.5, -1.8, 0.9, -0.7)


def floor_table() -> str:
    """The text of a file for [disturbance]: the shaking of that stage's floor, in V/√Hz."""
    hz = np.geomspace(0.1, 5000, 1500)
    density = 1e-3 / np.abs(1 - (hz / 18) ** 2 + 0.1j * hz / 18)
    return "frequency_hz,density\n" + "".join(f"{f:.9g},{d:.9g}\n" for f, d in zip(hz, density, strict=True))


def stage_tables(**controller: Any) -> dict[str, Any]:
    """A stage with twelve modes, three of them above half the sample rate. Its numbers are our own."""

    def plant(shift: float) -> dict[str, Any]:
        modes = [
            {"frequency_hz": shift * hz, "damping": 0.015, "gain": gain}
            for hz, gain in zip(_STAGE_HZ, _STAGE_GAINS, strict=True)
        ]
        return {"continuous": {"gain": 2e5, "modes": modes}, "delay_samples": 1, "unstable": True}

    return {
        "format": 1,
        "name": "Stage with twelve modes",
        "sample_rate_hz": 1e4,
        "plant": plant(1.0) | {"cases": {"stiffer": plant(1.03), "softer": plant(0.97)}},
        "actuator": {"limits_volts": [-1.0, 1.0]},
        "controller": {"method": "robust", "max_sensitivity": 2.0, "max_noise_gain": 20.0} | controller,
    }


def run() -> list[Row]:
    rows = []
    for name, plant in PLANTS.items():
        with stopwatch() as taken:
            design = design_controller(rig_from(plant.tables()))
        area = plant.area(design, design.law.feedback)
        pid = plant.area(design, design.pid.feedback(plant.rate_hz).system) if design.pid else inf
        value = f"{area:.3g} V s, {plant.baseline / area:.2f} times better; tuned PID {plant.baseline / pid:.2f}"
        if design.plant.stable:
            value += f"; {100 * (area / (bound := least_area(design)) - 1):.0f} % above the convex bound of {bound:.3g}"
        target = f"baseline {plant.baseline:.3g}, released {RELEASED[name]:.3g}"
        rows.append(Row(name, f"{value}; {taken[0]:.0f} s", target, area <= min(plant.baseline, SAME * RELEASED[name])))
    return rows
