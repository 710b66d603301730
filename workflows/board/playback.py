"""Making the reference follow a file."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coanda.contract.errors import InputError, blaming
from coanda.contract.progress import Progress, no_progress
from coanda.design.lti.system import Array
from coanda.design.recordings import labels, read_tables
from coanda.design.recordings.recording import Channel, Recording
from coanda.design.recordings.sensor_units import same_unit, trailing_unit
from coanda.host.excitation.playback import Played
from coanda.host.excitation.waveform import checked_points

from ..arguments import AnyPath
from ..results import Result
from .loading import AnyPort, connected

_COLUMNS = "It needs the columns time_s and reference."


@dataclass(frozen=True)
class PlayedFile(Played, Result):
    capture: Path | None


def play(
    file: AnyPath,
    *,
    repeat: int = 1,
    capture: AnyPath | None = None,
    port: AnyPort = None,
    progress: Progress = no_progress,
) -> PlayedFile:
    """Make a running loop's reference follow the file's points, joined by straight lines, on the board's clock."""
    path, record = Path(file), None if capture is None else Path(capture)
    time_s, reference = _read_waveform(path)
    if record and record.exists() and record.samefile(path):
        raise InputError(f"--capture: would replace the waveform {path}. Choose another name.")
    with connected(port) as board:
        with blaming(path):
            unit = reference.unit.strip("-") or trailing_unit(reference.name)
            if unit and not same_unit(unit, board.unit):
                raise InputError(
                    f"gives the reference in {unit}, and the board's unit is {board.unit}. Convert the values, and "
                    "rename the column."
                )
            for extreme in (reference.values.min(), reference.values.max()):
                board.check_reference(extreme)
        played = board.play(time_s, reference.values, repeat=repeat, capture=record, progress=progress)
    return PlayedFile.of(played, capture=record)


def _read_waveform(path: Path) -> tuple[Array, Channel]:
    table = read_tables(path, keep_time=True)[0]
    with blaming(path):
        time_s = table.time_s
        if time_s is None and table.sample_period_s:
            time_s = np.arange(table.rows, dtype=np.float64) * table.sample_period_s
        if table.kind != "time" or time_s is None:
            raise InputError(" ".join(["has no column of times.", *table.notes, _COLUMNS]))
        reference = _reference_in(table)
        checked_points(time_s, reference.values)
    return time_s, reference


def _reference_in(table: Recording) -> Channel:
    with suppress(InputError):
        return table.channels[0] if len(table.channels) == 1 else table.channel("reference")
    named = [
        channel
        for channel in table.channels
        if trailing_unit(channel.name) and labels.words(channel.name.lower())[:-1] == ["reference"]
    ]
    if len(named) != 1:
        raise InputError(f"has several columns, and not one named reference. {_COLUMNS}")
    return named[0]
