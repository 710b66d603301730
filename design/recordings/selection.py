"""Picking the data to fit out of a recording."""

import re

import numpy as np

from coanda.contract.errors import InputError

from ..linear import Array, Complex
from . import labels
from .recording import Channel, Recording

_INPUT = re.compile(r"^(u|in|input|control|drive|excitation|stimulus)($|[^a-z])")
_OUTPUT = re.compile(r"^(y|out|output|measured|response|sensor)($|[^a-z])")
_PHASE = re.compile(r"phase|angle|(^|[^a-z])(arg|phi|deg|rad)|°")
_REAL, _IMAGINARY = (re.compile(r"(^|[^a-z])re(al)?($|[^a-z])"), re.compile(r"(^|[^a-z])im(ag|aginary)?($|[^a-z])"))
_QUALITY = re.compile(r"snr|coherence|uncertainty")


def _matching(channels: list[Channel], pattern: re.Pattern[str]) -> list[Channel]:
    return [channel for channel in channels if pattern.search(labels.fold(f"{channel.name} {channel.unit}"))]


def _besides(channels: list[Channel], *taken: Channel | None) -> list[Channel]:
    return [channel for channel in channels if not any(channel is other for other in taken)]


def in_volts(channel: Channel) -> Array:
    scale = labels.VOLTS.get(labels.fold(channel.unit), 1.0)
    return channel.values if scale == 1 else channel.values * scale


def input_and_output(recording: Recording, input_name: str | None, output_name: str | None) -> tuple[Channel, Channel]:
    """Unless named: the channels called so, or else the first two of exactly two."""
    channels = recording.channels
    if len(channels) < 2:
        raise InputError("has one channel, and a fit needs an input and an output. Export both.")
    picked = recording.pick(*filter(None, (input_name, output_name)))
    source, sink = (picked[name] if name else None for name in (input_name, output_name))
    source = source or next(iter(_matching(_besides(channels, sink), _INPUT)), None)
    sink = sink or next(iter(_matching(_besides(channels, source), _OUTPUT)), None)
    left = _besides(channels, source, sink)
    if len(left) > (source is None) + (sink is None) > 0:
        names = ", ".join(channel.name for channel in channels)
        raise InputError(f"has the channels {names}. Say which to fit, with --input and --output.")
    source = source or left.pop(0)
    sink = sink or left.pop(0)
    if source is sink:
        raise InputError("--input and --output are the same channel. Choose two.")
    return source, sink


def period_of(recording: Recording, given_s: float | None) -> float:
    if recording.time_fault:
        raise InputError(f"has {recording.time_fault}. Use an evenly sampled, unbroken part of the record.")
    period = given_s if given_s is not None else recording.sample_period_s
    if period is None:
        raise InputError("states no period between its samples. Give it with --period, in seconds.")
    return period


def frequency_response(recording: Recording, output_name: str | None) -> tuple[Array, Complex, Array | None]:
    """Frequencies, the response, and its weights where the file has a signal-to-noise ratio."""
    frequency, *others = recording.channels
    snr = next((channel for channel in others if "snr" in channel.name.casefold()), None)
    others = _besides(others, *_matching(others, _QUALITY))
    phases, imaginary = _matching(others, _PHASE), _matching(others, _IMAGINARY)
    seconds = phases or imaginary
    if not seconds:
        raise InputError("has no phase, and a magnitude alone does not fix a delay or a model. Export the phase too.")
    # Each phase, or imaginary part, goes with the nearest column before it.
    pairs = []
    for second in seconds:
        place = next(at for at, channel in enumerate(others) if channel is second)
        firsts = _besides(others[:place][::-1] + others[place:], *seconds)
        if firsts:
            pairs.append((firsts[0] if phases else next(iter(_matching(firsts, _REAL)), firsts[0]), second))
    if output_name:
        wanted = [pair for pair in pairs if labels.fold(pair[0].name).startswith(labels.fold(output_name) + " ")]
        pairs = wanted or [pair for pair in pairs if len(_besides(list(pair), recording.channel(output_name))) == 1]
    if not pairs:
        raise InputError(
            f"has no phase and magnitude that go together{f' for {output_name!r}' if output_name else ''}. Check "
            "--output."
        )
    first, second = pairs[0]
    response = _magnitude(first) * np.exp(1j * _radians(second)) if phases else first.values + 1j * second.values
    return frequency.values, response, None if snr is None else snr_weights(response, snr.values)


def stated_uncertainty(recording: Recording, response: Complex) -> Array | None:
    """The RMS size of each point's error, if the file gives that or a signal-to-noise ratio."""
    for channel in recording.channels:
        if labels.fold(channel.name) == "uncertainty":
            return channel.values
        if "snr" in channel.name.casefold():
            return np.abs(response) * 10 ** (-channel.values / 20)
    return None


def snr_weights(response: Complex, snr_db: Array) -> Array:
    """Inverse standard errors. No point is trusted beyond 1.5 %, since no rig is more linear than that."""
    size = np.abs(response)
    return 1 / np.sqrt(size**2 * (10 ** (-snr_db / 10) + 0.015**2) + (0.003 * size.max()) ** 2)


def _magnitude(channel: Channel) -> Array:
    if "db" in labels.fold(f"{channel.name} {channel.unit}") or (channel.values < 0).any():
        return 10 ** (channel.values / 20)
    return channel.values


def _radians(channel: Channel) -> Array:
    label = labels.fold(f"{channel.name} {channel.unit}")
    if re.search(r"(^|[^a-z])rad", label):
        return channel.values
    if (
        re.search("deg|°|grad", label)
        or np.nanmax(np.abs(np.diff(channel.values)), initial=0) > 2 * np.pi
        or np.ptp(channel.values) > 30
    ):
        return np.radians(channel.values)
    raise InputError(f"does not say whether {channel.name!r} is in degrees or radians. Add (deg) or (rad) to its name.")


def averaged_down(values: Array, ratio: float) -> Array:
    """The mean over each of a slower clock's periods, `ratio` samples long."""
    totals = np.concatenate([[0], np.cumsum(values - values[0])])
    edges = np.arange(int(len(values) / ratio + 1e-9) + 1) * ratio
    return values[0] + np.diff(np.interp(edges, np.arange(len(totals)), totals)) / ratio
