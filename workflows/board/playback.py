"""Making the reference follow a file, or repeat a period."""

from dataclasses import dataclass
from pathlib import Path

from coanda.contract.errors import blaming
from coanda.contract.progress import Progress, no_progress
from coanda.host.excitation.period_driver import play_period
from coanda.signals.periodic.options import PlayOptions
from coanda.signals.waveform import Played

from ..arguments import DEFAULT_OUT, AnyPath, check_not_inputs
from ..results import Result
from .loading import AnyPort, connected
from .tracking import Tracked, period_request, reported
from .waveform_file import read_waveform


@dataclass(frozen=True)
class PlayedFile(Played, Result):
    capture: Path | None
    unit: str = ""


def play(
    file: AnyPath | None = None,
    *,
    repeat: int = 1,
    capture: AnyPath | None = None,
    sine: float | None = None,
    triangle: float | None = None,
    pulse: float | None = None,
    duty: float | None = None,
    amplitude: float | None = None,
    offset: float | None = None,
    seconds: float | None = None,
    forever: bool = False,
    learn: int = 0,
    save: AnyPath | None = None,
    trigger: str | None = None,
    delay: float = 0.0,
    out: AnyPath = DEFAULT_OUT,
    port: AnyPort = None,
    progress: Progress = no_progress,
) -> PlayedFile | Tracked:
    """Make a running loop's reference follow the file's points, joined by straight lines, on the board's clock.

    With any argument from `sine` to `delay`, or a file that `save` wrote, the board repeats a period instead. That
    gives the figures of its tracking, and writes tracking.html.
    """
    options, record = PlayOptions.among(locals()), None if capture is None else Path(capture)
    waveform = None if file is None else read_waveform(Path(file))
    if waveform and not options.given and waveform.learnt_feed is None:
        check_not_inputs({"--capture": [record]}, waveform.path)
        with connected(port) as board:
            waveform.check_unit(board.unit)
            with blaming(waveform.path):
                for extreme in (waveform.reference.values.min(), waveform.reference.values.max()):
                    board.check_reference(extreme)
            played = board.play(
                waveform.time_s, waveform.reference.values, repeat=repeat, capture=record, progress=progress
            )
            return PlayedFile.of(played, capture=record, unit=board.unit)

    request = period_request(options, waveform, repeat, record, Path(out))
    with connected(port) as board:
        origin = board.origin()
        if waveform:
            waveform.check_unit(origin.unit)
        followed = play_period(board.loop, request, progress)
    return reported(
        followed, request, origin, "Measured on the board. From a virtual board, all of it is simulated.", Path(out)
    )
