"""Picking the frequency response out of a recording's columns."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from coanda.contract.errors import InputError

from ..lti.frequency_response import FrequencyResponse
from ..lti.system import Complex
from . import labels
from .recording import Channel, Recording

_QUALITY = re.compile(r"snr|coherence|uncertainty|(^|[^a-z])(coh|delay)")
_NEVER_A_MAGNITUDE = re.compile(r"time|stamp|date|count|index")
_LEVEL = re.compile(r"db(m|u|v|uv|mv|fs)(rms|pk|pp)?|[mu]?v(olts?)?(rms|pk|pp)?")  # units of a signal, not of a gain
_LOCK_IN = {"x": "real", "y": "imaginary", "r": "magnitude", "phase": "phase", "theta": "phase", "θ": "phase"}
_FORWARD_GAIN = "S21"  # of a two-port


class _ColumnPair(NamedTuple):
    name: str
    first: Channel  # the real part, or the magnitude
    second: Channel

    @property
    def is_polar(self) -> bool:
        return _role(self.second) == "phase"

    @property
    @np.errstate(all="ignore")
    def values(self) -> Complex:
        if not self.is_polar:
            return np.asarray(self.first.values + 1j * self.second.values, dtype=complex)
        size = 10 ** (self.first.values / 20) if _in_decibels(self.first) else self.first.values
        radians = np.radians(self.second.values) if _in_degrees(self.second) else self.second.values
        return np.asarray(size * np.exp(1j * radians), dtype=complex)

    @property
    def columns(self) -> list[tuple[str, str, str]]:
        if not self.is_polar:
            return [(f"{_role(each)} part", each.name, each.stated_unit or "linear") for each in self[1:]]
        return [
            ("magnitude", self.first.name, "dB" if _in_decibels(self.first) else "linear"),
            ("phase", self.second.name, "degrees" if _in_degrees(self.second) else "radians"),
        ]


def frequency_response(
    recording: Recording, output: str | None = None, axis: str | None = None
) -> tuple[FrequencyResponse, list[tuple[str, str, str]]]:
    """The response, and the role, the name and the unit of each column that it was read from.

    `output` names the response or one of its columns, and `axis` the frequencies.
    """
    pair = _chosen(recording, _pairs(recording), output)
    frequency = _axis(recording, pair, axis)
    points = FrequencyResponse.without_uncertainty(frequency.values, pair.values)
    columns = [("frequency", frequency.name, frequency.file_unit), *pair.columns]
    if stated := _column_beside(recording, pair, "^uncertainty$"):
        return replace(points, uncertainty=stated.values), columns
    if snr := _column_beside(recording, pair, "snr"):
        return replace(points, uncertainty=np.abs(points.values) * 10 ** (-snr.values / 20)), columns
    if coherence := _column_beside(recording, pair, r"coherence|(^|[^a-z])coh"):
        in_percent = np.nanmax(coherence.values) > 2
        weighted = points.with_coherence(coherence.values / 100 if in_percent else coherence.values)
        return weighted, [*columns, ("coherence", coherence.name, "%" if in_percent else "0 to 1")]
    return points, columns


def level_notes(recording: Recording, output: str | None = None) -> list[str]:
    """A warning if the response is the output's own level, which is a gain only for an input of 1."""
    first = _chosen(recording, _pairs(recording), output).first
    unit = labels.fold(first.unit)
    if not (_LEVEL.fullmatch(unit) or (not unit and _lock_in_role(first))):
        return []
    if unit.startswith("db"):
        needs, cure = f"0 {first.unit}", "Subtract the input's level in that unit, and label the column (dB)."
    else:
        needs, cure = f"1 {first.unit or 'in its unit'}", "Otherwise, divide the response by the input's amplitude."
    return [
        f"{first.name!r} is a level, and not a gain. The plant's gain is right only for an input of {needs}. {cure}"
    ]


def _column_beside(recording: Recording, pair: _ColumnPair, pattern: str) -> Channel | None:
    """Of the columns that are named so, the one that shares most words with the pair's name, or else the next."""
    named = [each for each in recording.channels if re.search(pattern, labels.fold(each.name))]
    words, place = set(labels.words(pair.name)), pair.first.column
    return min(
        named,
        key=lambda each: (-len(words & set(labels.words(each.name))), each.column < place, abs(each.column - place)),
        default=None,
    )


