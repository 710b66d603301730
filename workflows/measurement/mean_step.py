"""The mean of repeated steps, and its figures. `measure step` and the panel's step test share it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from coanda.design.lti.step_figures import RunningMean, StepFigures, figures_of_step
from coanda.design.lti.system import Array
from coanda.design.lti.time_response import BAND, paper_filter
from coanda.host import Board, Capture
from coanda.signals.capture import NamedColumns, bridged

MAX_RUNS = 2000
RECORDED_OVER_JUDGED = 1.3  # the carrier's notch rings at the record's end, so that part is left out
_BLOCKS = 8


class FinalLevel(NamedTuple):
    value: float
    uncertainty: float  # a standard deviation
    drift: float  # across the half of the record that it is taken from, or 0 if noise explains that


class StepAverage:
    """The mean of steps that have the same times, with 0 at the step. The carrier is notched out of each."""

    def __init__(self, first: Capture, rate_hz: float, carrier_hz: float) -> None:
        self._rate_hz, self._carrier_hz = rate_hz, carrier_hz
        self.time_s = first.time_s[first.time_s <= first.time_s[-1] / (RECORDED_OVER_JUDGED if carrier_hz else 1)]
        self.output, self._first = RunningMean(len(self.time_s)), first
        self._columns = {name: RunningMean(len(first.time_s)) for name in first if name != "time_s"}
        self.add(first)

    @property
    def runs(self) -> int:
        return self.output.runs

    def add(self, run: Capture) -> None:
        measured, seen = run.measured, np.isfinite(run.measured)
        if self._carrier_hz and seen.sum() >= 10:
            measured = np.where(seen, paper_filter(bridged(measured), self._rate_hz, self._carrier_hz, 0.0), np.nan)
        self.output.add(measured[: len(self.time_s)])
        for name, mean in self._columns.items():
            mean.add(run[name])

    def columns(self) -> NamedColumns:
        """The mean of the whole records, with the carrier left in."""
        return {"time_s": self._first.time_s} | {name: mean.with_gaps for name, mean in self._columns.items()}

    @property
    def filtered(self) -> Capture:
        """The mean that the figures are read from."""
        return Capture(self.time_s, self.output.with_gaps, self._columns["control_v"].with_gaps[: len(self.time_s)])

    def figures(self, final: float, initial: float) -> StepFigures:
        return figures_of_step(self.time_s, self.output.mean, self.output.noise, final, initial, self.runs)


def repeated_steps(board: Board, record: Callable[[int], Capture], runs: int) -> Iterator[StepAverage]:
    """The mean so far, after each run. `record` makes one step, and is given the number of runs before it."""
    yield (average := StepAverage(record(0), board.sample_rate_hz, board.carrier_hz))
    for done in range(1, runs):
        average.add(record(done))
        yield average


def final_level(measured: Array) -> FinalLevel:
    """The mean of the record's second half. Its blocks' means scatter about a line by its noise."""
    half = measured[len(measured) // 2 :]
    if len(half) < _BLOCKS or not np.isfinite(half).any():
        return FinalLevel(float(np.nanmean(half)), np.inf, 0.0)
    means = [block.mean() for block in np.array_split(bridged(half), _BLOCKS)]
    (drift, _), covariance = np.polyfit(np.linspace(-0.5, 0.5, _BLOCKS), means, 1, cov=True)
    drift_error, error = np.sqrt(np.diag(covariance))
    return FinalLevel(float(np.nanmean(half)), float(error), float(drift) if abs(drift) > 4 * drift_error else 0.0)


def why_not_timed(final: FinalLevel, initial: float, unit: str) -> str | None:
    """Why a step in open loop cannot be timed, if so. Its own final level must be known far better than the band."""
    wanted, untimed = BAND / 2 * abs(final.value - initial), "So the step has no rise, settling or overshoot."
    if abs(final.drift) > wanted:
        return (
            f"The output was still moving at the record's end, by {final.drift:.2g} {unit} in its second half. "
            f"{untimed} Raise --seconds."
        )
    if final.uncertainty >= wanted:
        return f"Noise leaves the final level too unsure to measure against. {untimed} Raise --seconds or --runs."
    return None
