"""Repeated steps of the reference, averaged until their figures are sure."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from coanda.contract.blocks import Blocks
from coanda.contract.errors import CheckError, InputError, UnavailableError
from coanda.contract.registers import Register, State
from coanda.contract.results import ReportedFailure, Result
from coanda.design.lti.step_figures import Bounds
from coanda.host import Board, Capture
from coanda.host.board import MAX_STEP_SAMPLES
from coanda.reports.records import step_page
from coanda.workflows.measurement.mean_step import MAX_RUNS, RECORDED_OVER_JUDGED, StepAverage, repeated_steps

from .jobs import Job

# Where no number of runs is given. The fewest must show the noise.
_FEWEST_RUNS, _MOST_RUNS, _MOST_S = 8, 1000, 60.0
_GROWTH = 1.2  # of the runs, from one look at the figures to the next. Each look is a chance to stop on lucky noise.
_BEFORE = 0.2  # of a run's length, recorded ahead of the step


class ReferenceNotPutBack(UnavailableError):
    """The link dropped while the reference was at one of the test's levels."""


@dataclass(frozen=True)
class StepRequest:
    initial: float
    final: float
    seconds: float
    runs: float | None  # None for as many as the figures need

    @property
    def most_runs(self) -> int:
        affordable = _MOST_S / ((1 + _BEFORE + RECORDED_OVER_JUDGED) * self.seconds)
        return int(self.runs or min(max(affordable, _FEWEST_RUNS), _MOST_RUNS))

    def check(self, board: Board) -> None:
        shortest, longest = (count / board.sample_rate_hz for count in (10, MAX_STEP_SAMPLES / 1.6))
        if self.initial == self.final:
            raise InputError("From and To must be two different levels.")
        if self.runs is not None and not 1 <= self.runs <= MAX_RUNS:
            raise InputError(f"Runs: must be from 1 to {MAX_RUNS}. Leave it empty to run until the figures are sure.")
        if not shortest <= self.seconds <= longest:
            raise InputError(f"Length: must be from {shortest:g} to {longest:g} s, at this sample rate.")
        for level in (self.initial, self.final):
            board.check_reference(level)


@dataclass(frozen=True)
class MeanStep(Result):
    rise_ms: float | None
    settling_ms: float | None
    overshoot_percent: float | None
    undershoot_percent: float | None
    bounds: dict[str, Bounds]
    is_sure: bool  # more runs would not change the figures
    warnings: list[str]
    runs: int
    initial: float
    final: float
    unit: str

    def describe(self) -> Blocks:
        sure = "" if self.is_sure else " The figures are not sure."
        yield f"Mean of {self.runs} runs from {self.initial:g} to {self.final:g} {self.unit}.{sure}"
        yield from super().describe()


def usual_seconds(crossover_hz: float | None, rate_hz: float) -> float:
    """A round length, in which a loop with this crossover settles twice over."""
    seconds = 1.2 / crossover_hz if crossover_hz else 1000 / rate_hz
    decade = 10.0 ** math.floor(math.log10(seconds))
    return float(f"{next(each * decade for each in (1, 2, 5, 10) if each * decade >= 0.999 * seconds):.1g}")


class StepTest:
    """However it ends, `show` is given the mean of the finished runs, and no run that a change fell in."""

    def __init__(self, job: Job, board: Board, request: StepRequest, show: Callable[[MeanStep], None]) -> None:
        self._job, self._board, self._request, self._show, self._unit = job, board, request, show, board.unit
        self._average: StepAverage | None = None

    def run(self) -> MeanStep:
        self._request.check(self._board)
        watcher = self._board.loop.watch(self._job.title)
        self._board.loop.require_running("a step test")

        def check(*_: object) -> None:
            if watcher.check()[Register.STATE] & State.HOLDING:  # which its pin can ask for
                raise CheckError(f"{self._job.title} was ended by a hold.")
            self._job.check()

        self._job.reference = before = self._board.status().reference
        try:
            try:
                self._repeat(check)
            finally:
                self._put_back(before)
        except CheckError as error:
            if not self._average:
                raise
            asked = f" of {self._request.most_runs}" if self._request.runs else ""
            finished = f"It had finished {self._average.runs}{asked} runs."
            raise ReportedFailure(f"{error} {finished}", self._shown(self._average)) from None
        assert self._average
        return self._shown(self._average)

    def _repeat(self, check: Callable[..., None]) -> None:
        board, asked, next_look = self._board, self._request, _FEWEST_RUNS

        def record(done: int) -> Capture:
            stage = f"Run {done + 1} of {'' if asked.runs else 'at most '}{asked.most_runs}"
            self._job.progress = {"stage": stage, "done": done, "runs": asked.most_runs}
            check()
            board.step(asked.initial, asked.seconds, progress=check)
            run = board.step(
                asked.final, RECORDED_OVER_JUDGED * asked.seconds, before_s=_BEFORE * asked.seconds, progress=check
            )
            check()
            return run

        for average in repeated_steps(board, record, asked.most_runs):
            self._average = average
            if average.runs >= next_look:
                next_look = math.ceil(_GROWTH * next_look)
                if self._shown(average).is_sure and not asked.runs:
                    return

    def _put_back(self, reference: float) -> None:
        try:
            if not self._job.keeps_reference:
                self._board.set_reference(reference)
        except UnavailableError:
            asked, unit = self._request, self._unit
            raise ReferenceNotPutBack(
                f"The link dropped during the step test, so the reference was not put back to {reference:.4g} {unit}. "
                f"The loop runs on at {asked.initial:g} or {asked.final:g} {unit}. Once the board is back, type the "
                "reference that you want, and press Set."
            ) from None

    def _shown(self, average: StepAverage) -> MeanStep:
        figures = average.figures(self._request.final, self._request.initial)
        found = MeanStep.of(
            self._request,
            **figures,
            bounds=figures.bounds,
            is_sure=not figures.is_noisy,
            warnings=list(figures.doubts.values()),
            runs=average.runs,
            unit=self._unit,
            page=partial(step_page, average.filtered, self._request.initial, self._request.final, self._unit, figures),
        )
        self._show(found)
        return found
