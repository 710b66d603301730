"""The options of a repeating demand, which `play` and `simulate` share. An error names each by its flag."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from coanda.contract.errors import InputError
from coanda.contract.registers import PERIOD_ENTRIES, PERIOD_PHASE_BITS, Edge, Register

from .period import Period

MAX_LEARNING_PASSES = 1000
MAX_DELAY_SAMPLES = (1 << Register.DELAY.value.bits) - 1
MAX_PERIOD_SAMPLES = 1 << PERIOD_PHASE_BITS - 10  # so that rounding its step moves the frequency by under 0.1 %
_FEWEST_SAMPLES, _FEWEST_TRIGGERED_SAMPLES = 4, 16  # the trigger counts time in sixteenths of a period
SHAPES = ("sine", "triangle", "pulse")


@dataclass(frozen=True)
class PlayOptions:
    sine: float | None = None
    triangle: float | None = None
    pulse: float | None = None
    duty: float | None = None
    amplitude: float | None = None
    offset: float | None = None
    seconds: float | None = None
    forever: bool = False
    learn: int = 0
    save: str | os.PathLike[str] | None = None
    trigger: str | None = None
    delay: float = 0.0

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """The options among a function's arguments, which have the same names."""
        return cls(**{each.name: arguments[each.name] for each in fields(cls) if each.name in arguments})

    @property
    def given(self) -> list[str]:
        return [each.name for each in fields(self) if getattr(self, each.name) != each.default]

    @property
    def edge(self) -> Edge:
        return Edge[self.trigger.upper()] if self.trigger else Edge.NONE

    def check(self, has_points: bool, repeat: int = 1, captures: bool = False) -> None:
        """Raise for all that is wrong whatever the board."""
        self._check_shape(has_points)
        lengths = [name for name in ("seconds", "forever") if name in self.given] + ["repeat"] * (repeat != 1)
        for broken, fault in (
            (len(lengths) > 1, f"--{' and --'.join(lengths)}: each says how long to play. Give one of them."),
            (not (1 <= repeat < 1e12 and repeat == int(repeat)), "--repeat: must be a whole number, 1 or more."),
            (self.seconds is not None and not 0 < self.seconds < 1e9, "--seconds: must be a positive length of time."),
            (self.forever and captures, "--capture: cannot record --forever. Use --seconds, or `coanda capture`."),
            (
                not (0 <= self.learn <= MAX_LEARNING_PASSES and self.learn == int(self.learn)),
                f"--learn: must be a whole number from 0 to {MAX_LEARNING_PASSES}.",
            ),
            (self.save is not None and not self.learn, "--save: keeps what is learnt, so it needs --learn N."),
            (self.trigger not in (None, "rising", "falling"), "--trigger: must be rising or falling."),
            (not 0 <= self.delay < math.inf, "--delay: must be a length of time in seconds, 0 or more."),
            (self.delay and not self.trigger, "--delay: counts from a trigger's edge, so it needs --trigger."),
        ):
            if broken:
                raise InputError(fault)

    def unit_period(self) -> Period:
        """The shape that was asked for, with an amplitude of 1 about 0."""
        if self.pulse is not None:
            return Period.pulse(self.pulse, self._duty)
        return Period.sine(self.sine) if self.sine is not None else Period.triangle(self.triangle or math.nan)

    def check_timing(self, frequency_hz: float, rate_hz: float) -> None:
        """Raise for a period, a pulse or a delay that a board with this sample rate cannot keep."""
        samples = rate_hz / frequency_hz
        fewest = _FEWEST_TRIGGERED_SAMPLES if self.trigger else _FEWEST_SAMPLES
        if not fewest * (1 - 1e-9) <= samples <= MAX_PERIOD_SAMPLES:
            source = f"--{self._shapes[0]}: " if self._shapes else ""
            raise InputError(
                f"{source}{frequency_hz:g} Hz is out of range. At a sample rate of {rate_hz:g} Hz, a period"
                f"{' under a trigger' * bool(self.trigger)} can repeat at {rate_hz / MAX_PERIOD_SAMPLES:.3g} to "
                f"{rate_hz / fewest:g} Hz.{'' if source else ' Check that its times are in seconds.'}"
            )
        least = max(1 / samples, 2 / PERIOD_ENTRIES)
        if self.pulse is not None and not least - 1e-9 <= self._duty <= 1 - least + 1e-9:
            raise InputError(f"--duty: at {frequency_hz:g} Hz, it can be from {least:.3g} to {1 - least:.4g}.")
        if self.delay * rate_hz > MAX_DELAY_SAMPLES:
            raise InputError(f"--delay: can be {MAX_DELAY_SAMPLES / rate_hz:.4g} s at most, at this sample rate.")

    @property
    def _shapes(self) -> list[str]:
        return [name for name in SHAPES if name in self.given]

    @property
    def _duty(self) -> float:
        return 0.5 if self.duty is None else self.duty

    def _check_shape(self, has_points: bool) -> None:
        if len(self._shapes) + has_points != 1:
            raise InputError("Give one thing to play: a file, --sine HZ, --triangle HZ or --pulse HZ.")
        if self.duty is not None and self.pulse is None:
            raise InputError("--duty: is for --pulse alone. Leave it out.")
        if has_points:
            if sizes := [name for name in ("amplitude", "offset") if name in self.given]:
                raise InputError(f"--{sizes[0]}: a file gives its own values. Leave it out, or change the file.")
        elif not 0 < getattr(self, self._shapes[0]) < math.inf:
            raise InputError(f"--{self._shapes[0]}: must be a positive frequency in Hz.")
        elif self.amplitude is None or not 0 <= self.amplitude < math.inf:
            raise InputError(f"--amplitude: --{self._shapes[0]} needs its peak in the sensor's unit, 0 or more.")
        elif not math.isfinite(self.offset or 0):
            raise InputError("--offset: must be a number, in the sensor's unit.")
        elif not 0 < self._duty < 1:
            raise InputError("--duty: is the share of a period that the pulse is high, between 0 and 1, such as 0.25.")
