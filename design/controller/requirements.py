"""What a job asks of a loop besides the two limits: tones to reject, a mask, a bandwidth, a quiet drive.

Each requirement can say how a loop does on it, and can be relaxed to within a stride of what that loop does. A stride
is a natural logarithm. A search takes a requirement in strides; a negative one gives a value that the loop meets.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from coanda.contract.blocks import figure, to_three_figures

from ..lti.system import Array

HALF_POWER = 2**-0.5
_DB = 20 / math.log(10)  # in a natural logarithm
_POINTS_A_DECADE = 60
_ROUNDING = 1e-9  # as a share, so that a band holds its own ends


class Achieved(NamedTuple):
    """What a loop does. Each curve is |S| over rising frequencies in Hz, on some set of plants."""

    curves: list[tuple[Array, Array]]
    control_rms: float = math.nan

    @property
    def bandwidth_hz(self) -> float:
        """The least frequency at which a curve first reaches -3 dB. It is 0 if one starts above that."""
        return min(first_rise_hz(*curve) for curve in self.curves)


def first_rise_hz(frequency_hz: Array, sensitivity: Array) -> float:
    if sensitivity.max() < HALF_POWER:
        return float(frequency_hz[-1])
    after = int((sensitivity >= HALF_POWER).argmax())
    pair = slice(after - 1, after + 1)
    return float(np.interp(HALF_POWER, sensitivity[pair], frequency_hz[pair])) if after else 0.0


class Band(NamedTuple):
    """|S| is to stay under straight lines between these points, in dB over the frequency's logarithm."""

    frequency_hz: tuple[float, ...]
    level_db: tuple[float, ...]

    def levels(self, frequency_hz: Array) -> Array:
        """The most that |S| may be, which is infinite outside the band."""
        low, high = self.frequency_hz[0] * (1 - _ROUNDING), self.frequency_hz[-1] * (1 + _ROUNDING)
        level_db = np.interp(np.log(frequency_hz), np.log(np.maximum(self.frequency_hz, 1e-300)), self.level_db)
        return np.where((low <= frequency_hz) & (frequency_hz <= high), np.exp(level_db / _DB), np.inf)

    def grid_hz(self) -> Array:
        """Frequencies to judge it at."""
        high = self.frequency_hz[-1]
        low = self.frequency_hz[0] or high / 2
        return np.union1d(
            self.frequency_hz, np.geomspace(low, high, 5 + 2 * round(_POINTS_A_DECADE / 2 * np.log10(high / low)))
        )

    def worst(self, achieved: Achieved) -> tuple[float, float]:
        """By how many dB the loop is over the band where it does worst, and the frequency of that. NaN if unknown."""
        frequency_hz, sensitivity = map(np.concatenate, zip(*achieved.curves, strict=True))
        levels = self.levels(frequency_hz)
        if not (inside := np.isfinite(levels)).any():
            return math.nan, self.frequency_hz[0]
        over = np.maximum(sensitivity[inside], 1e-15) / levels[inside]
        return _DB * math.log(over.max()), float(frequency_hz[inside][over.argmax()])


@dataclass(frozen=True)
class Compliance:
    """How a loop does on one requirement, or on one tone of it. `met` is None if that is not known."""

    key: str
    what: str
    unit: str
    asked: float
    reached: float
    met: bool | None

    @property
    def shortfall(self) -> str:
        reached = (
            "the loop may be unstable"
            if math.isnan(self.reached)
            else f"it is {figure(self.reached, self.unit, '.3g')}"
        )
        return (
            f"controller.{self.key} is not met: {self.what} must be {self.asked:g} {self.unit} or better, and {reached}"
        )

    @classmethod
    def of(cls, key: str, what: str, unit: str, asked: float, reached: float, least: bool) -> "Compliance":
        """`asked` is the `least` that will do, or else the most."""
        met = bool(reached >= asked if least else reached <= asked)
        return cls(key, what, unit, asked, reached, None if math.isnan(reached) else met)


