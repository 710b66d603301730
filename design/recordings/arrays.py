"""Reading files that hold named arrays: .mat, .npy, .npz and HDF5."""

import posixpath
import zipfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from coanda.contract.errors import InputError

from . import labels
from .recording import LEAST_ROWS, Channel, Columns, channels_of, check_shapes, reading

_MOST_TABLES = 20
_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"))


def _tables(variables: dict[str, Any], units: dict[str, str] | None = None) -> list[Columns]:
    """One for each length of the vectors, and of the rows or columns of matrices. The one with most values is first."""
    everything = {name: np.asarray(value) for name, value in variables.items()}
    arrays = {
        name: array.squeeze() if array.ndim > 2 else array
        for name, array in everything.items()
        if array.dtype.kind in "biufc" and array.squeeze().ndim <= 2
    }
    scalars = {name.rpartition(".")[2]: float(array.real.item()) for name, array in arrays.items() if array.size == 1}
    period = next(filter(None, (labels.stated_period(*entry) for entry in scalars.items())), None)
    units = dict(units or {})
    for key, text in everything.items():
        # As MATLAB's frd has it.
        if text.size == 1 and text.dtype.kind == "U" and "unit" in key.lower() and labels.hertz_in(text.item()):
            units |= {name: text.item() for name in arrays if labels.names_frequency(name)}
    values_by_length: Counter[int] = Counter()
    for array in arrays.values():
        if array.size > 1:
            values_by_length[max(array.shape)] += array.size
    lengths = [
        rows for at, (rows, _) in enumerate(values_by_length.most_common(_MOST_TABLES)) if not at or rows >= LEAST_ROWS
    ]
    return [Columns(list(_channels(arrays, units, rows)), period, f"{rows} rows") for rows in lengths]


def _channels(arrays: dict[str, np.ndarray], units: dict[str, str], rows: int) -> Iterator[Channel]:
    for name, array in arrays.items():
        if array.size == rows == max(array.shape, default=0):
            yield from channels_of(name, array.ravel(), units.get(name, ""))
        elif array.ndim == 2 and max(array.shape) == rows:
            in_columns = array.shape[0] == rows
            for at, values in enumerate(array.T if in_columns else array, 1):
                yield from channels_of(
                    f"{name}(:,{at})" if in_columns else f"{name}({at},:)", values, units.get(name, "")
                )


def _flattened(variables: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The arrays, with structs and records opened up. A lone one lends no prefix to its fields' names."""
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


def read_mat(path: Path) -> list[Columns]:
    with path.open("rb") as file:
        signed = file.read(4) == b"\x89HDF"
    if signed or h5py.is_hdf5(path):
        return _read_hdf5(path)
    with reading(".mat"):
        check_shapes(shape for _, shape, _ in scipy.io.whosmat(path, appendmat=False))
        return _tables(_flattened(scipy.io.loadmat(path, appendmat=False)))


def _read_hdf5(path: Path) -> list[Columns]:
    """The tables in plain HDF5 or MATLAB's version 7.3. Attributes may give the period, and each dataset's unit."""
    with reading("HDF5"), h5py.File(path, "r") as file:
        items: dict[str, Any] = {"": file}
        file.visititems(items.__setitem__)  # which follows no links to elsewhere
        datasets = {name: item for name, item in items.items() if _holds_numbers(item) and not name.startswith("#")}
        # A record or an array in each cell counts for what it holds.
        check_shapes((*item.shape, max(item.dtype.itemsize // 8, 1)) for item in datasets.values())
        shared = posixpath.commonpath(
            [posixpath.dirname(name) for name, item in datasets.items() if item.size > 1] or [""]
        )
        variables, units = dict[str, Any](), dict[str, str]()
        for item in items.values():
            variables |= {
                f"attribute.{key}": value for key, value in item.attrs.items() if isinstance(value, np.number)
            }
        for path_in_file, item in datasets.items():
            name, values = path_in_file.removeprefix(shared + "/").replace("/", "."), np.asarray(item[()])
            values = values.T  # MATLAB stores its dimensions reversed
            parts = values.dtype.names or ()
            variables[name] = values[parts[0]] + 1j * values[parts[1]] if parts in _COMPLEX_FIELDS else values
            unit = next((value for key, value in item.attrs.items() if key.lower() in ("unit", "units")), "")
            units[name] = (
                unit.decode(errors="replace") if isinstance(unit, bytes) else unit if isinstance(unit, str) else ""
            )
        records = [name for name, value in variables.items() if getattr(value, "ndim", 0)]
        if len(records) == 1 and (fields := variables[records[0]].dtype.names):
            table = variables.pop(records[0])
            variables |= {field: table[field] for field in fields}
        return _tables(_flattened(variables), units)


def _holds_numbers(item: Any) -> bool:
    """Whether a dataset holds numbers in this very file. One may also point into others."""
    if not isinstance(item, h5py.Dataset) or item.shape is None or item.is_virtual or item.external:
        return False
    is_text = item.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in item.attrs
    return not is_text and item.dtype.kind in "biufcV"


def read_npy(path: Path) -> list[Columns]:
    with reading(".npy"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        check_shapes([array.shape] * len(array.dtype.names or "1"))
        return _tables(_flattened({"array": np.array(array)}))


def read_npz(path: Path, archive: zipfile.ZipFile) -> list[Columns]:
    headers = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as entry:
                old = np.lib.format.read_magic(entry) == (1, 0)
                read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                headers[name[:-4]] = read(entry)
    if not headers:
        raise InputError("is a zip archive, but not a .npz or .xlsx file. Unpack it, or export the sheet as CSV.")
    check_shapes((*shape, max(kind.itemsize // 8, 1)) for shape, _, kind in headers.values())
    with np.load(path, allow_pickle=False) as file:
        return _tables(_flattened({name: file[name] for name, (_, _, kind) in headers.items() if not kind.hasobject}))
