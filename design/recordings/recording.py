"""A file's columns, understood as a time record or a frequency response."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from coanda.contract.errors import InputError

from ..linear import Array
from . import labels

MAX_BYTES = 4 << 30
MAX_ROWS = 50_000_000
MAX_VALUES = 200_000_000


@dataclass(frozen=True)
class Channel:
    name: str  # empty until `interpret` has named it
    values: Array
    stated_unit: str = ""
    column: int = 0  # in the file, from 1

    @property
    def unit(self) -> str:
        return self.stated_unit or labels.split_unit(self.name)[1]


@dataclass(frozen=True)
class Columns:
    """What a reader finds, before any meaning is given to it."""

    channels: list[Channel]
    stated_period_s: float | None = None


@dataclass(frozen=True)
class Recording:
    """Time is not a channel. Frequency is: the first, in Hz."""

    kind: Literal["time", "frequency"]
    channels: list[Channel]
    sample_period_s: float | None = None
    time_fault: str | None = None  # why the time axis gives no period
    notes: list[str] = field(default_factory=list)

    @property
    def rows(self) -> int:
        return len(self.channels[0].values)

    def channel(self, wanted: str) -> Channel:
        """By name, in any letter case and with or without its unit; else by its column in the file, from 1."""
        return self.pick(wanted)[wanted]

    def pick(self, *wanted: str) -> dict[str, Channel]:
        """Numbers that cannot all be columns, such as one that is the time's, count the channels instead."""
        named = {name: found for name in wanted if (found := self._named(name))}
        by_column = {str(channel.column): channel for channel in self.channels}
        by_place = {str(place): channel for place, channel in enumerate(self.channels, 1)}
        for numbered in (by_column, by_place):
            if all(name in named or name in numbered for name in wanted):
                return numbered | named
        unknown = next(name for name in wanted if name not in named and name not in by_column)
        choices = ", ".join(f"{channel.column} ({channel.name})" for channel in self.channels)
        raise InputError(f"has no single channel {unknown!r}. Choose from: {choices}.")

    def _named(self, wanted: str) -> Channel | None:
        for same in (
            lambda name: name == wanted,
            lambda name: name.casefold().split() == wanted.casefold().split(),
            lambda name: labels.fold(labels.split_unit(name)[0]) == labels.fold(wanted),
        ):
            matches = [channel for channel in self.channels if same(channel.name)]
            if len(matches) == 1:
                return matches[0]
        return None


def check_size(rows: float, columns: float) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_VALUES:
        raise InputError(
            f"has about {rows:,.0f} rows of {columns:.0f} columns, past the limit of {MAX_ROWS:,} rows and "
            f"{MAX_VALUES:,} values. Save a shorter part of it."
        )


def interpret(columns: Columns) -> Recording:
    channels = [
        replace(channel, column=channel.column or place)
        for place, channel in enumerate(columns.channels, 1)
        if not np.isnan(channel.values).all()
    ]
    if not channels:
        raise InputError("holds no table of numbers. Check that it is the right file.")
    if len(channels) > 1 and _counts_rows(channels[0]):
        channels = channels[1:]

    times = [channel for channel in channels if labels.names_time(channel.name)]
    frequencies = [channel for channel in channels if labels.names_frequency(channel.name)]
    first = channels[0]
    if not times and (frequencies or labels.hertz_in(first.unit)) and len(channels) > 1:
        axis = (frequencies or [first])[0]
        if labels.hertz_in(axis.unit) or len(axis.name) > 1 or _monotonic(axis.values):
            return _frequency_response(axis, channels)
    unlabelled = not first.name or labels.fold(first.name) == "x"
    if (
        not times
        and len(channels) > 1
        and (labels.fold(first.unit) in labels.SECONDS or (unlabelled and _rises(first.values)))
    ):
        times = [first]
    # LabVIEW may repeat the time beside each channel. Another column that merely has "time" in its name is data.
    axes = [time for time in times if time is times[0] or time.name == times[0].name]
    channels = _named([channel for channel in channels if not any(channel is axis for axis in axes)])
    if not channels:
        raise InputError("has a time column and nothing else. Export the channels too.")
    if not axes or labels.fold(axes[0].unit) in labels.COUNTS:
        return Recording("time", channels, columns.stated_period_s)
    scale = labels.SECONDS.get(labels.fold(axes[0].unit) or "s")
    if scale is None:
        return Recording("time", channels, notes=[f"The time's unit, {axes[0].unit!r}, is not known."])
    period, fault = _period(axes[0].values)
    return Recording("time", channels, period and float(f"{period * scale:.15g}"), fault)


