"""Making the reference follow a file, or repeat a period."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coanda.contract.errors import InputError, blaming
from coanda.contract.files import as_path
from coanda.contract.origin import Origin, origin_path, read_origin
from coanda.contract.progress import Progress, no_progress
from coanda.design.lti.system import Array
from coanda.design.recordings import labels, read_tables
from coanda.design.recordings.labels import same_unit, trailing_unit
from coanda.design.recordings.recording import Channel, Recording
from coanda.host.excitation.period_driver import play_period
from coanda.signals.periodic.learnt import origin_of_columns
from coanda.signals.periodic.options import PlayOptions, PlayRequest, with_play_options
from coanda.signals.periodic.period import FEED_COLUMN, Period
from coanda.signals.periodic.played import Played
from coanda.signals.waveform import checked_points

from ..arguments import DEFAULT_OUT, AnyPath, check_not_inputs, check_writable
from ..outputs import with_report
from .loading import AnyPort, connected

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


@with_play_options
def play(
    file: AnyPath | None = None,
    *,
    options: PlayOptions,
    out: AnyPath = DEFAULT_OUT,
    port: AnyPort = None,
    progress: Progress = no_progress,
) -> Played:
    """Make a running loop's reference follow the file's points, joined by straight lines, on the board's clock.

    With any argument from `sine` to `delay`, or a file that `save` wrote, the board repeats a period instead. That
    gives the figures of its tracking, and writes tracking.html.
    """
    waveform = None if file is None else read_waveform(as_path(file, "file"))
    if waveform and not options.is_periodic and waveform.learnt_feed is None:
        check_not_inputs({"--capture": [options.capture]}, waveform.path)
        with connected(port) as board:
            waveform.check_unit(board.unit)
            with blaming(waveform.path):
                for extreme in (waveform.reference.values.min(), waveform.reference.values.max()):
                    board.check_reference(extreme)
            return board.play(waveform.time_s, waveform.reference.values, **vars(options), progress=progress)

    request = period_request(options, waveform, Path(out))
    with connected(port) as board:
        if waveform:
            waveform.check_unit(board.unit)
        played = play_period(board.loop, request, progress)
    return with_report(played, out, "tracking.html") if played.traces else played


def period_request(options: PlayOptions, waveform: WaveformFile | None, out: Path) -> PlayRequest:
    if waveform:
        updated = waveform.learnt_feed is not None  # a file that was saved before may be brought up to date
        check_not_inputs({"--capture": [options.capture], "--save": [None if updated else options.save]}, waveform.path)
    request = PlayRequest(options, waveform.period, waveform.learnt_on) if waveform else PlayRequest(options)
    if out != DEFAULT_OUT:
        check_writable(out)
    return request
