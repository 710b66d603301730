"""Plain HDF5, and MATLAB's version 7.3. Attributes may give the period, and each dataset's unit."""

import math
import posixpath
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from coanda.contract.errors import InputError

from .arrays import tables_of
from .recording import Columns, check_shapes, check_size, reading
from .variables import MOST_ELEMENTS, Cells, Unreadable, Variables

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"))
_PLAIN_CLASSES = ("", "struct", "cell", "char", "logical", "double", "single", "canonical empty")
_MOST_REFERENCES = 100_000
_DEEPEST = 30  # references may lead in a circle


def read_hdf5(path: Path) -> list[Columns]:
    with reading("HDF5"), h5py.File(path, "r") as file:
        items: dict[str, Any] = {"": file}
        file.visititems(items.__setitem__)  # which follows no links to elsewhere
        # A record or an array in each cell counts for what it holds.
        check_shapes(_shape(item) for name, item in items.items() if _holds_numbers(item) and name[0] != "#")
        leaves = _leaves(items)
        folders = [posixpath.dirname(name) for name, item in leaves.items() if _is_long(item)]
        shared, reader, found = posixpath.commonpath(folders or [""]), _Reader(file), Variables()
        for item in items.values():
            found.arrays |= {
                f"attribute.{key}": value for key, value in item.attrs.items() if isinstance(value, np.number)
            }
        values = {name: reader.value(item) for name, item in leaves.items()}
        records = [name for name, value in values.items() if _is_numeric(value) and value.ndim]
        for path_in_file, value in values.items():
            name = path_in_file.removeprefix(shared + "/").replace("/", ".")
            if records == [path_in_file] and value.dtype.names:
                found.arrays |= {field: value[field] for field in value.dtype.names}
            else:
                found.add(value, name, path_in_file.replace("/", "."))
                found.units[name] = _attribute(leaves[path_in_file], "unit", "units")
        return tables_of(found)


def _leaves(items: dict[str, Any]) -> dict[str, Any]:
    """The datasets, and the groups that are read as one: MATLAB's struct arrays and objects."""
    leaves: dict[str, Any] = {}
    for name, item in items.items():
        inside_a_leaf = any(parent.as_posix() in leaves for parent in Path(name).parents)
        whole = isinstance(item, h5py.Dataset) or _is_struct_array(item) or _unreadable(item)
        if whole and name and not name.startswith("#") and not inside_a_leaf:
            leaves[name] = item
    return leaves


class _Reader:
    """Reads an item with all that it refers to, and counts that against the limits of size."""

    def __init__(self, file: h5py.File) -> None:
        self._file, self._values, self._references = file, 0, 0

    def value(self, item: Any, depth: int = 0) -> Any:
        if unreadable := _unreadable(item):
            return unreadable
        if depth > _DEEPEST:
            raise InputError(f"has structs or cells nested more than {_DEEPEST} deep. Save the arrays on their own.")
        if isinstance(item, h5py.Group):
            fields = {name: self.value(each, depth + 1) for name, each in _members(item).items()}
            if not _is_struct_array(item):
                return fields
            return [dict(zip(fields, cells, strict=True)) for cells in zip(*fields.values(), strict=True)]
        if _holds_references(item):
            if _matlab_class(item) == "cell" and item.size > MOST_ELEMENTS:
                return Unreadable("cell")
            self._references += item.size
            if self._references > _MOST_REFERENCES:
                raise InputError(
                    f"has more than the limit of {_MOST_REFERENCES:,} cells and struct fields. Save them as vectors."
                )
            return Cells(self.value(self._file[each], depth + 1) for each in np.ravel(item[()]) if each)
        return self._array(item) if _is_stored_here(item) and item.dtype.kind in "biufcV" else np.zeros(0)

    def _array(self, item: Any) -> np.ndarray:
        self._values += math.prod(_shape(item))
        rows = max(*_shape(item), 1)
        check_size(rows, self._values / rows)
        values = np.asarray(item[()]).T  # MATLAB stores its dimensions reversed
        if _matlab_class(item) == "char":
            return np.array(values.astype("<u2").tobytes().decode("utf-16-le", "replace"))
        parts = values.dtype.names or ()
        return np.asarray(values[parts[0]] + 1j * values[parts[1]]) if parts in _COMPLEX_FIELDS else values


def _attribute(item: Any, *keys: str) -> str:
    text = next((item.attrs[key] for key in item.attrs if key.lower() in keys), "")
    return text.decode(errors="replace") if isinstance(text, bytes) else text if isinstance(text, str) else ""


def _matlab_class(item: Any) -> str:
    return _attribute(item, "matlab_class")


def _unreadable(item: Any) -> Unreadable | None:
    """Why only MATLAB can read this item, if so. An object of the old kind is a group, and is read like a struct."""
    kind = _matlab_class(item)
    if "MATLAB_sparse" in item.attrs:
        return Unreadable("sparse")
    is_plain = kind in _PLAIN_CLASSES or kind.removeprefix("u").removeprefix("int").isdigit()
    return None if is_plain or (isinstance(item, h5py.Group) and kind != "function_handle") else Unreadable(kind)


def _members(group: Any) -> dict[str, Any]:
    return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}


def _is_struct_array(item: Any) -> bool:
    """Whether the group is a struct array, in which each field is a list of references with no class."""
    fields = _members(item).values() if isinstance(item, h5py.Group) and _matlab_class(item) else []
    return bool(fields) and all(_holds_references(each) and not _matlab_class(each) for each in fields)


def _is_stored_here(item: Any) -> bool:
    """Whether it is a dataset with values in this very file. One may also point into others."""
    return (
        isinstance(item, h5py.Dataset)
        and not (item.shape is None or item.is_virtual or item.external)
        and "MATLAB_empty" not in item.attrs
    )


def _holds_references(item: Any) -> bool:
    return _is_stored_here(item) and h5py.check_ref_dtype(item.dtype) is h5py.Reference


def _holds_numbers(item: Any) -> bool:
    return _is_stored_here(item) and item.dtype.kind in "biufcV" and _matlab_class(item) != "char"


def _is_long(item: Any) -> bool:
    return not _unreadable(item) and (_is_struct_array(item) or (_holds_numbers(item) and item.size > 1))


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind != "U" and value.size > 0


def _shape(item: Any) -> tuple[int, ...]:
    return (*item.shape, max(item.dtype.itemsize // 8, 1))
