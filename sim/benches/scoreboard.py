"""The stages of `verify`, and comparing the RTL with the integer model and with the floating-point reference."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from coanda.contract.formats import CONTROL_FRACTION, Inputs, Outputs
from coanda.contract.parameters import Parameters
from coanda.contract.results import Described
from coanda.design.controller.design import Design
from coanda.hdl.core.datapath import LATENCY, CoreModel

from ..loop import Stimulus
from ..reference import Reference
from ..rtl.stepper import Timing
from . import stimuli
from .mode_changes import BumpCheck, Events, _after_a_load, mode_changes, observable, weaker

CONTROL_LIMIT_LSB = 1.0
DRIVE_LIMIT_LSB = 4.0


@dataclass
class Verification(Described):
    samples: int = 0
    reference_samples: int = 0  # how many of them the floating-point reference also ran
    saturated_samples: int = 0
    mismatches: int = 0  # samples in which the RTL and the integer model differ
    control_error_lsb: float = 0.0
    drive_error_lsb: float = 0.0
    latency_clocks: int = 0
    failure: str | None = None
    failed_sample: int | None = None
    waveform: Path | None = None

    @property
    def passed(self) -> bool:
        return self.failure is None and self.samples > 0


def first_difference(found: Outputs, expected: Outputs) -> str | None:
    for signal, ours, theirs in zip(("control", "drive", "rail", "flags", "following"), found, expected, strict=True):
        if ours != theirs:
            ours, theirs = (", ".join(map(str, v)) if isinstance(v, tuple) else v for v in (ours, theirs))
            return f"`{signal}` is {ours}, and the integer model has {theirs}"
    return None


class Scoreboard:
    def __init__(self, design: Design, parameters: Parameters) -> None:
        self.model = CoreModel(parameters)
        self.result = Verification()
        self.bumps: BumpCheck | None = None  # set for a bench whose banks suit it
        self._reference = Reference(design)
        self._clocks = parameters.clocks_per_sample
        # Two copies of a controller that is unstable on its own must drift apart, however exact.
        # Then the reference is told the control that was really applied, as its observer would be.
        self._told_the_control = not design.law.settles_alone

    def load(self, parameters: Parameters) -> None:
        self.model.load(parameters)
        if self.bumps:
            self.bumps.load(parameters)

    def check(self, bench: str, inputs: Inputs, found: Outputs, timing: Timing, with_reference: bool) -> None:
        result = self.result
        fault = first_difference(found, self.model.step(inputs))
        if timing.drives != len(found.drives) or timing.latency_clocks != LATENCY:
            fault = f"`drive_valid` came {timing.drives} times, first after {timing.latency_clocks} clocks"
        elif timing.busy_clocks > self._clocks:
            fault = f"`busy` lasted {timing.busy_clocks} clocks, past the {self._clocks} allowed"
        result.mismatches += fault is not None
        if with_reference:
            strayed = self._against_reference(inputs, found)
            fault = fault or strayed
        if self.bumps:
            fault = self.bumps.fault(inputs, found) or fault
        if fault and result.failure is None:
            result.failure, result.failed_sample = (f"Sample {result.samples} ({bench}): {fault}.", result.samples)
        result.samples += 1
        result.saturated_samples += found.rail != 0
        result.latency_clocks = max(result.latency_clocks, timing.latency_clocks)

    def _against_reference(self, inputs: Inputs, found: Outputs) -> str | None:
        result = self.result
        expected = self._reference.step(inputs, found.control if self._told_the_control else None, found.rail)
        control = abs(found.control - expected.control) / (1 << CONTROL_FRACTION)
        drive = max(abs(ours - theirs) for ours, theirs in zip(found.drives, expected.drives, strict=True))
        result.reference_samples += 1
        if found.following != expected.following:
            return f"`following` is {found.following:d}, and the floating-point reference has {expected.following:d}"
        result.control_error_lsb = max(result.control_error_lsb, control)
        result.drive_error_lsb = max(result.drive_error_lsb, drive)
        for signal, error, limit in (("control", control, CONTROL_LIMIT_LSB), ("drive", drive, DRIVE_LIMIT_LSB)):
            if not error <= limit:
                return f"`{signal}` is {error:.2f} LSB from the floating-point reference, past the limit of {limit:g}"
        return None


class Stage(NamedTuple):
    name: str
    events: Stimulus | Events
    with_reference: bool = True


def programme(design: Design, parameters: Parameters, samples: int, scoreboard: Scoreboard) -> Iterator[Stage]:
    """The stages. They are one unbroken run, since a reset does not clear block RAM, so take each in its turn."""
    for seed, stage in enumerate(_stages(design, parameters, samples, scoreboard)):
        moves = parameters.has_meter and stage.name != "closed loop"  # in which the twin has the meter
        yield stage._replace(events=stimuli.with_a_moving_meter(stage.events, parameters, seed)) if moves else stage


def _stages(design: Design, parameters: Parameters, samples: int, scoreboard: Scoreboard) -> Iterator[Stage]:
    yield Stage("closed loop", stimuli.closed_loop(design, samples * 3 // 10))
    yield Stage("sweep", stimuli.sweep(design, parameters, samples // 5))
    yield Stage("worst case", stimuli.worst_case_replay(design, samples // 4))
    yield Stage("random", stimuli.random_replay(samples - scoreboard.result.samples))
    for seed, loaded in enumerate([stimuli.rearranged(parameters), parameters] * 2):
        yield Stage("modes", _after_a_load(loaded, stimuli.every_mode(samples // 40, seed)), with_reference=False)
    banks = [observable(each) for each in (parameters, weaker(parameters))]
    scoreboard.bumps = BumpCheck(banks)
    yield Stage("changes of mode", mode_changes(banks, samples // 8, seed=0), with_reference=False)