@dataclass(frozen=True)
class Rejection:
    key: ClassVar = "reject"
    frequency_hz: float
    harmonics: int
    depth_db: float
    width_hz: float

    @property
    def tones_hz(self) -> list[float]:
        return [self.frequency_hz * multiple for multiple in range(1, self.harmonics + 1)]

    @property
    def bands(self) -> list[Band]:
        return [Band((hz - self.width_hz / 2, hz + self.width_hz / 2), (-self.depth_db,) * 2) for hz in self.tones_hz]

    @property
    def setting(self) -> str:
        harmonics = f" with harmonics = {self.harmonics}" if self.harmonics > 1 else ""
        return f"depth_db = {self.depth_db:g} at {self.frequency_hz:g} Hz{harmonics}"

    def compliance(self, achieved: Achieved) -> list[Compliance]:
        return [
            Compliance.of(
                self.key, f"the rejection at {hz:g} ± {self.width_hz / 2:g} Hz", "dB", self.depth_db, depth, least=True
            )
            for hz, band in zip(self.tones_hz, self.bands, strict=True)
            for depth in [self.depth_db - band.worst(achieved)[0]]
        ]

    def relaxed(self, achieved: Achieved, stride: float) -> "Rejection":
        depth_db = min(each.reached for each in self.compliance(achieved)) + _DB * stride
        return replace(self, depth_db=min(self.depth_db, math.floor(10 * depth_db) / 10))


@dataclass(frozen=True)
class Mask:
    key: ClassVar = "sensitivity_mask"
    band: Band

    @property
    def bands(self) -> list[Band]:
        return [self.band]

    @property
    def setting(self) -> str:
        return f"{self.key} = [{', '.join(f'[{hz:g}, {db:g}]' for hz, db in zip(*self.band, strict=True))}]"

    def compliance(self, achieved: Achieved) -> list[Compliance]:
        """At the place where the loop does worst."""
        over_db, hz = self.band.worst(achieved)
        level_db = round(_DB * math.log(self.band.levels(np.array([hz]))[0]), 9)
        what = f"the sensitivity at {hz:.4g} Hz"
        return [Compliance.of(self.key, what, "dB", level_db, level_db + over_db, least=False)]

    def relaxed(self, achieved: Achieved, stride: float) -> "Mask":
        """Each point is raised to the loop, and then each line that still cuts through it."""
        places, asked = self.band.frequency_hz, np.array(self.band.level_db)
        levels = np.maximum(asked, [Band((hz,), (0.0,)).worst(achieved)[0] - _DB * stride for hz in places])
        for pair in (slice(first, first + 2) for first in range(len(places) - 1)):
            levels[pair] += max(Band(places[pair], tuple(levels[pair])).worst(achieved)[0] - _DB * stride - 1e-9, 0)
        return Mask(Band(places, tuple(np.where(levels > asked, np.ceil(10 * levels) / 10, asked).tolist())))


@dataclass(frozen=True)
class Bandwidth:
    key: ClassVar = "min_bandwidth_hz"
    least_hz: float

    @property
    def bands(self) -> list[Band]:
        return [Band((0.0, self.least_hz), (_DB * math.log(HALF_POWER),) * 2)] if self.least_hz else []

    @property
    def setting(self) -> str:
        return f"{self.key} = {self.least_hz:g}"

    def compliance(self, achieved: Achieved) -> list[Compliance]:
        return [Compliance.of(self.key, "the bandwidth", "Hz", self.least_hz, achieved.bandwidth_hz, least=True)]

    def relaxed(self, achieved: Achieved, stride: float) -> "Bandwidth":
        return Bandwidth(min(self.least_hz, to_three_figures(achieved.bandwidth_hz * math.exp(stride), math.floor)))


@dataclass(frozen=True)
class QuietDrive:
    key: ClassVar = "max_control_rms_volts"
    most_volts: float

    @property
    def bands(self) -> list[Band]:
        return []

    @property
    def setting(self) -> str:
        return f"{self.key} = {self.most_volts:g}"

    def compliance(self, achieved: Achieved) -> list[Compliance]:
        return [Compliance.of(self.key, "the control's RMS", "V", self.most_volts, achieved.control_rms, least=False)]

    def relaxed(self, achieved: Achieved, stride: float) -> "QuietDrive":
        return QuietDrive(max(self.most_volts, to_three_figures(achieved.control_rms * math.exp(-stride), math.ceil)))


Requirement = Rejection | Mask | Bandwidth | QuietDrive
