"""A file's columns, understood as a time record or a frequency response. A unit outranks a name."""

import re
from dataclasses import replace

import numpy as np

from coanda.contract.errors import InputError

from ..lti.system import Array
from . import labels
from .recording import Channel, Columns, Recording
from .time_axis import even_clock, seconds_in, timing_of

_MOST_EMPTY_ROWS = 0.2  # of all rows. More than that are a layout, and not lost samples.


def interpret(columns: Columns, keep_time: bool = False) -> Recording:
    channels = [
        replace(channel, column=channel.column or place)
        for place, channel in enumerate(columns.channels, 1)
        if not np.isnan(channel.values).all()
    ]
    if not channels:
        raise InputError("holds no table of numbers. Check that it is the right file.")
    if len(channels) > 1 and _counts_rows(channels[0]) and not channels[1].part:
        channels = channels[1:]
    found = _frequency_response(channels) or _time_record(channels, columns, keep_time)
    return replace(found, title=columns.title, notes=columns.notes + found.notes)


def _is_time(channel: Channel) -> bool:
    in_seconds = labels.fold(channel.unit) in labels.SECONDS
    named = labels.names_time(channel.name) or (in_seconds and labels.names_frequency(channel.name))
    return named and not labels.hertz_in(channel.unit)


def _unnamed_time(channels: list[Channel], columns: Columns) -> list[Channel]:
    """The first channel, if it is in seconds, or rises and has no name of its own; or dSPACE's `X.Data`."""
    first = channels[0]
    if len(channels) < 2 or labels.fold(first.unit) in labels.SECONDS:
        return channels[: len(channels) > 1]
    # Where a period is stated, a matrix of two columns needs both for its signals.
    leads_a_matrix = _leads_a_matrix(first) and (len(channels) > 2 or not columns.stated_period_s)
    unnamed = [first] if labels.fold(first.name) in ("", "x") or leads_a_matrix else []
    unnamed += [each for each in channels if re.search(r"(^|\.)X(\(\d+\))?\.Data$", each.name)]
    return [each for each in unnamed if _rises(_known(each.values))]


def _leads_a_matrix(channel: Channel) -> bool:
    return channel.name.endswith(("(:,1)", "(1,:)"))


def _time_record(channels: list[Channel], columns: Columns, keep_time: bool) -> Recording:
    times = list(filter(_is_time, channels)) or _unnamed_time(channels, columns)
    # The time may be repeated beside each channel. Another column that merely has "time" in its name is data.
    axes = [time for time in times if time.name == times[0].name or np.array_equal(time.values, times[0].values)]
    channels = _named([channel for channel in channels if not any(channel is axis for axis in axes)])
    if not channels:
        raise InputError("has a time column and nothing else. Export the channels too.")
    if not axes or labels.fold(axes[0].unit) in labels.COUNTS:
        rows = len(channels[0].values)
        breaks = [row for row in columns.empty_rows if 0 < row < rows]
        are_gaps = len(breaks) < _MOST_EMPTY_ROWS * rows
        return Recording("time", channels, columns.stated_period_s, breaks=breaks if are_gaps else [])
    return _timed(channels, axes[0], columns.stated_period_s, keep_time)


def _timed(channels: list[Channel], time: Channel, stated_s: float | None, keep_time: bool) -> Recording:
    """With `keep_time`, the rows stay as they are, however uneven."""
    if time.unit and labels.fold(time.unit) not in labels.SECONDS:
        return Recording("time", channels, notes=[f"The time's unit, {time.unit!r}, is not known."])
    period, fault, breaks = timing_of(time.values)
    jumps = sorted(set(breaks))
    more = f", and {len(jumps) - 1} more" if len(jumps) > 1 else ""
    notes = [f"The time jumps after row {jumps[0]}{more}."] if jumps else []
    if fault and not keep_time and (clock := even_clock(time.values)):
        channels = [replace(each, values=clock.resampled(each.values)) for each in channels]
        period, fault, notes = clock.period, None, [clock.note]
    scale, on_the_unit = seconds_in(time, period, stated_s)
    period = period and float(f"{period * scale:.15g}")
    time_s = time.values * scale if keep_time else None
    return Recording("time", channels, period, fault, notes + on_the_unit, breaks=list(breaks), time_s=time_s)


