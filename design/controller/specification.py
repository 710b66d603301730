"""All that is asked of a controller: bounds on the loop's responses, a cost, and a size."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..lti.system import Array, System
from ..plant.cases import Case, PlantSet, within_the_circle
from ..rig.controller_table import ControllerTable
from .analysis import Peaks
from .requirements import Achieved, Band, Bandwidth, Compliance, Mask, QuietDrive, Rejection, Requirement


@dataclass(frozen=True)
class Specification:
    limits: Peaks
    requirements: tuple[Requirement, ...] = ()
    objective: str = "step"
    most_states: int | None = None  # with the integrator

    @classmethod
    def of(cls, table: ControllerTable) -> "Specification":
        requirements: list[Requirement] = [
            Rejection(tone.frequency_hz, tone.harmonics, tone.depth_db, tone.whole_width_hz) for tone in table.reject
        ]
        if table.sensitivity_mask:
            requirements.append(Mask(Band(*zip(*table.sensitivity_mask, strict=True))))
        if table.min_bandwidth_hz:
            requirements.append(Bandwidth(table.min_bandwidth_hz))
        if table.max_control_rms_volts:
            requirements.append(QuietDrive(table.max_control_rms_volts))
        limits = Peaks(table.max_sensitivity or math.inf, table.max_noise_gain or math.inf)
        return cls(limits, tuple(requirements), table.objective, table.max_states)

    @property
    def is_for_speed_alone(self) -> bool:
        """Whether it asks for nothing but the quickest recovery within the two limits."""
        return not self.requirements and self.objective == "step"

    @cached_property
    def bands(self) -> list[Band]:
        return [band for requirement in self.requirements for band in requirement.bands]

    @property
    def rejections(self) -> list[Rejection]:
        return [each for each in self.requirements if isinstance(each, Rejection)]

    @property
    def tones(self) -> int:
        """How many are to be rejected, with the harmonics."""
        return sum(each.harmonics for each in self.rejections)

    @property
    def most_control_rms(self) -> float:
        return min((each.most_volts for each in self.requirements if isinstance(each, QuietDrive)), default=math.inf)

    def angles(self, case: Case) -> Array:
        """Where it is judged: on each band, and where the disturbance has its power if that counts."""
        parts = [2 * np.pi * band.grid_hz() / case.rate_hz for band in self.bands]
        if case.disturbance and (self.objective == "rms" or self.most_control_rms < math.inf):
            parts.append(case.disturbance.telling_angles(40))
        return within_the_circle([np.zeros(0), *parts])

    def levels(self, frequency_hz: Array) -> Array:
        """The most that the bands let |S| be."""
        return np.min([np.full(len(frequency_hz), np.inf), *(band.levels(frequency_hz) for band in self.bands)], axis=0)

    def compliance(self, achieved: Achieved) -> list[Compliance]:
        return [each for requirement in self.requirements for each in requirement.compliance(achieved)]


def achieved_on(sets: list[PlantSet], feedback: System, case: Case) -> Achieved:
    """The worst that a loop does on any of the plants, with the sample rate and the disturbance of `case`."""
    pairs = [(plants, feedback.response(plants.angles)) for plants in sets]
    curves = [(plants.angles * case.rate_hz / (2 * np.pi), plants.peaks(c)[0]) for plants, c in pairs]
    if not (disturbance := case.disturbance):
        return Achieved(curves)
    each = (disturbance.rms_through(plants.angles, c / plants.distances(c)).max() for plants, c in pairs)
    return Achieved(curves, float(max(each)))
