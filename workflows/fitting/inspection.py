"""Saying what a recording holds."""

from dataclasses import dataclass
from pathlib import Path

from coanda.contract.origin import Origin, origin_path, read_origin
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
    origin: Origin | None  # None unless coanda wrote the file, and its label is still beside it


def inspect(file: AnyPath) -> Inspected:
    recording = read_recording(file)
    channels = [
        ChannelSummary(channel.name, channel.column, channel.unit, float(channel.values[0]), float(channel.values[-1]))
        for channel in recording.channels
    ]
    warnings = [*recording.notes, f"It has {recording.time_fault}."] if recording.time_fault else recording.notes
    origin, label = read_origin(Path(file)), origin_path(Path(file))
    if origin is None and label.exists():
        warnings.append(
            f"Its origin is not known: {label.name} is damaged or from a later coanda, or the file has changed since."
        )
    return Inspected.of(recording, channels=channels, warnings=warnings, origin=origin)
