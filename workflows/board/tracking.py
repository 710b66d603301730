"""What `play` and `simulate --play` share: the request for a period, and the report on it."""

from dataclasses import dataclass
from pathlib import Path

from coanda.contract.files import write_atomically
from coanda.contract.origin import Origin
from coanda.reports.tracking import tracking_report
from coanda.signals.periodic.options import PlayOptions
from coanda.signals.periodic.tracking import Followed, PlayRequest

from ..arguments import DEFAULT_OUT, check_not_inputs, check_writable, unless_asked_for
from ..results import Result
from .waveform_file import WaveformFile


@dataclass(frozen=True, kw_only=True)
class Tracked(Followed, Result):
    unit: str
    capture: Path | None
    report: Path | None


def period_request(
    options: PlayOptions, waveform: WaveformFile | None, repeat: int, capture: Path | None, out: Path
) -> PlayRequest:
    if waveform:
        updated = waveform.learnt_feed is not None  # a file that was saved before may be brought up to date
        check_not_inputs({"--capture": [capture], "--save": [None if updated else options.save]}, waveform.path)
    learnt_on = waveform.learnt_on if waveform else None
    request = PlayRequest(options, waveform.period if waveform else None, repeat, capture, learnt_on)
    if out != DEFAULT_OUT:
        check_writable(out)
    return request


def reported(followed: Followed, request: PlayRequest, origin: Origin, conditions: str, out: Path) -> Tracked:
    report = None
    if traces := followed.traces:
        with unless_asked_for(out, followed.warnings):
            report = write_atomically(out / "tracking.html", tracking_report(followed, traces, origin, conditions))
    return Tracked.of(
        followed,
        traces=traces,
        unit=origin.unit,
        capture=None if followed.lost is None else request.capture,
        report=report,
    )
