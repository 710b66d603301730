"""Named arrays as tables, and NumPy's own files of them."""

import zipfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from coanda.contract.errors import InputError

from . import labels
from .recording import LEAST_ROWS, Channel, Columns, channels_of, check_shapes, reading
from .variables import Variables

_MOST_TABLES = 20
_MOST_NOTES = 10


def tables_of(variables: Variables) -> list[Columns]:
    """One for each length of the vectors, and of the rows or columns of matrices. The one with most values is first."""
    everything = {name: np.asarray(value) for name, value in variables.arrays.items()}
    check_shapes(array.shape for array in everything.values())
    arrays = {
        name: array.squeeze() if array.ndim > 2 else array
        for name, array in everything.items()
        if array.dtype.kind in "biufc" and array.squeeze().ndim <= 2
    }
    scalars = {name.rpartition(".")[2]: float(array.real.item()) for name, array in arrays.items() if array.size == 1}
    period = next(filter(None, (labels.stated_period(*entry) for entry in scalars.items())), None)
    units = dict(variables.units)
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
    notes, more = variables.notes[:_MOST_NOTES], len(variables.notes) - _MOST_NOTES
    notes += [f"{more} more objects are left out."] if more > 0 else []
    if notes and max(lengths, default=0) < LEAST_ROWS:
        raise InputError("\n".join(["holds its data in objects, which only MATLAB can read.", *notes]))
    return [Columns(list(_channels(arrays, units, rows)), period, f"{rows} rows", notes) for rows in lengths]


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


def read_npy(path: Path) -> list[Columns]:
    with reading(".npy"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        check_shapes([array.shape] * len(array.dtype.names or "1"))
        return tables_of(Variables().add_fields({"array": np.array(array)}))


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
        arrays = {name: file[name] for name, (_, _, kind) in headers.items() if not kind.hasobject}
        return tables_of(Variables().add_fields(arrays))
