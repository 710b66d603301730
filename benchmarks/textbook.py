"""The robust method on textbook kinds of plant. Their coefficients are after the literature, and unchecked."""

from math import inf, pi
from statistics import geometric_mean
from typing import Any, NamedTuple

from common import Row, stopwatch
from numpy import polyadd, polymul

from coanda.design import design_controller
from coanda.design.controller.comparison import iae_ms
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
    released: float = inf  # the area that the first release reached, where it gave a design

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
    "Piezo stage": Textbook(ratio([2.025e7], [1, 48.63, 1.042e7]), 50e3, 1, (1.6, 10), 7.25e-4, released=6.30e-4),
    "Nanopositioner": Textbook(_NANOPOSITIONER, 20e3, 1, (1.6, 10), 5.20e-4, released=4.20e-4),
    "Disk drive": Textbook({"gain": 3.7e7, "modes": _DISK_MODES}, 20e3, 0.3, (2, 10), 2.04e-3, True),
    "Voice coil": Textbook(ratio([2e6], [1, 40, 0]), 50e3, 2, (1.6, 30), 4.52e-4, True, 2.74e-2),
    "Free mass": Textbook(ratio([1e4], [1, 0, 0]), 10e3, 1, (1.6, 100), 5.91e-4, True),
    "Magnetic levitation": Textbook(ratio([-28000], polymul([1, 0, -980], [1, 100])), 2e3, 0, (2, 100), 3.99e-2, True),
    "Motor": Textbook(ratio([0.0274], _MOTOR), 10e3, 0, (1.6, 100), 5.50e-4, True, 5.30e-4),
    "Buck converter": Textbook(ratio([2.33], resonance(1000, 9.5)), 200e3, 0, (1.6, 70), 2.96e-5, released=2.67e-5),
    "Buck-boost converter": Textbook(
        ratio([-1.875 / (2 * pi * 2650), 1.875], resonance(400, 4)), 100e3, 1, (1.6, 30), 7.38e-4, released=5.84e-4
    ),
    "Heater": Textbook(ratio([0.9], [175, 1]), 10, 150, (1.6, 10), 11.5, released=10.5),
    "Four lags": Textbook({"gain": 1, "poles": [-1] * 4}, 1e3, 0, (1.6, 10), 2.19, released=1.54),
    "Long delay": Textbook(ratio([1], [0.0025, 0.1, 1]), 500, 500, (1.6, 10), 1.82, released=1.62),
    "Inverse response": Textbook(ratio([-2, 1], [1, 3, 3, 1]), 50, 0, (1.6, 10), 7.01, released=6.47),
    "Unstable lag": Textbook(ratio([1], [1, -1]), 100, 20, (2, 10), 0.661, True, 0.491),
}

_STAGE_HZ = (0, 620, 890, 1240, 1710, 2380, 3150, 4100, 4850, 5600, 7300, 9200)
_STAGE_GAINS = (1, -0.5, 0.2, -0.4, 0.3, -0.6, 0.5, -1.2, 1.5, -1.8, 0.9, -0.7)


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
    rows, ratios = [], []
    for name, plant in PLANTS.items():
        with stopwatch() as taken:
            design = design_controller(rig_from(plant.tables()))
        area = plant.area(design, design.law.feedback)
        pid = plant.area(design, design.pid.feedback(plant.rate_hz).system) if design.pid else inf
        ratios.append(plant.baseline / area)
        value = f"{area:.3g} V s, {ratios[-1]:.2f} times better; tuned PID {plant.baseline / pid:.2f}; {taken[0]:.0f} s"
        rows.append(Row(name, value, f"baseline {plant.baseline:.3g}", area <= min(plant.baseline, plant.released)))
    mean = geometric_mean(ratios)
    return [*rows, Row("Times better than the baseline, as a geometric mean", f"{mean:.2f}", "1.5", mean >= 1.5)]
