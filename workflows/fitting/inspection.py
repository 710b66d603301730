"""Saying what a recording holds."""

from dataclasses import dataclass

from coanda.design.recordings import read_recording

from ..arguments import AnyPath
from ..results import Result


@dataclass(frozen=True)
class ChannelSummary:
    name: str
    column: int
    unit: str
    first: float
    last: float


@dataclass(frozen=True)
class Inspected(Result):
    kind: str
    rows: int
    sample_period_s: float | None
    channels: list[ChannelSummary]
    warnings: list[str]


def inspect(file: AnyPath) -> Inspected:
    recording = read_recording(file)
    channels = [
        ChannelSummary(channel.name, channel.column, channel.unit, float(channel.values[0]), float(channel.values[-1]))
        for channel in recording.channels
    ]
    warnings = [*recording.notes, f"It has {recording.time_fault}."] if recording.time_fault else recording.notes
    return Inspected(recording.kind, recording.rows, recording.sample_period_s, channels, warnings)