def response_names(recording: Recording) -> list[str]:
    return [pair.name for pair in _pairs(recording)] if recording.kind == "frequency" else []


def has_name(recording: Recording, name: str) -> bool:
    """Whether a response, or a set of frequencies, has this name."""
    axes = [labels.fold(axis.name) for axis in recording.frequency_axes]
    return labels.fold(name) in axes or bool(_called(_pairs(recording), name))


def _role(channel: Channel) -> str | None:
    return channel.part or labels.role_of(channel.name, channel.unit)


def _stem(name: str) -> str:
    """What is left of a name without the words for its role: 'Trace 1: Gain: Real' gives 'trace 1'."""
    return " ".join(word for word in labels.words(name) if not labels.is_role_word(word) and word != "part")


def _pairs(recording: Recording) -> list[_ColumnPair]:
    """The pairs of columns: by their names; then with their units; and for those that are left, by their places."""
    channels = recording.channels[1:]
    pairs = [
        _ColumnPair(real.name.removesuffix("real").strip() or f"column {real.column}", real, imaginary)
        for real, imaginary in pairwise(channels)
        if real.part == "real" and np.nan_to_num(real.values).any()  # which leaves out s = jω
    ]
    pairs += (of_a_lock_in := _lock_in_pairs(channels))
    taken = {each.column for pair in of_a_lock_in for each in pair[1:]}
    left = [
        each
        for each in channels
        if not (each.part or each.column in taken or _QUALITY.search(labels.fold(each.name)))
        and (
            _role(each)
            or not (_NEVER_A_MAGNITUDE.search(labels.fold(each.name)) or labels.fold(each.unit) in labels.SECONDS)
        )
    ]
    stems: tuple[Callable[[Channel], str], ...] = (
        lambda each: _stem(each.name),
        lambda each: _stem(labels.split_unit(each.name)[0]),
        lambda _: "",
    )
    for stem_of in stems:
        groups = defaultdict(list)
        for channel in left:
            groups[stem_of(channel)].append(channel)
        for group in groups.values():
            pairs += _paired(group)
        left = [each for each in left if not any(each is member for pair in pairs for member in pair)]
    return pairs


def _lock_in_role(channel: Channel) -> str | None:
    return _LOCK_IN.get("".join(labels.words(labels.split_unit(channel.name)[0])[-1:]))


def _lock_in_pairs(channels: list[Channel]) -> list[_ColumnPair]:
    """Each demodulator's x with its y, and its r with its phase. The first pair shows the unit of that phase."""
    groups: dict[tuple[str, ...], dict[str, Channel]] = defaultdict(dict)
    for each in channels:
        if not each.part and (role := _lock_in_role(each)) and _role(each) in (None, role):
            groups[tuple(labels.words(labels.split_unit(each.name)[0])[:-1])][role] = replace(each, part=role)
    pairs = []
    for group in groups.values():
        x, y, r, phase = map(group.get, ("real", "imaginary", "magnitude", "phase"))
        if x and y:
            pairs.append(_ColumnPair(x.name, x, y))
            if phase and not phase.unit:
                misses = np.abs(np.angle(pairs[-1].values * np.exp(-1j * phase.values)))
                phase = replace(phase, stated_unit="rad" if np.nanmedian(misses) < 0.05 else "deg")
        if r and phase:
            pairs.append(_ColumnPair(r.name, r, phase))
    return pairs


def _paired(group: list[Channel]) -> list[_ColumnPair]:
    """Each imaginary part or phase takes the nearest partner before it; or if a phase comes first, after it."""
    pairs, free = [], list(group)
    for second_role, first_role in (("imaginary", "real"), ("phase", "magnitude")):
        for second in [each for each in group if _role(each) == second_role]:
            firsts = [each for each in free if _role(each) == first_role] or [each for each in free if not _role(each)]
            if firsts:
                first = min(firsts, key=lambda each: (each.column > second.column, abs(each.column - second.column)))
                free = [each for each in free if each is not first]
                pairs.append(_ColumnPair(first.name, first, second))
    return pairs


