"""One period of a demand, the table that a board is given for it, and where in the period each sample lies."""

import math
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from coanda.contract.errors import blaming
from coanda.contract.registers import PERIOD_ENTRIES, PERIOD_PHASE_BITS

from ..capture import NamedColumns
from ..waveform import checked_points

Floats = NDArray[np.float64]

ENTRY_PHASES = (np.arange(PERIOD_ENTRIES) + 0.5) / PERIOD_ENTRIES
FEED_COLUMN = "learnt_feed"
GRACE = 1 / 16  # of a period: by this much an edge may be early without being fast, or late before the rest begins
_JUMP = 1e-7  # of a period: far less than an entry, and still two times in a saved file
_SLEW_MARGIN = 1.25  # so that a reference which has fallen behind catches up
_SMOOTH_SLOPE = 20  # in amplitudes a period. A sine's is 2 pi.
_TURN = 1 << PERIOD_PHASE_BITS


@dataclass(frozen=True)
class Period:
    """`values` at `phases` from 0 to 1, joined by straight lines. Between periods, the demand rests at the last.

    The board is given the demand plus the `correction`, which has a value for each of the table's entries.
    """

    frequency_hz: float
    phases: Floats
    values: Floats
    correction: Floats = field(default_factory=lambda: np.zeros(PERIOD_ENTRIES))

    @classmethod
    def sine(cls, frequency_hz: float) -> Self:
        phases = np.concatenate([[0], ENTRY_PHASES, [1]])
        values = np.sin(2 * np.pi * phases).round(12)
        return cls(frequency_hz, phases, values / values.max())

    @classmethod
    def triangle(cls, frequency_hz: float) -> Self:
        return cls(frequency_hz, np.array([0, 0.25, 0.75, 1]), np.array([0.0, 1, -1, 0]))

    @classmethod
    def pulse(cls, frequency_hz: float, duty: float) -> Self:
        fall = math.floor(duty * PERIOD_ENTRIES) / PERIOD_ENTRIES  # the table can change only between entries
        return cls(frequency_hz, np.array([0, fall - _JUMP, fall, 1]), np.array([1.0, 1, -1, -1]))

    @classmethod
    def through(cls, time_s: ArrayLike | None, reference: ArrayLike | None, ilc_input: ArrayLike | None = None) -> Self:
        """The period from the first of these points to the last."""
        times, values = checked_points(time_s, reference)
        length_s = float(times[-1] - times[0])
        period = cls(1 / length_s, (times - times[0]) / length_s, np.ascontiguousarray(values))
        if ilc_input is None:
            return period
        with blaming(FEED_COLUMN):
            return period.with_ilc_input(np.interp(ENTRY_PHASES, period.phases, checked_points(times, ilc_input)[1]))

    @property
    def rest(self) -> float:
        return float(self.values[-1])

    @property
    def centre(self) -> float:
        return float(self.values.max() + self.values.min()) / 2

    @property
    def amplitude(self) -> float:
        return float(np.ptp(self.values)) / 2

    @property
    def ilc_input(self) -> Floats:
        return self.at(ENTRY_PHASES) + self.correction

    def at(self, phase: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(phase), self.phases, self.values))

    def scaled(self, gain: float, offset: float) -> Self:
        return replace(self, values=offset + gain * self.values)

    def resting_at(self, level: float) -> Self:
        """The same period, with a jump at its very end to this level of rest."""
        if level == self.rest:
            return self
        phases = np.concatenate([self.phases[:-1], [1 - _JUMP, 1]])
        return replace(self, phases=phases, values=np.append(self.values, level))

    @property
    def plain(self) -> Self:
        return replace(self, correction=np.zeros(PERIOD_ENTRIES))

    def as_played(self, phase: Floats) -> Floats:
        """The demand as a board plays it.

        While a trigger's edge is a little late, it stays at the period's last point.
        """
        return self.at(np.where((phase > 1 - _JUMP) & (phase < 1 + GRACE), 1 - _JUMP, phase))

    def with_ilc_input(self, ilc_input: Floats) -> Self:
        return replace(self, correction=ilc_input - self.at(ENTRY_PHASES))

    def demand_slew(self, rate_hz: float) -> float:
        """The most that the demand may move in a sample. It binds only where a trigger breaks into a period."""
        step = self.frequency_hz / rate_hz
        steepest = max(np.abs(self.at((self.phases + each) % 1) - self.values).max() for each in (step, -step))
        return _SLEW_MARGIN * float(steepest)

    def ilc_input_slew(self, rate_hz: float, before: Floats | float) -> float:
        """The most that the ILC input may move in a sample. It leaves `before`, or rests, within a quarter period."""
        ilc_input, step = self.ilc_input, self.frequency_hz / rate_hz
        entries = math.ceil(step * PERIOD_ENTRIES)
        steepest = np.abs(ilc_input - np.roll(ilc_input, entries)).max() * min(step * PERIOD_ENTRIES, 1)
        gap = max(np.abs(ilc_input - before).max(), np.abs(ilc_input - self.rest).max())
        return float(max(_SLEW_MARGIN * steepest, 4 * gap * step, self.demand_slew(rate_hz)))

    def is_smooth(self, rate_hz: float) -> bool:
        """Whether most of it is its fundamental, as in a sine or a triangle."""
        return self.demand_slew(rate_hz) * rate_hz / self.frequency_hz <= _SMOOTH_SLOPE * self.amplitude

    def at_interval(self, samples: float, rate_hz: float) -> Self:
        """The demand from edge to edge, under a trigger with this interval: with its rest, or cut short."""
        length = samples * self.frequency_hz / rate_hz
        if length > 1:
            resting = min(1 + GRACE, length)
            phases = np.unique([*self.phases[:-1], 1 - _JUMP, resting - _JUMP, resting, length])
            values = np.where(phases < resting, self.as_played(phases), self.rest)
            return type(self)(rate_hz / samples, phases / length, values)
        phases = np.linspace(0, 1, min(round(samples), PERIOD_ENTRIES) + 1)
        slew = self.demand_slew(rate_hz) * samples / (len(phases) - 1)
        twice = slew_limited(np.tile(self.at(phases[:-1] * length), 2), self.rest, slew)
        return type(self)(rate_hz / samples, phases, twice[[*range(len(phases) - 1, len(twice)), -1]])

    def columns(self) -> NamedColumns:
        """The columns of a saved period. `Period.through` makes this same period from them."""
        phases = np.unique(np.concatenate([self.phases, ENTRY_PHASES]).round(10))
        demand = self.at(phases)
        ilc_input = demand + np.interp(phases, ENTRY_PHASES, self.correction)
        return {"time_s": phases / self.frequency_hz, "reference": demand, FEED_COLUMN: ilc_input}


