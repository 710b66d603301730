"""What `verify` puts a core through, in order. It is one unbroken run, since a reset does not clear block RAM."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from coanda.contract.parameters import Parameters
from coanda.design.controller.design import Design

from ..loop import Stimulus
from . import stimuli
from .mode_changes import BumpCheck, Events, mode_changes, observable, weaker
from .scoreboard import Scoreboard


class Stage(NamedTuple):
    name: str
    events: Stimulus | Events
    with_reference: bool = True


def programme(design: Design, parameters: Parameters, samples: int, scoreboard: Scoreboard) -> Iterator[Stage]:
    """The stages. Each must have run before the next is asked for."""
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


def _after_a_load(parameters: Parameters, stimulus: Any) -> Events:
    yield parameters
    yield from stimulus
