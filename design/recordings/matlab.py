"""MATLAB's files. Those of version 7.3 are HDF5."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse
from scipy.io import matlab

from .arrays import tables_of
from .hdf5 import read_hdf5
from .recording import Columns, check_shapes, reading
from .variables import MOST_ELEMENTS, Cells, Unreadable, Variables


def read_mat(path: Path) -> list[Columns]:
    with path.open("rb") as file:
        if file.read(4) == b"\x89HDF" or h5py.is_hdf5(path):
            return read_hdf5(path)
    with reading(".mat"):
        variables = {name: _plain(value) for name, value in _variables(path) if not name.startswith("__")}
        return tables_of(Variables().add_fields(variables))


def _variables(path: Path) -> Iterator[tuple[str, Any]]:
    """SciPy can neither list an object, nor tell two apart by name. So a file that has one is taken apart first."""
    with path.open("rb") as file:
        parts = [file] if _shapes(file) is not None else [part for _, part in matlab.varmats_from_mat(file)]
        check_shapes(shape for part in parts for shape in _shapes(part) or [])
        for part in parts:
            with warnings.catch_warnings(action="error"):  # it warns of a variable that it cannot read
                warnings.simplefilter("ignore", matlab.MatReadWarning)  # and of a name that comes twice
                loaded = matlab.loadmat(part, spmatrix=False)
            for name, value in loaded.items():
                yield _texts(value)[0] if name == "None" and isinstance(value, matlab.MatlabOpaque) else name, value


def _shapes(file: Any) -> list[tuple[int, ...]] | None:
    try:
        return [shape for _, shape, _ in matlab.whosmat(file)]
    except TypeError:
        return None


def _texts(opaque: np.ndarray) -> list[str]:
    """An object's name, its type system and its class."""
    fields = opaque.ravel()[0].tolist()
    return [
        each.decode("latin-1") if isinstance(each, bytes) else each for each in fields if isinstance(each, bytes | str)
    ]


def _plain(value: Any) -> Any:
    """The value, with structs as dicts and struct arrays as lists."""
    if isinstance(value, matlab.MatlabOpaque):
        return Unreadable(_texts(value)[-1])
    if isinstance(value, matlab.MatlabFunction) or scipy.sparse.issparse(value):
        return Unreadable("sparse" if scipy.sparse.issparse(value) else "function_handle")
    if not isinstance(value, np.ndarray):
        return np.zeros(0)  # a field that was never set
    if value.dtype.names:
        elements = [{name: _plain(each[name]) for name in value.dtype.names} for each in value.ravel("F")]
        return elements[0] if len(elements) == 1 else elements
    if value.dtype.kind == "O":
        return Unreadable("cell") if value.size > MOST_ELEMENTS else Cells(map(_plain, value.ravel("F")))
    return value
