"""What to play: the options that `play` and `simulate` share, and their checks. An error names each by its flag."""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from coanda.contract.errors import InputError
from coanda.contract.files import as_path
from coanda.contract.origin import Origin
from coanda.contract.registers import PERIOD_ENTRIES, PERIOD_PHASE_BITS, Edge, Register

from ..capture_files import check_capture_path
from .period import Period

MAX_LEARNING_PASSES = 1000
MAX_DELAY_SAMPLES = (1 << Register.DELAY.value.bits) - 1
MAX_PERIOD_SAMPLES = 1 << PERIOD_PHASE_BITS - 10  # so that rounding its step moves the frequency by under 0.1 %
_FEWEST_SAMPLES, _FEWEST_TRIGGERED_SAMPLES = 4, 16  # the trigger counts time in sixteenths of a period
SHAPES = ("sine", "triangle", "pulse")


_Returned = TypeVar("_Returned")
_DEFAULT_S, _DEFAULT_PERIODS = 1.0, 8


def _option(default: Any, placeholder: str, words: str) -> Any:
    return field(default=default, metadata={"metavar": placeholder, "help": words})


@dataclass(frozen=True)
class PlayOptions:
    """Each is a flag of `play` and `simulate`, and an argument of their jobs and of `Board.play`."""

    repeat: int = _option(1, "N", "How many times to play it.")
    capture: Path | None = _option(None, "OUT", "Record the playing to a .csv, .npz or .mat file.")  # noqa: RUF009
    sine: float | None = _option(None, "HZ", "A sine at this frequency.")
    triangle: float | None = _option(None, "HZ", "A triangle at this frequency.")
    pulse: float | None = _option(None, "HZ", "A pulse at this frequency: first high, then low.")
    duty: float | None = _option(None, "D", "The share of a period that the pulse is high. Default: 0.5.")
    amplitude: float | None = _option(None, "X", "The peak, either side of the offset.")
    offset: float | None = _option(None, "X", "In the sensor's unit. Default: the present reference.")
    seconds: float | None = _option(None, "S", "How long to play, after any learning.")
    forever: bool = _option(False, "", "Return, and let the board play on by itself.")
    learn: int = _option(0, "N", "Correct the reference that the board is given, up to this many times.")
    save: Path | None = _option(None, "FILE", "Keep the learnt period, to play it again.")  # noqa: RUF009
    trigger: str | None = _option(None, "rising|falling", "Start each period at this edge.")
    delay: float = _option(0.0, "S", "From the edge to the period's start.")

    def __post_init__(self) -> None:
        for name in {"capture", "save"} & set(self.given):
            object.__setattr__(self, name, as_path(getattr(self, name), f"--{name}"))

    @property
    def given(self) -> list[str]:
        return [each.name for each in fields(self) if getattr(self, each.name) != each.default]

    @property
    def is_periodic(self) -> bool:
        """Whether the board is to repeat a period, and not to play points once."""
        return bool(set(self.given) - {"repeat", "capture"})

    @property
    def edge(self) -> Edge:
        return Edge[self.trigger.upper()] if self.trigger else Edge.NONE

    def check(self, has_points: bool) -> None:
        """Raise for all that is wrong whatever the board."""
        self._check_shape(has_points)
        lengths = [name for name in ("seconds", "forever", "repeat") if name in self.given]
        for broken, fault in (
            (len(lengths) > 1, f"--{' and --'.join(lengths)}: each says how long to play. Give one of them."),
            (not (1 <= self.repeat < 1e12 and self.repeat % 1 == 0), "--repeat: must be a whole number, 1 or more."),
            (self.seconds is not None and not 0 < self.seconds < 1e9, "--seconds: must be a positive length of time."),
            (self.forever and self.capture, "--capture: cannot record --forever. Use --seconds, or `coanda capture`."),
            (
                not (0 <= self.learn <= MAX_LEARNING_PASSES and self.learn == int(self.learn)),
                f"--learn: must be a whole number from 0 to {MAX_LEARNING_PASSES}.",
            ),
            (self.save is not None and not self.learn, "--save: keeps what is learnt, so it needs --learn N."),
            (self.trigger not in (None, "rising", "falling"), "--trigger: must be rising or falling."),
            (not 0 <= self.delay < math.inf, "--delay: must be a length of time in seconds, 0 or more."),
            (self.delay and not self.trigger, "--delay: counts from a trigger's edge, so it needs a trigger."),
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
            raise InputError("--duty: is for a pulse alone. Leave it out.")
        if has_points:
            if sizes := [name for name in ("amplitude", "offset") if name in self.given]:
                raise InputError(f"--{sizes[0]}: a file gives its own values. Leave it out, or change the file.")
        elif not 0 < getattr(self, self._shapes[0]) < math.inf:
            raise InputError(f"--{self._shapes[0]}: must be a positive frequency in Hz.")
        elif self.amplitude is None or not 0 <= self.amplitude < math.inf:
            raise InputError(f"--amplitude: a {self._shapes[0]} needs its peak in the sensor's unit, 0 or more.")
        elif not math.isfinite(self.offset or 0):
            raise InputError("--offset: must be a number, in the sensor's unit.")
        elif not 0 < self._duty < 1:
            raise InputError("--duty: is the share of a period that the pulse is high, between 0 and 1, such as 0.25.")


def with_play_options(function: Callable[..., _Returned]) -> Callable[..., _Returned]:
    """The function, with a keyword argument for each option in place of its one argument `options`."""
    signature, options = inspect.signature(function), inspect.signature(PlayOptions).parameters

    @functools.wraps(function)
    def spread(*arguments: Any, **named: Any) -> _Returned:
        given = {name: named.pop(name) for name in options if name in named}
        return function(*arguments, options=PlayOptions(**given), **named)

    keywords = [option.replace(kind=option.KEYWORD_ONLY) for option in options.values()]
    parameters = [
        new for name, own in signature.parameters.items() for new in (keywords if name == "options" else [own])
    ]
    spread.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return spread


@dataclass(frozen=True)
class PlayRequest:
    """What to play. It is checked as far as it can be with no board."""

    options: PlayOptions
    points: Period | None = None
    learnt_on: Origin | None = None  # of the correction that `points` have

    def __post_init__(self) -> None:
        self.options.check(self.points is not None)

    def period(self, present_reference: float) -> Period:
        """The period to play. With no offset it rests at its centre, so that the next one is centred there too."""
        if self.points:
            return self.points
        unit, amplitude, offset = self.options.unit_period(), self.options.amplitude or 0.0, self.options.offset
        return (
            unit.resting_at(0.0).scaled(amplitude, present_reference)
            if offset is None
            else unit.scaled(amplitude, offset)
        )

    def samples(self, frequency_hz: float, rate_hz: float, least: int = 0) -> int:
        """How long to play, once it is learnt. `least` is for a length that nobody gave."""
        if self.options.seconds:
            return max(round(self.options.seconds * rate_hz), 1)
        usual = max(math.ceil(max(_DEFAULT_S, least / rate_hz) * frequency_hz), _DEFAULT_PERIODS)
        return round((usual if self.options.repeat == 1 else self.options.repeat) * rate_hz / frequency_hz)

    def check_for(self, rate_hz: float) -> None:
        frequency_hz, capture, save = self.period(0).frequency_hz, self.options.capture, self.options.save
        self.options.check_timing(frequency_hz, rate_hz)
        if capture:
            check_capture_path(capture, self.samples(frequency_hz, rate_hz))
        if save:
            check_capture_path(save, 0, "a learnt period")
            if capture and capture.resolve() == save.resolve():
                raise InputError("--save and --capture: name the same file. Give each its own.")