def _chosen(recording: Recording, pairs: list[_ColumnPair], output: str | None) -> _ColumnPair:
    names = ", ".join(repr(each.name) for each in recording.channels[1:])
    if not pairs and any(_role(each) in ("phase", "imaginary") for each in recording.channels):
        raise InputError(f"has no magnitude or real part to go with its phase, among {names}. Export that too.")
    if not pairs:
        raise InputError(
            f"has no phase among {names}, and a magnitude alone does not fix a delay or a model. Export the phase "
            "too, or if it is there, put 'phase' in its name."
        )
    fitting = pairs
    if output:
        fitting = _called(pairs, output)
    elif len(pairs) <= 4:
        fitting = [pair for pair in pairs if pair.name == _FORWARD_GAIN] or pairs
    distinct = _distinct(fitting)
    if len(distinct) != 1:
        choices = ", ".join(repr(pair.name) for pair in distinct or _distinct(pairs))
        if output:
            problem = f"has {'several responses that match' if distinct else 'no response'} {output!r}"
            raise InputError(f"{problem}. Name one of: {choices}.")
        raise InputError(f"holds several responses. Choose with --output, from: {choices}.")
    return distinct[0]


def _called(pairs: list[_ColumnPair], name: str) -> list[_ColumnPair]:
    """The pairs that have this name, by the strictest test that any passes."""
    folded, phrase = labels.fold(name), " ".join(labels.words(name))
    tests: tuple[Callable[[_ColumnPair], bool], ...] = (
        lambda pair: name in (pair.name, pair.first.name, pair.second.name),
        lambda pair: name in (str(pair.first.column), str(pair.second.column)),
        lambda pair: any(
            folded in (labels.fold(each), labels.own_name(each)) for each in (pair.name, pair.second.name)
        ),
        lambda pair: any(f" {phrase} " in f" {' '.join(labels.words(each.name))} " for each in pair[1:]),
    )
    return next(filter(None, (list(filter(test, pairs)) for test in tests)), [])


def _distinct(pairs: list[_ColumnPair]) -> list[_ColumnPair]:
    """One pair for each response that the file gives in several forms. Real and imaginary parts are preferred."""
    found: list[_ColumnPair] = []
    for pair in sorted(pairs, key=lambda each: each.is_polar):
        if not any(_same(pair, other) for other in found):
            found.append(pair)
    return found


def _same(pair: _ColumnPair, other: _ColumnPair) -> bool:
    if pair.is_polar and not other.is_polar and _stem(pair.name) == _stem(other.name):
        return True
    return bool(np.allclose(pair.values, other.values, 0.01, 1e-4 * np.nanmax(np.abs(other.values)), True))


def _axis(recording: Recording, pair: _ColumnPair, wanted: str | None) -> Channel:
    axes = recording.frequency_axes or recording.channels[:1]
    if len(axes) == 1:
        return axes[0]
    if wanted:
        fitting = [axis for axis in axes if labels.fold(wanted) in (labels.fold(axis.name), str(axis.column))]
    else:
        shared = [len(set(labels.words(axis.name)) & set(labels.words(pair.name))) for axis in axes]
        fitting = [axis for axis, count in zip(axes, shared, strict=True) if count == max(shared)]
    if len(fitting) != 1:
        choices = ", ".join(repr(axis.name) for axis in axes)
        if wanted:
            raise InputError(f"has no set of frequencies {wanted!r}. Name one of: {choices}.")
        raise InputError(f"has several sets of frequencies for {pair.name!r}. Choose with --input, from: {choices}.")
    return fitting[0]


def _in_decibels(channel: Channel) -> bool:
    label = labels.fold(f"{channel.name} {channel.unit}")
    return "db" in label or "log" in labels.words(label) or bool((channel.values < 0).any())


def _in_degrees(channel: Channel) -> bool:
    for label in map(labels.fold, (channel.unit, channel.name)):
        if re.search(r"(^|[^a-z])rad", label):
            return False
        if re.search("deg|°|grad", label):
            return True
    values = channel.values[np.isfinite(channel.values)]
    if np.abs(np.diff(values)).max(initial=0) > 2 * np.pi or np.ptp(values) > 30:
        return True
    if np.abs(values).max(initial=0) < 3.15 and np.abs(np.diff(values)).max(initial=0) > 5:  # it wraps at ±π
        return False
    raise InputError(f"does not say whether {channel.name!r} is in degrees or radians. Add (deg) or (rad) to its name.")
