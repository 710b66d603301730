"""Making the reference follow a file, or repeat a period."""

from pathlib import Path

from coanda.contract.errors import blaming
from coanda.contract.files import as_path
from coanda.contract.progress import Progress, no_progress
from coanda.host.excitation.period_driver import play_period
from coanda.signals.periodic.options import PlayOptions, PlayRequest, with_play_options
from coanda.signals.periodic.played import Played

from ..arguments import DEFAULT_OUT, AnyPath, check_not_inputs, check_writable
from ..outputs import with_report
from .loading import AnyPort, connected
from .waveform_file import WaveformFile, read_waveform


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
