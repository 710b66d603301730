"""A controller and the twin, joined by the converters."""

from collections.abc import Generator, Iterable
from dataclasses import dataclass, fields
from itertools import repeat
from typing import Protocol

import numpy as np

from coanda.contract.converters import ADCS, DACS
from coanda.contract.formats import CODE_BITS, CODES, Inputs, Outputs
from coanda.contract.results import Columns
from coanda.design.lti.system import Array
from coanda.design.rig.schema import Rig

from .twin import Twin, TwinModel

# Gives each sample's inputs and is sent its outputs, so any engine can run it, cocotb included.
Stimulus = Generator[Inputs, Outputs, None]


class Engine(Protocol):
    def step(self, inputs: Inputs) -> Outputs: ...


def play(stimulus: Stimulus, engine: Engine) -> None:
    try:
        inputs = next(stimulus)
        while True:
            inputs = stimulus.send(engine.step(inputs))
    except StopIteration:
        return


@dataclass(frozen=True)
class Trace(Columns):
    """One entry a sample. `reference`, `output` and `measured` are in the sensor's unit."""

    time_s: Array
    reference: Array
    output: Array
    measured: Array
    control_v: Array
    drive_v: Array


@dataclass(frozen=True)
class MeteredTrace(Trace):
    second_channel: Array  # what the meter read, in its own unit


class Loop:
    def __init__(self, rig: Rig, model: TwinModel, ideal: bool, seed: int) -> None:
        self.rig, self._hardware = rig, rig.hardware
        self._twin = Twin(model, seed)
        self._adc_step = 1 if ideal else 1 << CODE_BITS - ADCS[rig.converters.adc].bits
        self._dac_step = 1 if ideal else 1 << CODE_BITS - DACS[rig.converters.dac].bits
        self._tare = rig.tare
        self._rows: list[tuple[float, ...]] = []
        self._meter, self._readings = rig.second_channel if rig.any_meter else None, list[float]()
        self._event = 0

    def mark_event(self) -> None:
        self._event = len(self._rows)

    @property
    def samples(self) -> int:
        """How many the trace holds."""
        return len(self._rows)

    def mean(self, name: str, samples: int) -> float:
        """The mean of one of the trace's columns, over the last `samples`."""
        column = [field.name for field in fields(Trace)].index(name) - 1
        return float(np.mean([row[column] for row in self._rows[-samples:]]))

    def run(self, samples: int, reference: float, excitation_v: float = 0.0, open_loop: bool = False) -> Stimulus:
        return self.follow(repeat(reference, samples), excitation_v, open_loop)

    def follow(self, references: Iterable[float], excitation_v: float = 0.0, open_loop: bool = False) -> Stimulus:
        hardware, twin, scale = self._hardware, self._twin, self.rig.sensor.units_per_volt
        adc_lsb, dac_lsb, adc_step, dac_step = (
            hardware.adc_lsb_volts,
            hardware.dac_lsb_volts,
            self._adc_step,
            self._dac_step,
        )
        excitation = round(excitation_v / dac_lsb)
        for reference in references:
            code = min(max(round(twin.sensor_volts / adc_lsb / adc_step) * adc_step, 0), CODES - adc_step)
            second = min(max(round(twin.second_level / adc_step) * adc_step, 0), CODES - adc_step)
            outputs = yield Inputs(
                code,
                self._tare,
                round(reference / scale / adc_lsb),
                excitation,
                open_loop=open_loop,
                second_code=second,
            )
            if self._meter:
                self._readings.append(self._meter.reading(second))
            drives = [round(drive / dac_step) * dac_step * dac_lsb for drive in outputs.drives]
            measured, control = (code - self._tare) * adc_lsb, outputs.control * hardware.control_count_volts
            self._rows.append((reference, twin.deflection * scale, measured * scale, control, drives[0]))
            twin.advance(drives)

    def trace(self) -> Trace:
        time = (np.arange(len(self._rows)) - self._event) / self.rig.sample_rate_hz
        columns = np.array(self._rows).T
        return MeteredTrace(time, *(*columns, np.array(self._readings))) if self._meter else Trace(time, *columns)

    def take_trace(self) -> Trace:
        """The samples since it was last called. They are then forgotten, so a long run needs no more memory."""
        trace, self._rows, self._readings = self.trace(), [], []
        return trace
