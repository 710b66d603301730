"""LabVIEW's TDMS files."""

import logging
import struct
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import nptdms
import numpy as np
from nptdms.log import log_manager

from coanda.contract.errors import InputError

from . import labels
from .recording import Channel, Columns, channels_of, check_shapes, reading
from .time_axis import TimedChannel, aligned_tables

_LEAD_IN = 28
_BIG_ENDIAN = 1 << 6
_CUT_SHORT = "was cut short, as when the program that wrote it crashed or a copy was interrupted"

log_manager.set_level(logging.CRITICAL)  # it prints what is said here in plainer words


def read_tdms(path: Path) -> list[Columns]:
    cut_short = _is_cut_short(path)
    try:
        tables, lost = _tables(path, cut_short)
    except InputError as error:
        if cut_short and "past the limit" not in str(error):
            raise InputError(f"{_CUT_SHORT}, and its channels cannot be read. Copy or record it again.") from None
        raise
    if cut_short and (not tables or (lost and sum(len(each.channels) for each in tables) < 2)):
        missing = ", ".join(map(repr, lost)) or "any channel"
        raise InputError(f"{_CUT_SHORT}, and has no samples of {missing}. Copy or record it again.")
    notes = [f"The file {_CUT_SHORT}. Its samples up to there are read."] if cut_short else []
    return [replace(table, notes=notes + table.notes) for table in tables]


def _is_cut_short(path: Path) -> bool:
    """Whether the file lacks its end. Each segment says where the next begins, and the last must end with the file."""
    size, place = path.stat().st_size, 0
    with path.open("rb") as file:
        while place + _LEAD_IN <= size:
            file.seek(place)
            lead_in = file.read(_LEAD_IN)
            place += _LEAD_IN + struct.unpack_from(">Q" if lead_in[4] & _BIG_ENDIAN else "<Q", lead_in, 12)[0]
    return place != size


def _tables(path: Path, keep_short: bool) -> tuple[list[Columns], list[str]]:
    """The tables, and the names of channels that have no samples."""
    with reading(".tdms"), path.open("rb") as stream, nptdms.TdmsFile.open(stream, raw_timestamps=True) as file:
        listed = [channel for group in file.groups() for channel in group.channels()]
        found = [channel for channel in listed if len(channel) and channel.dtype.kind in "biufc"]
        check_shapes((len(channel),) for channel in found)
        repeats = Counter(channel.name for channel in found)
        waveforms, spectra, notes = [], dict[tuple[float, float, int], Columns](), set[str]()
        for channel, start in zip(found, _starts(found), strict=True):
            name = channel.name if repeats[channel.name] == 1 else f"{channel.group_name}/{channel.name}"
            parts = channels_of(name, np.asarray(channel[:]), str(channel.properties.get("unit_string", "")))
            offset, step = (float(channel.properties.get(key, 0.0)) for key in ("wf_start_offset", "wf_increment"))
            unit = _axis_unit(channel.properties)
            if step and (hertz := labels.hertz_in(unit)):
                axis = Channel("frequency", offset + step * np.arange(len(channel)), unit)
                table = Columns([axis], title=channel.group_name)
                spectra.setdefault((offset * hertz, step * hertz, len(channel)), table).channels.extend(parts)
            else:
                if not (seconds := labels.SECONDS.get(labels.fold(unit), 0.0)):
                    notes.add(f"The unit of the waveforms' axis, {unit!r}, is neither a time nor a frequency.")
                timing = start + offset * seconds, step * seconds or None, channel.group_name
                waveforms += [TimedChannel(part, *timing) for part in parts]
        # A channel that states no period goes with one of its own length.
        periods = {len(each.channel.values): each.period_s for each in waveforms if each.period_s}
        waveforms = [
            each._replace(period_s=each.period_s or periods.get(len(each.channel.values))) for each in waveforms
        ]
        timed = [replace(each, notes=[*sorted(notes), *each.notes]) for each in aligned_tables(waveforms, keep_short)]
        return [*timed, *spectra.values()], [channel.name for channel in listed if not len(channel)]


def _axis_unit(properties: dict[str, Any]) -> str:
    """LabVIEW states neither the axis's name nor its unit unless told to, and then means seconds."""
    name, unit = (str(properties.get(key, "")).strip() for key in ("wf_xname", "wf_xunit_string"))
    return unit or labels.split_unit(name)[1] or ("Hz" if labels.names_frequency(name) else "s")


def _starts(channels: list[Any]) -> list[float]:
    """Each start, in seconds from the first that has a time. LabVIEW writes its epoch for a channel with none."""
    stamps = [channel.properties.get("wf_start_time") for channel in channels]
    stamps = [stamp if getattr(stamp, "seconds", 0) else None for stamp in stamps]
    first = next((stamp for stamp in stamps if stamp is not None), None)
    return [
        0.0
        if stamp is None or first is None
        else int(stamp.seconds)
        - int(first.seconds)
        + (int(stamp.second_fractions) - int(first.second_fractions)) / 2**64
        for stamp in stamps
    ]
