"""The figures of a measured step, with the bounds that its noise leaves on each.

Each bound is the same figure, read from the response moved by the noise. To show that the output did pass a level, the
whole record's largest peak of noise must be allowed for. To show that it did not, two standard deviations will do.
"""

import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from coanda.signals.capture import bridged

from .system import Array
from .time_response import BAND, RISEN, after_event, ensemble_average, share_of_step, time_to_reach, time_to_stay

_AT_ONE_TIME = 2.0  # standard deviations
_CHANCE = 0.025  # that the noise passes its allowed peak anywhere in the record
_SURE_SHARE, _SURE_OVERSHOOT = 0.2, 5.0  # the most that sure bounds differ: as a share, or in percent of the step
_ROUGH_RATIO = 2.0  # between the bounds of a figure that is still worth giving
_USUAL_NOISE = 0.007  # of the step. With this little, the peaks stay inside the band round a small overshoot.
_LEAST_TAIL = 24  # samples, to tell noise from
_LAGS, _FORETOLD = 6, 1e-3


class Bounds(NamedTuple):
    """None stands for a time after the record's end."""

    low: float | None
    high: float | None


class StepFigures(dict[str, float | None]):
    """`rise_ms`, `settling_ms`, `overshoot_percent` and `undershoot_percent`, which is movement the wrong way.

    `bounds` has the least and the most that each may be. `doubts` has a sentence for each that is None or not sure.
    """

    def __init__(self, noise_percent: float) -> None:
        self.noise_percent = noise_percent  # the RMS left in the mean, as a share of the step
        self.bounds: dict[str, Bounds] = {}
        self.doubts: dict[str, str] = {}
        self.is_noisy = False  # more runs would make a figure surer


@dataclass(frozen=True)
class Noise:
    """The noise of a mean response, in the response's unit."""

    deviation: Array | float  # at each sample, or at all of them
    crossings: float = 0.0  # of zero in each sample, which says how many chances it has to make a peak

    def peak(self, samples: float) -> Array | float:
        """The level that it seldom passes in so many samples, by Rice's formula."""
        return self.deviation * max(math.sqrt(2 * math.log(self.crossings * samples / 2 / _CHANCE + 1)), _AT_ONE_TIME)


class RunningMean:
    """The mean of aligned runs, and its noise from their scatter, in constant memory. Lost samples are left out."""

    def __init__(self, samples: int) -> None:
        self.runs = 0
        self._counts, self._means, self._squares = (np.zeros(samples) for _ in range(3))
        self._crossings = 0.0

    def add(self, run: Array) -> None:
        seen = np.isfinite(run)
        difference = np.where(seen, run - self._means, 0.0)
        if (compared := seen & (self._counts > 0)).sum() > 1:
            self._crossings += (_crossings(difference[compared]) - self._crossings) / self.runs
        self.runs += 1
        self._counts += seen
        self._means += difference / np.maximum(self._counts, 1)
        self._squares += difference * np.where(seen, run - self._means, 0.0)  # Welford's update

    @property
    def with_gaps(self) -> Array:
        """The mean, with NaN where every run lost its sample."""
        return np.where(self._counts > 0, self._means, np.nan)

    @property
    def mean(self) -> Array:
        return bridged(self.with_gaps)

    @property
    def noise(self) -> Noise:
        """The noise of the mean. It is infinite at a sample that every run lost."""
        if (freedom := np.maximum(self._counts - 1, 0)).sum() == 0:
            return noise_in_tail(self.mean)
        # A rig is often noisier when it is driven, so the half that is louder counts.
        halves = zip(np.array_split(self._squares, 2), np.array_split(freedom, 2), strict=True)
        variance = max(squares.sum() / max(counts.sum(), 1) for squares, counts in halves)
        deviation = np.where(self._counts > 0, np.sqrt(variance / np.maximum(self._counts, 1)), np.inf)
        return Noise(deviation, self._crossings)


def step_times(time_s: ArrayLike, output: ArrayLike, final: float, initial: float = 0.0) -> StepFigures:
    """`rise_ms` to 90 %, `settling_ms` to within 5 %, and the overshoot and undershoot, of a step at time 0.

    `output` is one response, or has a row for each of several runs. A figure that noise would decide is None, and a
    Python warning says so. The noise is read from the scatter between runs, or else from the end of the one response.
    """
    rows = np.asarray(output, dtype=float)
    if rows.ndim == 2:
        after_event(time_s, ensemble_average(rows))
        average = RunningMean(rows.shape[1])
        for row in rows:
            average.add(row)
        figures = figures_of_step(time_s, average.mean, average.noise, final, initial, average.runs)
    else:
        figures = figures_of_step(time_s, rows, noise_in_tail(after_event(time_s, rows)[1]), final, initial)
    if figures.is_noisy:
        warnings.warn(" ".join(figures.doubts.values()), stacklevel=2)
    return figures


