"""Playing a repeating demand, and showing how well the loop follows it for as long as it plays."""

from collections.abc import Callable
from contextlib import suppress

from coanda.host import Board
from coanda.host.excitation.period_driver import driver_for
from coanda.signals.periodic.options import PlayRequest
from coanda.signals.periodic.played import Played
from coanda.signals.periodic.tracking import follow, keep_judging

from .jobs import Job
from .live import History

LEARNING_PASSES = 10


class WaveformJob(Job):
    """Once it is learnt, the board repeats the period by itself. From then on this job only watches."""

    def __init__(self) -> None:
        super().__init__("waveform", "The waveform")
        self.history: History | None = None  # unlike the live board's, it knows the demand at every sample

    def play(
        self, board: Board, request: PlayRequest, show: Callable[[Played], None], begun: Callable[[], None]
    ) -> None:
        self.reference = board.status().reference
        with suppress(KeyboardInterrupt), driver_for(board.loop, request, self.signals) as driver:
            first = follow(driver, request, origin := board.origin(), self.note)
            if not first.interrupted:
                self.only_watches, self.history = True, (history := History(board.sample_rate_hz))
                self.progress = {"stage": "The board repeats it until you press End.", "is_endless": True}
                show(first)
                begun()
                for followed in keep_judging(
                    driver, request, origin, first, lambda each: history.add(each, each.reference)
                ):
                    show(followed)
        self.check()
