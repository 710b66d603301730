"""Which columns of a recording are fitted, in which units, and at which rate."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coanda.contract.errors import adding, blaming
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.design.lti.system import Array
from coanda.design.recordings import Recording, labels, read_tables, responses, selection
from coanda.design.recordings.recording import Channel
from coanda.design.rig.schema import Rig

_OVERSAMPLING = 10  # of a response's highest frequency, where nothing says what rate is wanted


@dataclass(frozen=True)
class ColumnRequest:
    input: str | None
    output: str | None
    reference: str | None
    period_s: float | None
    rig: Rig | None
    encoding: str | None


@dataclass(frozen=True)
class Column:
    role: str
    name: str
    unit: str


class Signals(NamedTuple):
    control: Array
    output: Array
    reference: Array | None = None


@dataclass(frozen=True)
class Chosen:
    data: Signals | FrequencyResponse
    period_s: float
    columns: list[Column]
    notes: list[str]

    @property
    def kind(self) -> str:
        return "time" if isinstance(self.data, Signals) else "frequency"


def choose(path: Path, request: ColumnRequest) -> Chosen:
    tables = read_tables(path, encoding=request.encoding)
    with blaming(path), adding(" ".join(tables[0].notes)):  # since what is left out may be the cause
        table, names = selection.table_for(tables, request.input, request.output, request.reference)
        chosen = (_time_record if table.kind == "time" else _frequency_response)(table, request, *names)
    others = ", ".join(repr(each.title) for each in tables if each is not table)
    several = f"The table {table.title!r} is fitted, and not {others}. To fit another, give --output 'TABLE/CHANNEL'."
    chosen.notes[:0] = [*table.notes, several] if others and not request.output else table.notes
    return chosen


def _time_record(recording: Recording, request: ColumnRequest, *names: str | None) -> Chosen:
    source, sink = selection.input_and_output(recording, *names[:2])
    outside = selection.reference_of(recording, names[2], source, sink)
    period, notes = selection.period_of(recording, request.period_s), []
    if (own := recording.sample_period_s) and not math.isclose(own, period, rel_tol=0.01):
        notes.append(f"The period given, {period:g} s, is used in place of the file's own, {own:g} s.")
    channels = {"input": source, "output": sink} | ({"reference": outside} if outside else {})
    values = [selection.in_volts(channel) for channel in channels.values()]
    if recording.breaks:
        values = [np.insert(each, recording.breaks, np.nan) for each in values]
    if rig := request.rig:
        # A rig's plant gives sensor volts, and coanda's own captures are in the sensor's unit.
        in_unit = sink.name == "measured" or labels.fold(sink.unit) == labels.fold(rig.sensor.unit)
        if in_unit and labels.fold(sink.unit) not in labels.VOLTS and rig.sensor.units_per_volt != 1:
            values[1] = values[1] / rig.sensor.units_per_volt
            notes.append(f"{sink.name!r} is taken to be in {rig.sensor.unit}, and is turned into sensor volts.")
        if (ratio := 1 / (period * rig.sample_rate_hz)) > 1.001:
            values, period = [selection.averaged_down(each, ratio) for each in values], 1 / rig.sample_rate_hz
            notes.append(f"The record is averaged down to the rig's {rig.sample_rate_hz:g} Hz.")
    columns = [Column(role, channel.name, _unit_words(channel)) for role, channel in channels.items()]
    return Chosen(Signals(*values), period, columns, notes)


def _unit_words(channel: Channel) -> str:
    scaled = labels.VOLTS.get(labels.fold(channel.unit), 1.0) != 1
    return f"{channel.unit}, turned into V" if scaled else channel.unit or "no unit"


def _frequency_response(recording: Recording, request: ColumnRequest, *names: str | None) -> Chosen:
    found, columns = responses.frequency_response(recording, names[1], names[0])
    notes = responses.level_notes(recording, names[1])
    period = request.period_s or (1 / request.rig.sample_rate_hz if request.rig else None)
    if period is None:
        highest_hz = found.frequency_hz.max(where=np.isfinite(found.frequency_hz), initial=1e-9)
        period = float(f"{1 / (_OVERSAMPLING * highest_hz):.1g}")
        notes.append(
            f"A frequency response has no period of its own, so {period:g} s is used. Give yours with --period."
        )
    if beyond := int((found.frequency_hz >= 0.5 / period).sum()):
        notes.append(f"{beyond} points are beyond half the sample rate, and are left out.")
    return Chosen(found, period, [Column(*each) for each in columns], notes)
