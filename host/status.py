"""What a board's registers say, in physical units: once, or beside its samples for a live display."""

import math
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coanda.contract.bank import Extras
from coanda.contract.formats import CoreFlag
from coanda.contract.origin import Origin
from coanda.contract.registers import PROTOCOL, Fault, Feature, Register, SecondFault, State, TriggerState, flag_names
from coanda.contract.results import Described
from coanda.signals.capture import Capture

from .link.connection import Connection, Registers
from .loop import Loop


@dataclass(frozen=True)
class Status(Described):
    """`reference` and `output` are in `unit`; `output` is a mean over about 20 ms."""

    described_by = "board:status_page"

    running: bool
    tracking: bool
    reference: float
    output: float
    control_v: float
    saturated: Literal["low", "high"] | None  # now
    saturations: list[str]  # since the last start
    faults: list[str]  # likewise
    exciting: bool
    restarted: bool  # no host has commanded it since power-on
    parameters_id: str
    name: str
    unit: str
    limits_v: tuple[float, float] = (math.nan, math.nan)  # to compare with a rig file's actuator.limits_volts
    tare_v: float = math.nan  # and with its sensor.unforced_volts
    features: list[str] = field(default_factory=list)  # what its bitstream can do
    holding: bool = False  # by a command or by the pin
    playing: bool = False
    repeating: bool = False  # a period, by itself or at a trigger's edges
    trigger: Literal["following", "waiting"] | None = None  # None unless a period is set to start at edges
    trigger_flags: list[str] = field(default_factory=list)  # `fast` and `bounce`, since that period was sent
    second_channel: float | None = None  # its latest sample, if the bitstream has that channel
    second_channel_unit: str | None = None
    schedule: Literal["following", "fallback"] | None = None  # None unless the loaded controller is scheduled
    reference_source: Literal["host", "analogue"] = "host"
    protocol: int = PROTOCOL  # a board with another can only be read, stopped and flashed


def status_of(loop: Loop, registers: Registers) -> Status:
    """`registers` is the page that holds the state."""
    connection, state = loop.connection, State(registers[Register.STATE])
    if State.RESTARTED in state:  # it is back on its built-in parameters
        loop.read_bank()
    description, trigger = loop.description, trigger_state(connection, registers)
    edges: Literal["following", "waiting"] = "waiting" if TriggerState.WAITING in trigger else "following"
    status = Status(
        running=State.RUNNING in state,
        tracking=State.TRACKING in state,
        reference=registers[Register.REFERENCE] * loop.lsb,
        output=(registers[Register.MEAN_CODE] - registers[Register.TARE]) * loop.lsb,
        control_v=registers[Register.CONTROL] * description.hardware.control_count_volts,
        saturated="high" if State.RAIL_HIGH in state else "low" if State.RAIL_LOW in state else None,
        saturations=flag_names(CoreFlag(registers[Register.SATURATIONS])),
        faults=flag_names(Fault(registers[Register.FAULTS])),
        exciting=State.EXCITING in state,
        restarted=State.RESTARTED in state,
        parameters_id=loop.parameters_id,
        name=description.name,
        unit=description.unit,
        limits_v=(description.low_volts, description.high_volts),
        tare_v=description.sensor_volts(registers[Register.TARE]),
        features=flag_names(connection.features),
        protocol=connection.protocol,
        holding=State.HOLDING in state,
        playing=State.PLAYING in state,
        repeating=State.REPEATING in state,
        trigger=edges if State.REPEATING | State.TRIGGERED in state else None,
        trigger_flags=flag_names(trigger & ~TriggerState.WAITING),
    )
    if Feature.SECOND_CHANNEL not in connection.features:
        return status
    second, scale = connection.registers(beside=Register.SECOND_CODE), description.second_scale
    following: Literal["following", "fallback"] = "following" if second[Register.FOLLOWING] else "fallback"
    return replace(
        status,
        faults=status.faults + flag_names(SecondFault(second[Register.SECOND_FAULTS])),
        second_channel=scale.reading(second[Register.SECOND_CODE]),
        second_channel_unit=scale.unit,
        schedule=following if Extras.GAIN_TABLE in description.extras else None,
        reference_source="analogue" if Extras.ANALOGUE_REFERENCE in description.extras else "host",
    )


def origin_of(loop: Loop) -> Origin:
    now = status_of(loop, loop.connection.registers())
    return Origin(
        parameters_id=now.parameters_id, name=now.name, unit=now.unit, tare_v=now.tare_v, reference=now.reference
    )


def trigger_state(connection: Connection, registers: Registers) -> TriggerState:
    if not registers[Register.STATE] & State.TRIGGERED:
        return TriggerState(0)
    return TriggerState(connection.registers(Register.TRIGGER)[Register.TRIGGER])


class Snapshot(NamedTuple):
    capture: Capture
    reference: NDArray[np.float64]  # at each of the capture's samples
    status: Status


def watch(loop: Loop, samples: int) -> Generator[Snapshot, None, None]:
    """Pieces of `samples` without end. A reference that lasts less than one piece may be missed."""
    with loop.stream(endless=True) as stream:
        changes, checked_s = deque([(-math.inf, origin_of(loop).reference)]), -math.inf
        while True:
            capture = stream.read(samples)
            registers = loop.connection.registers()
            status = status_of(loop, registers)
            # The status is newer than these samples, so a new reference is drawn from where it began.
            if status.reference != changes[-1][1]:
                changes.append((max(stream.time_of(registers[Register.EVENT_SAMPLE]), checked_s), status.reference))
            checked_s = stream.time_of(registers[Register.SAMPLE_COUNT] - 1)
            while len(changes) > 1 and changes[1][0] <= capture.time_s[0]:
                changes.popleft()
            times, references = np.transpose(changes)
            yield Snapshot(capture, references[np.searchsorted(times, capture.time_s, "right") - 1], status)
