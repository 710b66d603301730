"""What a finished schedule does: the loop at one reading, and how fast the reading may move."""

from dataclasses import replace

import numpy as np

from ..controller.design import Design, judged
from ..controller.law import METER_ERROR
from ..lti.time_response import BAND
from .plants import MeteredPlants, metered_plants

_DRIFT_ERROR = BAND / 2  # of the output, that a moving gain may leave
_VALUES_TRIED = 60


def plants_of(design: Design) -> MeteredPlants:
    return metered_plants(design.rig, design.cases)


def design_at(design: Design, reading: float) -> Design:
    """The fixed loop that runs at a steady reading, judged on all that the reading can stand for."""
    if not design.law.schedule or design.law.schedule.place(reading) is None:
        return design
    law = design.law.at(reading)
    return replace(judged(design.rig, plants_of(design).at(reading), None, law, law, None), reading=reading)


def fastest_change(design: Design) -> float:
    """How fast the metered value may move each second, anywhere in its range. Two things limit that.

    The meter's lag, with the time that the loop takes, must not make the reading more wrong than the limits allow for.
    And a gain that moves disturbs the loop like a ramp at its input, which leaves an error in proportion to its rate.
    """
    plants, rate_hz, meter = plants_of(design), design.rig.sample_rate_hz, design.rig.any_meter
    assert meter
    values = np.linspace(plants.low, plants.high, _VALUES_TRIED)
    gains = np.array([abs(plants.plant(value).response(np.array([1e-7]))[0]) for value in values])
    integral_gains = np.abs([design.law.at(value).integral_gain for value in values])
    loop_s = np.maximum(1 / (gains * integral_gains), _crossover_samples(design)) / rate_hz
    by_the_lag = np.array([plants.error(value) for value in values]) / (meter.lag_s + loop_s)
    by_the_gain = _DRIFT_ERROR / (np.maximum(np.abs(np.gradient(np.log(gains), values)), 1e-300) * loop_s)
    return float(np.minimum(by_the_lag, by_the_gain).min())


def _crossover_samples(design: Design) -> float:
    """A loop's time constant, from its crossover. It serves a plant that integrates, which has no gain at 0 Hz."""
    crossover_hz = design.margins.first_crossover_hz
    return design.rig.sample_rate_hz / (2 * np.pi * crossover_hz) if crossover_hz and not design.plant.stable else 0.0


def schedule_warnings(design: Design) -> list[str]:
    if not (schedule := design.law.schedule):
        return []
    plants, meter, found = plants_of(design), design.rig.any_meter, []
    assert meter
    unit = meter.unit
    if plants.may_be_pulled(schedule.readings).any():
        found.append(
            f"A meter whose wire is pulled gives 0 V, which reads as {design.rig.pulled_wire_reading:.4g} {unit}. "
            "That is on the schedule, so near that reading the loop has the fallback controller's gains, which are "
            "slower. Give the meter's signal an offset to avoid that."
        )
    found += [
        f"The meter reaches the ADC's rail at about {end:g} {unit}, so the fallback controller runs there. Give its "
        "signal an offset, or divide it down."
        for end in (plants.low, plants.high)
        if schedule.place(end) is None
    ]
    limits, worst = design.specification.limits, schedule.worst
    if worst is None or worst[0] > limits.sensitivity or worst[1] > limits.noise_gain + 1e-6:
        found.append(
            f"The schedule does not keep its limits at every reading, with a meter {100 * METER_ERROR:g} % off. Add a "
            "case between those that differ most."
        )
    return found + plants.assumptions()
