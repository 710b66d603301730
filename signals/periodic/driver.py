"""A running loop that can be made to follow a period: a board's, or a simulated one."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from coanda.contract.registers import ENTRY_BITS, ENTRY_SHIFT, PERIOD_ENTRIES
from coanda.contract.second_channel import SecondChannel

from ..capture import Capture, TwoChannelCapture, joined
from .options import PlayOptions
from .period import Floats, Period, Timeline, slew_limited

PIECE_S = 0.02
_MOVE_S, _LEAST_MOVE_SAMPLES = 0.05, 10
_READING_S, _LEAST_READING_SAMPLES = 0.05, 32


@dataclass(frozen=True)
class LoopScale:
    rate_hz: float
    unit: str
    reference_range: tuple[float, float]
    limits_v: tuple[float, float]
    reference_lsb: float
    control_lsb_v: float
    carrier_hz: float = 0.0
    block_s: float = 0.0  # a status block, which is about twice the time that the plant takes to answer


@dataclass(frozen=True)
class PeriodSamples(Capture):
    reference: Floats  # the demand
    phase: Floats  # as a Timeline gives it
    second_channel: Floats | None = None

    def part(self, start: int = 0, end: int | None = None) -> "PeriodSamples":
        return PeriodSamples(**{name: column[start:end] for name, column in self.items()})


class PeriodDriver(ABC):
    """Gives a loop its periodic reference. Its samples must be read in order, and may be left to wait for seconds."""

    period: Period
    timeline: Timeline
    conditions = ""  # a sentence for the report
    has_second_channel = False

    def __init__(self, scale: LoopScale, options: PlayOptions, meter: SecondChannel | None = None) -> None:
        self.meter = meter
        self.scale, self.edge, self.delay_samples = scale, options.edge, round(options.delay * scale.rate_hz)
        self.samples_read, self._demand, self._demand_slew = 0, 0.0, 0.0

    def begin(self, period: Period) -> None:
        """Start it now, or at the next edge. The reference should be at its level of rest."""
        self.period = period.with_ilc_input(np.clip(period.ilc_input, *self.scale.reference_range))
        self.timeline = Timeline(period.frequency_hz, self.scale.rate_hz, bool(self.edge))
        self._demand, self._demand_slew = period.rest, period.demand_slew(self.scale.rate_hz)
        self._send(self._slew_from(period.rest), restart=True)

    def change_ilc_input(self, ilc_input: Floats) -> None:
        """Change it with no break in the phase. The next samples to be read come after the change."""
        before, self.period = (
            self.period.ilc_input,
            self.period.with_ilc_input(np.clip(ilc_input, *self.scale.reference_range)),
        )
        self._send(self._slew_from(before), restart=False)

    @property
    def move_samples(self) -> int:
        return max(round(_MOVE_S * self.scale.rate_hz), _LEAST_MOVE_SAMPLES)

    def move_to(self, level: float) -> None:
        if abs((now := self.come_to_rest()) - level) > self.scale.reference_lsb / 2:
            for _ in self.play_once(np.array([0.0, self.move_samples]), np.array([now, level])):
                pass

    def put_back(self, level: float) -> None:
        """Bring the reference to this level, after whatever ended the job early."""
        self.move_to(level)

    def meter_reading(self) -> float | None:
        """The meter's mean reading while the reference rests, or None with no meter."""
        if not self.meter:
            return None
        samples = max(_READING_S * self.scale.rate_hz, _LEAST_READING_SAMPLES)
        capture = joined(list(self.play_once(np.array([0.0, samples]), np.full(2, self.come_to_rest()))))
        return float(np.nanmean(capture.second_channel)) if isinstance(capture, TwoChannelCapture) else None

    @property
    def interrupted(self) -> bool:
        return False

    def release(self) -> None:
        """Let the period play on after this job, as only a board can."""
        raise NotImplementedError

    @abstractmethod
    def come_to_rest(self) -> float:
        """The reference, once whatever was repeating has ended."""

    @abstractmethod
    def play_once(self, places: Floats, values: Floats) -> Iterator[Capture]:
        """The samples, while the reference goes through these points. `places` are in samples from 0."""

    @abstractmethod
    def pieces(self) -> Iterator[PeriodSamples]:
        """The next samples, a few at a time, until an interruption."""

    @abstractmethod
    def trigger_flags(self) -> list[str]:
        """Of `waiting`, `fast` and `bounce`, those that hold."""

    @abstractmethod
    def _send(self, slew: float, restart: bool) -> None:
        """Make the loop take `period`."""

    def _entries(self, period: Period) -> NDArray[np.int16]:
        """The table. Its last entry is the level to rest at."""
        levels = np.append(period.ilc_input[:-1], period.rest) / self.scale.reference_lsb
        most = 1 << ENTRY_BITS - 1
        return np.clip(np.round(levels / (1 << ENTRY_SHIFT)), -most, most - 1).astype("<i2")

    def _slew_from(self, before: Floats | float) -> float:
        rounding = self.scale.reference_lsb * (1 << ENTRY_SHIFT) * min(self.timeline.step * PERIOD_ENTRIES, 1)
        return self.period.ilc_input_slew(self.scale.rate_hz, before) + rounding

    def _placed(self, capture: Capture, phase: Floats) -> PeriodSamples:
        demand = slew_limited(self.period.as_played(phase), self._demand, self._demand_slew)
        self.samples_read, self._demand = self.samples_read + len(demand), demand[-1]
        return PeriodSamples(
            capture.time_s, capture.measured, capture.control_v, demand, phase, getattr(capture, "second_channel", None)
        )
