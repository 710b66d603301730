"""Reading files that hold named arrays: .mat, .npy, .npz and .tdms."""

import math
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import nptdms
import numpy as np
import scipy.io

from coanda.contract.errors import InputError

from . import labels
from .recording import Channel, Columns, check_size


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """These libraries raise nearly anything on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"is damaged, or is not a {kind} file ({str(error)[:100]}). Save it again.") from None


def _check_shapes(shapes: Iterable[tuple[int, ...]]) -> None:
    sizes = [(max(shape, default=1), math.prod(shape)) for shape in shapes]
    rows = max((longest for longest, _ in sizes), default=1) or 1
    check_size(rows, sum(size for _, size in sizes) / rows)


def _columns(variables: dict[str, Any]) -> Columns:
    """The channels are the vectors, and the rows or columns of matrices, that have the leading length."""
    arrays = {name: np.asarray(value) for name, value in variables.items()}
    arrays = {name: array for name, array in arrays.items() if array.dtype.kind in "biufc" and array.ndim <= 2}
    scalars = {name.rpartition(".")[2]: float(array.real.item()) for name, array in arrays.items() if array.size == 1}
    period = next(filter(None, (labels.stated_period(*entry) for entry in scalars.items())), None)
    values_by_length: Counter[int] = Counter()
    for array in arrays.values():
        if array.size > 1:
            values_by_length[max(array.shape)] += array.size
    if not values_by_length:
        return Columns([])
    rows, parts = values_by_length.most_common(1)[0][0], {}
    for name, array in arrays.items():
        if array.size == rows == max(array.shape, default=0):
            parts[name] = array.ravel()
        elif array.ndim == 2 and max(array.shape) == rows:
            in_columns = array.shape[0] == rows
            for at, values in enumerate(array.T if in_columns else array, 1):
                parts[f"{name}(:,{at})" if in_columns else f"{name}({at},:)"] = values
    channels = []
    for name, values in parts.items():
        sides = (
            {f"{name} real": values.real, f"{name} imaginary": values.imag}
            if values.dtype.kind == "c"
            else {name: values}
        )
        channels += [Channel(label, np.asarray(side, dtype=float)) for label, side in sides.items()]
    return Columns(channels, period)


def _flattened(variables: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Structs and records are opened up. A lone one lends no prefix, so its fields keep their plain names."""
    flat: dict[str, Any] = {}
    variables = {name: value for name, value in variables.items() if not name.startswith(("__", "#"))}
    for name, value in variables.items():
        fields = getattr(getattr(value, "dtype", None), "names", None)
        if fields:
            value = {
                field: value[field].item() if value.dtype[field].kind == "O" and value.size == 1 else value[field]
                for field in fields
            }
        if isinstance(value, dict):
            flat |= _flattened(value, prefix if len(variables) == 1 else f"{prefix}{name}.")
        else:
            flat[prefix + name] = value
    return flat


def read_mat(path: Path) -> Columns:
    with _reading(".mat"):
        if not h5py.is_hdf5(path):
            _check_shapes(shape for _, shape, _ in scipy.io.whosmat(path, appendmat=False))
            return _columns(_flattened(scipy.io.loadmat(path, appendmat=False)))
        with h5py.File(path, "r") as file:
            shapes: list[tuple[int, ...]] = []
            file.visititems(lambda _, item: shapes.append(getattr(item, "shape", None) or ()))
            _check_shapes(shapes)
            return _columns(_flattened(_from_hdf5(file)))


def _from_hdf5(group: Any) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        item = group[name]
        if isinstance(item, h5py.Group):
            variables[name] = _from_hdf5(item)
        elif item.attrs.get("MATLAB_class") != b"char" and "MATLAB_empty" not in item.attrs:
            values = np.asarray(item[()]).T  # MATLAB stores its dimensions reversed
            variables[name] = values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values
    return variables


def read_npy(path: Path) -> Columns:
    with _reading(".npy"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        _check_shapes([array.shape] * len(array.dtype.names or "1"))
        return _columns(_flattened({"array": np.array(array)}))


def read_npz(path: Path) -> Columns:
    with _reading(".npz"), zipfile.ZipFile(path) as archive:
        headers = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as entry:
                    old = np.lib.format.read_magic(entry) == (1, 0)
                    headers[name[:-4]] = (
                        np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                    )(entry)
        if not headers:
            raise InputError("is a zip archive or a workbook, not a .npz file. Export the sheet as CSV.")
        _check_shapes(shape for shape, _, _ in headers.values())
        with np.load(path, allow_pickle=False) as file:
            return _columns(
                _flattened({name: file[name] for name, (_, _, kind) in headers.items() if not kind.hasobject})
            )


def read_tdms(path: Path) -> Columns:
    with _reading(".tdms"), nptdms.TdmsFile.open(path) as file:
        found = [
            channel
            for group in file.groups()
            for channel in group.channels()
            if len(channel) and channel.dtype.kind in "biuf"
        ]
        _check_shapes((len(channel),) for channel in found)
        rows = max(map(len, found), default=0)
        kept = [channel for channel in found if len(channel) == rows]
        period = kept[0].properties.get("wf_increment") if kept else None
        repeats = Counter(channel.name for channel in kept)
        channels = [
            Channel(
                channel.name if repeats[channel.name] == 1 else f"{channel.group_name}/{channel.name}",
                np.asarray(channel[:], dtype=float),
                str(channel.properties.get("unit_string", "")),
            )
            for channel in kept
            if channel.properties.get("wf_increment", period) == period
        ]
        return Columns(channels, float(f"{period:.15g}") if period else None)
