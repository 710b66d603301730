"""Universal files with datasets of type 58, as text or binary, which modal analysers write."""

import re
import tempfile
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pyuff

from coanda.contract.errors import InputError

from . import labels
from .recording import Channel, Columns, channels_of, check_shapes, reading
from .time_axis import TimedChannel, aligned_tables

_TIME_RESPONSE, _FREQUENCY_RESPONSE, _COHERENCE = 1, 4, 6  # function types
_TIME_AXIS = 17
_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")


def is_uff(head: bytes) -> bool:
    return bool(re.match(rb"\s*?    -1 *[\r\n]+ +\d+b?\s", head.removeprefix(b"\xef\xbb\xbf")))


def read_uff(path: Path) -> list[Columns]:
    with reading("UFF"), tempfile.TemporaryDirectory() as folder:
        if not (file := pyuff.UFF(str(path))).get_n_sets():  # it misses a delimiter with a few spaces after it
            (tidy := Path(folder) / "tidy").write_bytes(re.sub(rb"(?m)^    -1 +(?=\r?$)", b"    -1", path.read_bytes()))
            file = pyuff.UFF(str(tidy))
        places = [int(place) for place in np.flatnonzero(file.get_set_types() == 58)]
        check_shapes((file.read_sets(place, header_only=True)["num_pts"],) for place in places)
        sets = [file.read_sets(place) for place in places]
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - 200, 0))
        whole = stream.read().rstrip(b" \r\n\x1a\0").endswith(b"    -1")
    if not sets or any(len(each["data"]) < each["num_pts"] for each in sets):
        raise InputError(
            f"holds no whole dataset 58.{'' if whole else ' It was cut short.'} Export the functions again."
        )
    repeats = Counter(each["id1"] for each in sets)
    responses: dict[bytes, list[Channel]] = defaultdict(list)
    waveforms = []
    for place, each in enumerate(sets, 1):
        axis, values = each["x"][: each["num_pts"]], each["data"][: each["num_pts"]]
        name, unit = _name(each, repeats, place), _unit(each["ordinate_axis_units_lab"])
        axis_unit, kind = _unit(each["abscissa_axis_units_lab"]), each["func_type"]
        is_time = kind == _TIME_RESPONSE or (kind == 0 and each["abscissa_spec_data_type"] == _TIME_AXIS)
        if is_time and values.dtype.kind != "c" and len(axis) > 1 and np.ptp(np.diff(axis)) < 0.1 * (axis[1] - axis[0]):
            scale = labels.SECONDS.get(labels.fold(axis_unit), 1.0)
            period = each["abscissa_inc"] or (axis[-1] - axis[0]) / (len(axis) - 1)
            waveforms.append(TimedChannel(Channel(name, values, unit), axis[0] * scale, period * scale, "time"))
        elif kind in (_FREQUENCY_RESPONSE, _COHERENCE) or (kind == 0 and values.dtype.kind == "c"):
            table = responses[axis.tobytes()]
            table += [] if table else [Channel("frequency", axis, axis_unit or "Hz")]
            below = _unit(each["orddenom_axis_units_lab"])
            table += channels_of(
                f"coherence {name}" if kind == _COHERENCE else name, values, f"{unit}/{below}" if below else unit
            )
    if not responses and not waveforms:
        raise InputError("holds neither an evenly sampled time response nor a frequency response function. Export one.")
    notes = [] if whole else ["The file was cut short. Its whole datasets are read."]
    tables = [Columns(table, title=f"axis {n}", notes=notes) for n, table in enumerate(responses.values(), 1)]
    return tables + aligned_tables(waveforms)


def _unit(label: str) -> str:
    return "" if label.strip().upper() == "NONE" else label.strip()


def _name(function: dict[str, Any], repeats: Counter[str], place: int) -> str:
    """A function's title, if no other has the same; or else the place where it was measured."""
    if _unit(function["id1"]) and repeats[function["id1"]] == 1:
        return str(function["id1"].strip())
    ends = ("rsp",) if function["func_type"] == _TIME_RESPONSE else ("rsp", "ref")
    points = [(function[f"{end}_node"], function[f"{end}_dir"]) for end in ends]
    names = [f"{node}{'-' if way < 0 else ''}{_DIRECTIONS[abs(way) % 7]}" for node, way in points if node]
    return ":".join(names) or f"function {place}"