def _frequency_response(channels: list[Channel]) -> Recording | None:
    """The channels as a frequency response, or None for a time record."""
    is_complex = any(channel.part for channel in channels)
    has_phase = is_complex or any(labels.role_of(each.name, each.unit) in ("phase", "imaginary") for each in channels)
    plain = [channel for channel in channels if not channel.part]
    axes = [
        channel
        for channel in plain
        if (labels.hertz_in(channel.unit) or labels.names_frequency(channel.name))
        and (has_phase or not _is_time(channel))
        and (has_phase or labels.hertz_in(channel.unit) or labels.plainly_names_frequency(channel.name))
        and (labels.hertz_in(channel.unit) or len(channel.name) > 1 or _monotonic(channel.values))
        and labels.role_of(channel.name, channel.unit) is None
    ]
    if not is_complex:
        timed = [channel for channel in channels if _is_time(channel) and not any(channel is axis for axis in axes)]
        # A lock-in stamps each point of its sweep. But a record of an angle may log a chirp's frequency too.
        of_a_lock_in = any({"x", "r"}.intersection(labels.words(labels.own_name(each.name))[-1:]) for each in channels)
        has_its_phase = any(re.search("phase|theta|θ", labels.fold(each.name)) for each in channels)
        swept = any(
            axis is channels[0] or (of_a_lock_in and has_its_phase and _monotonic(axis.values)) for axis in axes
        )
        if len(channels) < 2 or (timed and not (has_phase and swept)):
            return None
        axes = [
            axis for axis in axes if labels.fold(axis.stated_unit or labels.bracketed(axis.name)) not in labels.SECONDS
        ]
    axes = [axis for axis in axes if _monotonic(axis.values)] or axes[:1]
    if not axes and (is_complex or _in_decibels_and_degrees(channels)):
        axes = [channel for channel in plain if _monotonic(channel.values) and not _is_time(channel)][:1]
        axes = axes if is_complex or (axes and axes[0] is channels[0]) else []
    if not axes and is_complex:
        raise InputError("holds complex values, as a frequency response does, but no frequencies. Save those too.")
    if not axes:
        return None
    distinct, notes = _distinct_axes(axes)
    others = _named([channel for channel in channels if not any(channel is axis for axis in axes)])
    return Recording("frequency", [distinct[0], *others], notes=notes, frequency_axes=distinct)


def _in_decibels_and_degrees(channels: list[Channel]) -> bool:
    return not channels[0].name and {"db", "deg"} <= {
        labels.fold(each.unit).replace("°", "deg")[:3] for each in channels
    }


def _distinct_axes(axes: list[Channel]) -> tuple[list[Channel], list[str]]:
    """The axes in Hz. One whose unit is guessed from its name is dropped, if it repeats another in Hz or rad/s."""
    distinct: list[Channel] = []
    notes = []
    for axis in sorted(axes, key=lambda each: (not labels.hertz_in(each.unit), np.nanmax(each.values))):
        stated = labels.hertz_in(axis.unit)
        if not stated and (unit := axis.stated_unit or labels.bracketed(axis.name)):
            raise InputError(f"the frequency's unit, {unit!r}, is not known. Use Hz, kHz, MHz or rad/s.")
        guess = "rad/s" if labels.names_angular_frequency(axis.name) else "Hz"
        scales = [stated] if stated else [labels.HERTZ[unit] for unit in (guess.lower(), "hz", "rad/s")]
        if any(np.allclose(axis.values * scale, other.values, 1e-4, 0, True) for other in distinct for scale in scales):
            continue
        name = axis.name or "frequency"
        distinct.append(
            replace(
                axis,
                name=name,
                values=axis.values * scales[0],
                stated_unit="Hz",
                file_unit=axis.unit if stated else guess,
            )
        )
        if not stated:
            notes.append(f"{name!r} states no unit, and is taken to be in {guess}.")
    return distinct, notes


def _known(values: Array) -> Array:
    return values if (finite := np.isfinite(values)).all() else values[finite]


def _rises(values: Array) -> bool:
    return len(values) > 2 and bool((np.diff(values) > 0).all())


def _monotonic(values: Array) -> bool:
    steps = np.diff(values := _known(values))
    return len(values) > 2 and values.min() >= 0 and values[0] != values[-1] and not steps.min() < 0 < steps.max()


def _counts_rows(channel: Channel) -> bool:
    named = labels.fold(channel.name) in ("", "x", *labels.COUNTS) and labels.fold(channel.unit) in ("", *labels.COUNTS)
    return (
        (named or _leads_a_matrix(channel))
        and channel.values[0] in (0, 1)
        and bool((np.diff(channel.values) == 1).all())
    )


def _named(channels: list[Channel]) -> list[Channel]:
    defaults = ["u", "y"] if len(channels) == 2 else [f"channel {n + 1}" for n in range(len(channels))]
    return [
        replace(channel, name=channel.name or labels.role_of("", channel.unit) or name)
        for channel, name in zip(channels, defaults, strict=True)
    ]
