"""Reading a demand from a file."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coanda.contract.errors import InputError, blaming
from coanda.contract.origin import Origin, origin_path, read_origin
from coanda.design.lti.system import Array
from coanda.design.recordings import labels, read_tables
from coanda.design.recordings.labels import same_unit, trailing_unit
from coanda.design.recordings.recording import Channel, Recording
from coanda.signals.periodic.learnt import origin_of_columns
from coanda.signals.periodic.period import FEED_COLUMN, Period
from coanda.signals.waveform import checked_points

_COLUMNS = "It needs the columns time_s and reference."


@dataclass(frozen=True)
class WaveformFile:
    path: Path
    time_s: Array
    reference: Channel
    learnt_feed: Array | None
    learnt_on: Origin | None

    @property
    def period(self) -> Period:
        with blaming(self.path):
            return Period.through(self.time_s, self.reference.values, self.learnt_feed)

    def check_unit(self, board_unit: str) -> None:
        """Raise unless the file is in the board's unit. A learnt file's columns name none, so its label must."""
        unit = self.reference.unit.strip("-") or trailing_unit(self.reference.name)
        if not unit and self.learnt_feed is not None:
            if not (label := self.learnt_on or read_origin(self.path, even_if_changed=True)):
                raise InputError(
                    f"{self.path}: has a learnt correction, but no label to give its unit and its controller. Copy "
                    f"{origin_path(self.path).name} beside it. Or, if its demand is in {board_unit}, delete the column "
                    f"{FEED_COLUMN} to play that."
                )
            unit = label.unit
        if unit and not same_unit(unit, board_unit):
            raise InputError(
                f"{self.path}: gives the reference in {unit}, and the board's unit is {board_unit}. Convert the "
                "values, and rename the column."
            )


def read_waveform(path: Path) -> WaveformFile:
    table = read_tables(path, keep_time=True)[0]
    with blaming(path):
        time_s = table.time_s
        if time_s is None and table.sample_period_s:
            time_s = np.arange(table.rows, dtype=np.float64) * table.sample_period_s
        if table.kind != "time" or time_s is None:
            raise InputError(" ".join(["has no column of times.", *table.notes, _COLUMNS]))
        reference = _reference_in(table)
        checked_points(time_s, reference.values)
    feeds = (each for each in table.channels if labels.words(each.name)[:2] == labels.words(FEED_COLUMN))
    ilc_input = next((each.values for each in feeds), None)
    learnt_on = None if ilc_input is None else read_origin(path) or origin_of_columns(reference.values, ilc_input)
    return WaveformFile(path, time_s, reference, ilc_input, learnt_on)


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