def _rises(values: Array) -> bool:
    return len(values) > 2 and bool((np.diff(values) > 0).all())


def _monotonic(values: Array) -> bool:
    return values.min() >= 0 and (_rises(values) or _rises(-values))


def _counts_rows(channel: Channel) -> bool:
    named = labels.fold(channel.name) in ("", "x", *labels.COUNTS) and labels.fold(channel.unit) in ("", *labels.COUNTS)
    return named and channel.values[0] in (0, 1) and bool((np.diff(channel.values) == 1).all())


def _named(channels: list[Channel]) -> list[Channel]:
    defaults = ["u", "y"] if len(channels) == 2 else [f"channel {n + 1}" for n in range(len(channels))]
    return [replace(channel, name=channel.name or name) for channel, name in zip(channels, defaults, strict=True)]


def _frequency_response(axis: Channel, channels: list[Channel]) -> Recording:
    unit = axis.unit or ("rad/s" if labels.fold(axis.name) in ("w", "omega") else "Hz")
    scale = labels.hertz_in(unit)
    if scale is None:
        raise InputError(f"the frequency's unit, {unit!r}, is not known. Use Hz, kHz, MHz or rad/s.")
    others = [channel for channel in channels if channel is not axis]
    return Recording("frequency", [replace(axis, values=axis.values * scale, stated_unit="Hz"), *_named(others)])


def _period(time: Array) -> tuple[float | None, str | None]:
    """The period in the axis's own unit, or why there is none."""
    if len(time) < 2:
        return None, None
    if not np.isfinite(time).all():
        return None, f"gaps: the time is missing in row {np.flatnonzero(~np.isfinite(time))[0] + 1}"
    span = len(time) - 1
    period = float(time[-1] - time[0]) / span
    resolution = _printed_resolution(time, period) if period > 0 else 0.0
    drift = np.linspace(time[0], time[-1], len(time))
    drift -= time
    scatter = max(drift.max(), -drift.min())
    if period > 0 and scatter <= 0.02 * period + resolution:
        # The shortest number that the times agree with is the one that was meant.
        candidates = (float(f"{period:.{digits}g}") for digits in range(1, 18))
        return next(near for near in candidates if abs(near - period) <= 2 * scatter / span + 2e-8 * period), None
    steps = np.diff(time)
    usual = float(np.median(steps))
    odd = np.flatnonzero(np.abs(steps - usual) > 0.1 * abs(usual) + resolution)
    if usual > 0 and 0 < len(odd) < 0.2 * span + 1 and (steps[odd] > 1.5 * usual).all():
        return (
            None,
            f"gaps: after row {odd[0] + 1} the time jumps by {steps[odd[0]]:.6g}, where the step is {usual:.6g}",
        )
    return None, f"uneven time steps, from {steps.min():.6g} to {steps.max():.6g}"


def _printed_resolution(time: Array, period: float) -> float:
    """How coarsely the largest times were rounded when they were saved, if finer than the steps."""
    ends = time[-1000:] if abs(time[-1]) > abs(time[0]) else time[:1000]
    ends = ends[np.abs(ends) >= 10 ** np.floor(np.log10(np.abs(ends).max()))]
    precision = np.abs(ends).max() * (2e-7 if (ends == ends.astype(np.float32)).all() else 1e-15)
    for power in range(int(np.floor(np.log10(period / 2))), -19, -1):
        if np.allclose(ends / 10.0**power, np.rint(ends / 10.0**power), rtol=1e-15, atol=1e-6):
            return min(max(10.0**power, precision), period / 2)
    return min(precision, period / 2)
