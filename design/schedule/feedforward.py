"""The feed-forward at each reading. It keeps its model of the plant, and only its gain and its delays move."""

import math
from dataclasses import replace

import numpy as np

from coanda.contract.schedule import MAX_LINE_DELAY
from coanda.contract.second_channel import CELLS, MAX_PAD

from ..controller.gain_schedule import GainSchedule
from ..controller.law import Law, Shaper
from ..lti.system import Array
from ..plant.model import Plant
from .plants import MeteredPlants
from .points import Points


def schedule_of(plants: MeteredPlants, points: Points, speed: float) -> GainSchedule:
    """Its delays are still counted from [plant]'s own. `speed` is the angle of the loop's crossover."""
    readings, own = plants.readings, plants.cases[0].plant
    middles = readings[0] + (readings[-1] - readings[0]) * (np.arange(CELLS) + 0.5) / CELLS
    delays = _delays(plants, middles)
    equal = plants.rig.controller.equal_response_lpm
    longest = _delays(plants, np.array(equal)).max() if equal else 0
    gains = [_gain_ratio(own, plants.plant(reading), speed) for reading in readings]
    sensitivity, noise_gain = points.worst or (None, None)
    return GainSchedule(
        readings=readings,
        outputs=points.gains[:, :-1],
        integral_gains=points.gains[:, -1],
        feedforward_gains=np.where(plants.may_be_pulled(readings), 1.0, gains),
        delays=np.where(plants.may_be_pulled(middles), 0.0, delays - own.delay_samples),
        pads=np.clip(longest - delays, 0, MAX_PAD),
        worst_sensitivity=sensitivity,
        worst_noise_gain=noise_gain,
    )


def with_shaper(law: Law, shaper: Shaper) -> Law:
    """A scheduled law, with a feed-forward. That comes a sample late, since the output row's gains cannot move."""
    assert law.schedule
    later = Shaper(shaper.feedforward.delayed(1), np.append(0.0, shaper.target), shaper.delay_samples)
    delays = np.clip(shaper.delay_samples + law.schedule.delays, 0, MAX_LINE_DELAY)
    return replace(law, shaper=later, schedule=replace(law.schedule, delays=delays))


def _delays(plants: MeteredPlants, values: Array) -> Array:
    return np.array([float(plants.plant(value).delay_samples) for value in values])


def _gain_ratio(own: Plant, other: Plant, speed: float) -> float:
    """A plant that integrates needs no steady control, so there it is the gain during a move that counts."""
    if math.isfinite(own.dc_gain) and math.isfinite(other.dc_gain):
        return own.dc_gain / other.dc_gain
    return float(abs(own.response(speed) / other.response(speed)))