def slew_limited(targets: Floats, level: float, slew: float) -> Floats:
    """A signal that follows the targets from `level`, by at most `slew` in a step. After a NaN, it is on target."""
    levels, caught_up = targets.copy(), 0
    for place in np.flatnonzero(np.abs(np.diff(targets, prepend=level)) > slew).tolist():
        if place >= caught_up:
            now, caught_up = levels[place - 1] if place else level, place
            while caught_up < len(levels) and abs(gap := targets[caught_up] - now) > slew:
                levels[caught_up] = now = now + math.copysign(slew, gap)
                caught_up += 1
    return levels


class Timeline:
    """A phase runs from 0 to 1 in a period, from the first sample on.

    Under a trigger it starts at each edge, and goes on past 1 until the next. Before the first edge it is infinite, and
    where lost samples may hide an edge it is NaN.
    """

    def __init__(self, frequency_hz: float, rate_hz: float, triggered: bool) -> None:
        # Rounding up keeps a period of a whole number of samples on the same entries.
        self.step_count = math.ceil(frequency_hz / rate_hz * _TURN - 1e-3)
        self.step, self.triggered = self.step_count / _TURN, triggered
        self.intervals = deque[int](maxlen=1000)  # the samples between the latest edges
        self.samples = 0
        self._start, self._last_known, self._last_parity = -math.inf, -1, math.nan

    @property
    def edges_are_overdue(self) -> bool:
        """Whether twice the usual time between edges has passed since the last one."""
        return self.samples - self._start > 2 * (float(np.median(self.intervals)) if self.intervals else 0)

    def advance(self, parity: Floats) -> Floats:
        """The phases of the next samples. Their `parity` changes as each triggered period starts; NaN if lost."""
        first, count = self.samples, len(parity)
        self.samples += count
        if not self.triggered:
            return (first * self.step_count % _TURN + np.arange(count) * self.step_count) % _TURN / _TURN
        known = np.flatnonzero(np.isfinite(parity))
        gaps = np.diff(first + known, prepend=self._last_known)
        changes = np.abs(np.diff(parity[known], prepend=self._last_parity)) == 1
        unsure = (gaps > 1) & (changes | (gaps * self.step > 0.5))
        starts = np.full(count, self._start, float)
        for place, hidden in zip(known[changes | unsure].tolist(), unsure[changes | unsure], strict=True):
            start = math.nan if hidden else first + place
            if math.isfinite(start - self._start):
                self.intervals.append(round(start - self._start))
            starts[place:] = self._start = start
        if len(known):
            self._last_known, self._last_parity = first + int(known[-1]), parity[known[-1]]
        return (first + np.arange(count) - starts) * self.step