def figures_of_step(
    time_s: ArrayLike, mean: Array, noise: Noise, final: float, initial: float, runs: int | None = None
) -> StepFigures:
    time, share = share_of_step(time_s, mean, final, initial)
    deviation = np.broadcast_to(noise.deviation, mean.shape)[-len(time) :] / abs(final - initial)
    noise, slack = Noise(deviation, noise.crossings), _AT_ONE_TIME * deviation
    rise, error, peak = time_to_reach(time, share, RISEN), np.abs(share - 1), noise.peak(len(time))
    peak_while_rising = noise.peak(len(time) if rise is None else int(np.searchsorted(time, rise / 1e3)))
    least, most = (float(max(np.max(each) - 1, 0) * 100) for each in (share - peak, share + slack))

    judge = _Judge(100 * float(np.median(deviation)), 1e3 * time[-1], 1e3 * (time[1] - time[0]))
    judge.time(
        *("rise_ms", "rise time", rise, f"reach {100 * RISEN:.0f} % of the step"),
        Bounds(*(time_to_reach(time, each, RISEN) for each in (share + slack, share - peak_while_rising))),
    )
    judge.time(
        *("settling_ms", "settling time", time_to_stay(time, error, BAND), f"stay within {100 * BAND:.0f} %"),
        Bounds(*(time_to_stay(time, np.maximum(each, 0), BAND) for each in (error - peak, error + slack))),
    )
    judge.excursion("overshoot", least, most)
    judge.undershoot(*(float(max(0, -np.min(each)) * 100) for each in (share + peak, share - slack)))
    return judge.finished(runs)


class _Judge:
    """Says how sure each figure is."""

    def __init__(self, noise_percent: float, length_ms: float, period_ms: float) -> None:
        self._figures, self._length_ms, self._period_ms = StepFigures(noise_percent), length_ms, period_ms
        self._unsure: list[str] = []

    def time(self, key: str, name: str, value: float | None, goal: str, bounds: Bounds) -> None:
        (low, high), figures = bounds, self._figures
        figures[key], figures.bounds[key] = value, bounds
        if low is None or (high is None and low > 0.8 * self._length_ms):
            figures[key] = None
            figures.doubts[key] = (
                f"There is no {name}: the output did not {goal} in the {self._length_ms:.3g} ms that were recorded. "
                "Record for longer, and check that the control is not at a limit."
            )
        elif high is None:
            self._doubt(key, f"it may be {low:.3g} ms or any time later", name, is_rough=False)
        elif high - low > _SURE_SHARE * high + 2 * self._period_ms:
            self._doubt(key, f"it lies between {low:.3g} and {high:.3g} ms", name, high < _ROUGH_RATIO * low)
        elif key == "settling_ms" and low > self._length_ms / 2:
            figures.doubts[key] = "The record ends soon after the output settles. Record for longer to see it stay."

    def excursion(self, name: str, low: float, high: float) -> None:
        key = f"{name}_percent"
        self._figures[key], self._figures.bounds[key] = (low + high) / 2, Bounds(low, high)
        if not high - low <= max(_SURE_OVERSHOOT, _SURE_SHARE * low):
            self._doubt(key, f"it lies between {low:.1f} and {high:.1f} %", name, high < _ROUGH_RATIO * low)

    def undershoot(self, low: float, high: float) -> None:
        """The output begins at the level that decides an undershoot, so an undershoot must stand out of the noise."""
        if low:
            return self.excursion("undershoot", low, high)
        self._figures["undershoot_percent"], self._figures.bounds["undershoot_percent"] = 0.0, Bounds(low, high)

    def finished(self, runs: int | None) -> StepFigures:
        if self._unsure:
            self._figures.is_noisy = True
            self._figures.doubts[self._unsure[-1]] += f" {self._cure(runs)}"
        return self._figures

    def _doubt(self, key: str, extent: str, name: str, is_rough: bool) -> None:
        self._unsure.append(key)
        self._figures.doubts[key] = f"Noise {'blurs' if is_rough else 'hides'} the {name}: {extent}."
        if not is_rough:
            self._figures[key] = None

    def _cure(self, runs: int | None) -> str:
        noise = self._figures.noise_percent
        if not all(math.isfinite(bound or 0) for bounds in self._figures.bounds.values() for bound in bounds):
            return "Every run lost some of the same samples. Average more runs."
        if (times := (noise / 100 / _USUAL_NOISE) ** 2) < 1.5:
            return "The output lingers near the level that decides it, so only many more runs would tell."
        wanted = float(f"{times * (runs or 1):.2g}")
        return (
            f"The noise is {noise:.2g} % of the step. Average about {wanted:,.0f} "
            f"{'runs' if runs else 'times as many runs'}, or take a larger step."
        )


def noise_in_tail(values: Array) -> Noise:
    """The noise at the end of one response. A decay or a ringing that earlier samples predict is not noise."""
    quarter, half = (_detrended(values[-max(len(values) // parts, 2) :]) for parts in (4, 2))
    if len(quarter) < _LEAST_TAIL:
        return Noise(0.0)
    stride = len(quarter) // _LEAST_TAIL
    rows = np.lib.stride_tricks.sliding_window_view(values[-len(quarter) :], 2 * _LAGS * stride + 1)
    earlier = np.column_stack([rows[:, : _LAGS * stride : stride], np.ones(len(rows))])
    if np.std(rows[:, -1] - earlier @ np.linalg.lstsq(earlier, rows[:, -1])[0]) <= _FORETOLD * quarter.std() + 1e-12:
        return Noise(0.0)
    tail = half if half.std() < 2 * quarter.std() else quarter  # the longer, unless it still holds the transient
    return Noise(float(tail.std()), _crossings(tail))


def _detrended(values: Array) -> Array:
    places = np.linspace(-1, 1, len(values))
    return np.asarray(values - np.polyval(np.polyfit(places, values, 1), places))


def _crossings(values: Array) -> float:
    return float(np.mean(np.diff(np.signbit(values - values.mean()))))
