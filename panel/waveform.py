"""Playing a repeating demand, and showing how well the loop follows it for as long as it plays."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from coanda.host import Board
from coanda.host.excitation.period_driver import follower_for
from coanda.reports.tracking import PeriodCurves
from coanda.reports.words import tracking_figures
from coanda.signals.periodic.tracking import Followed, PlayRequest, follow, keep_judging

from .history import History
from .jobs import Job

LEARNING_PASSES = 10


class WaveformJob(Job):
    """Once it is learnt, the board repeats the period by itself. From then on this job only watches."""

    def __init__(self) -> None:
        super().__init__("waveform", "The waveform")
        self.history: History | None = None  # unlike the live board's, it knows the demand at every sample

    def play(
        self, board: Board, request: PlayRequest, show: Callable[[dict[str, Any]], None], begun: Callable[[], None]
    ) -> None:
        self.reference = board.status().reference
        with suppress(KeyboardInterrupt), follower_for(board.loop, request, self.signals) as follower:
            first = follow(follower, request, board.origin(), self.note)
            if not first.interrupted:
                self.only_watches, self.history = True, (history := History(board.sample_rate_hz))
                self.progress = {"stage": "The board repeats it until you press End.", "is_endless": True}
                show(_shown(first, follower.scale.unit))
                begun()
                for followed in keep_judging(follower, request, first, lambda each: history.add(each, each.reference)):
                    show(_shown(followed, follower.scale.unit))
        self.check()


def _shown(followed: Followed, unit: str) -> dict[str, Any]:
    return {
        "unit": unit,
        "frequency_hz": followed.frequency_hz,
        "seconds": followed.seconds,
        "error_rms": followed.error_rms,
        "table": tracking_figures(followed, unit) if followed.traces else [],
        "warnings": followed.warnings,
        "curves": PeriodCurves(followed.traces).as_columns() if followed.traces else None,
    }
