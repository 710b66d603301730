"""The part of a law that moves with a meter's reading."""

from dataclasses import dataclass

import numpy as np

from coanda.contract.second_channel import CELLS, POINTS

from ..lti.system import Array

METER_ERROR = 0.04  # of the true value, either way. The limits hold with a meter that is this far off.


@dataclass(frozen=True)
class GainSchedule:
    """Each array has a row for each of the `readings`, and is interpolated between them. See law.py for the equations.

    Off the readings, the law's own values apply. They make the fallback controller, which needs no meter.
    """

    readings: Array  # evenly spaced, in the meter's unit
    outputs: Array  # in place of the law's c
    integral_gains: Array
    feedforward_gains: Array  # as multiples of the law's own gain
    # These two have a whole number of samples for each of several even cells between two readings.
    delays: Array  # of the target, in place of the shaper's own
    pads: Array  # of the reference, ahead of the shaper
    worst_sensitivity: float | None  # over every reading, and all that it can stand for. None if that is unstable.
    worst_noise_gain: float | None

    @property
    def worst(self) -> tuple[float, float] | None:
        sensitivity, noise_gain = self.worst_sensitivity, self.worst_noise_gain
        return (sensitivity, noise_gain) if sensitivity and noise_gain else None

    def place(self, reading: float) -> float | None:
        """How many points the reading is past the first, or None if it is off the schedule."""
        first, last = self.readings.item(0), self.readings.item(-1)
        place = (reading - first) / (last - first) * (POINTS - 1) + 1e-11  # so that rounding never picks the cell below
        return place if 0 <= place < POINTS - 1 else None

    def delay_and_pad(self, place: float) -> tuple[int, int]:
        cell = int(place * CELLS / (POINTS - 1))
        return int(self.delays[cell]), int(self.pads[cell])


def interpolated(rows: Array, place: float) -> Array:
    point = min(int(place), len(rows) - 2)
    return np.asarray(rows[point] + (place - point) * (rows[point + 1] - rows[point]))
