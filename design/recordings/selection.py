"""Picking the table to fit, and the channels of a time record."""

import re
from contextlib import suppress

import numpy as np

from coanda.contract.errors import InputError
from coanda.signals.capture import running_sum

from ..lti.system import Array
from . import labels
from .recording import Channel, Recording
from .responses import has_name, response_names
from .time_axis import MOST_JITTER

_INPUT = re.compile(r"^(u|in|input|control|drive|excitation|stimulus)($|[^a-z])")
_OUTPUT = re.compile(r"^(y|out|output|measured|response|sensor)($|[^a-z])")
_ADDED = re.compile(r"^(excitation|stimulus|dither)($|[^a-z])")
_REFERENCE = re.compile(r"^(r|ref|reference|set[ _-]?point|sp|target|command|excitation|stimulus|dither)($|[^a-z])")


def _matching(channels: list[Channel], pattern: re.Pattern[str]) -> list[Channel]:
    return [channel for channel in channels if pattern.search(labels.own_name(channel.name).rpartition("/")[2])]


def _besides(channels: list[Channel], *taken: Channel | None) -> list[Channel]:
    return [channel for channel in channels if not any(channel is other for other in taken)]


def in_volts(channel: Channel) -> Array:
    scale = labels.VOLTS.get(labels.fold(channel.unit), 1.0)
    return channel.values if scale == 1 else channel.values * scale


def input_and_output(recording: Recording, input_name: str | None, output_name: str | None) -> tuple[Channel, Channel]:
    """The input and the output. Unless named, they are the channels called so, or else the only two."""
    channels = recording.channels
    if len(channels) < 2:
        raise InputError("has one channel, and a fit needs an input and an output. Export both.")
    picked = recording.pick(*filter(None, (input_name, output_name)))
    source, sink = (picked[name] if name else None for name in (input_name, output_name))
    # Where there is both a control and an excitation, the control is what reaches the plant.
    inputs = sorted(_matching(_besides(channels, sink), _INPUT), key=lambda each: bool(_matching([each], _ADDED)))
    source = source or next(iter(inputs), None)
    sink = sink or next(iter(_matching(_besides(channels, source), _OUTPUT)), None)
    left = _besides(channels, source, sink)
    if len(left) > (source is None) + (sink is None):
        left = _besides(left, *_matching(left, _REFERENCE)) if source or sink else left
    if len(left) != (source is None) + (sink is None) > 0:
        names = ", ".join(channel.name for channel in channels)
        flags = " and ".join(flag for flag, given in (("--input", input_name), ("--output", output_name)) if not given)
        raise InputError(f"has the channels {names}. Say which to fit, with {flags}.")
    source = source or left.pop(0)
    sink = sink or left.pop(0)
    if source is sink:
        raise InputError("--input and --output are the same channel. Choose two.")
    return source, sink


def reference_of(recording: Recording, name: str | None, *taken: Channel) -> Channel | None:
    """What was fed into the loop from outside, if the record was taken under feedback."""
    if name is None:
        named = _matching(_besides(recording.channels, *taken), _REFERENCE)
        return next((each for each in named if np.nanmin(each.values) < np.nanmax(each.values)), None)
    if not _besides([channel := recording.channel(name)], *taken):
        raise InputError("--reference is the same channel as the input or the output. Choose a third.")
    return channel


def table_for(tables: list[Recording], *names: str | None) -> tuple[Recording, list[str | None]]:
    """The table that has these channels, and their names within it. A name may start with its table's title."""
    for table in tables if len(tables) > 1 else []:
        prefix = f"{table.title}/"
        if any(name and name.startswith(prefix) and not _holds(table, name) for name in names):
            return table, [name and name.removeprefix(prefix) for name in names]
    holding = [table for table in tables if all(_holds(table, name) for name in names if name)]
    responses = [f"{table.title}/{name}" for table in holding for name in response_names(table)]
    if sum(bool(response_names(table)) for table in holding) > 1 and holding[0].kind == "frequency":
        how = "Name it with its table, as one of" if names[1:2] and names[1] else "Choose with --output, from"
        raise InputError(f"holds several responses. {how}: {', '.join(map(repr, responses))}.")
    if len(tables) > 1 and (not holding or all(len(table.channels) < 2 for table in holding)):
        listed = "; ".join(
            f"{', '.join(each.name for each in table.channels)} ({table.rows} rows"
            + (f", {table.sample_period_s:g} s apart" if table.sample_period_s else "")
            + ")"
            for table in tables
        )
        raise InputError(f"has no table with both an input and an output of one length and rate. It has: {listed}.")
    return next((table for table in holding if len(table.channels) > 1), tables[0]), list(names)


def _holds(table: Recording, name: str) -> bool:
    with suppress(InputError):
        return has_name(table, name) if table.kind == "frequency" else bool(table.channel(name))
    return False


def period_of(recording: Recording, given_s: float | None) -> float:
    if recording.time_fault:
        raise InputError(
            f"has {recording.time_fault}. To be resampled, nine steps in ten must be within {100 * MOST_JITTER:.0f} % "
            "of the usual one, so use a more even part of the record. If it is a frequency response, name its "
            "columns, as in 'Frequency (Hz), Gain (dB), Phase (deg)'."
        )
    period = given_s if given_s is not None else recording.sample_period_s
    if period is None:
        raise InputError("states no period between its samples. Give it with --period, in seconds.")
    return period


def averaged_down(values: Array, ratio: float) -> Array:
    """The mean over each of a slower clock's periods, `ratio` samples long. One that lacks a sample is NaN."""
    edges = np.arange(int(len(values) / ratio + 1e-9) + 1) * ratio
    lost, level = ~np.isfinite(values), np.nanmean(values)
    means = level + np.diff(running_sum(np.where(lost, 0, values - level), edges)) / ratio
    return np.where(np.diff(running_sum(lost * 1.0, edges)) > 1e-6, np.nan, means) if lost.any() else means
