"""Saying what a recording holds."""

from dataclasses import dataclass
from pathlib import Path

from coanda.contract.blocks import Blocks, Table, figure
from coanda.contract.origin import Origin, origin_path, read_origin
from coanda.contract.results import Result
from coanda.design.recordings import read_recording
from coanda.reports.words import unit_words

from .arguments import AnyPath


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

    def describe(self) -> Blocks:
        period = f"one every {self.sample_period_s:.10g} s" if self.sample_period_s else "with no period"
        yield (
            f"A time record of {self.rows} rows, {period}."
            if self.kind == "time"
            else f"A frequency response of {self.rows} rows."
        )
        rows = [
            (
                str(each.column),
                each.name,
                unit_words(each.unit),
                *(figure(end, spec=".8g") for end in (each.first, each.last)),
            )
            for each in self.channels
        ]
        yield Table(("Column", "Channel", "Unit", "First", "Last"), rows)
        if origin := self.origin:
            yield (
                f"Origin: {origin.date}, by coanda {origin.version}, on {origin.name} with parameters "
                f"{origin.parameters_id}. The tare was {origin.tare_v:.4f} V, and the reference {origin.reference:.4g} "
                f"{origin.unit}."
            )


def inspect(file: AnyPath, *, encoding: str | None = None) -> Inspected:
    recording = read_recording(file, encoding)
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
