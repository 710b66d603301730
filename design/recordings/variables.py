"""Named variables, as MATLAB, NumPy and HDF5 nest them, opened up into plain arrays."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

MOST_ELEMENTS = 1000  # of a cell array, or of a struct array whose fields are not single numbers
_DATA_FIELDS = ("data", "values", "value")
_NAME_FIELDS = ("name", "label", "path", "title", "blockname")
_EXPORTS = {
    "tf|ss|zpk|idtf|idss|idpoly|idproc": "[G, w] = freqresp({0}); G = squeeze(G); save('plain.mat', 'w', 'G')",
    "frd|idfrd": "[G, f] = frdata(chgFreqUnit({0}, 'Hz'), 'v'); save('plain.mat', 'f', 'G')",
    "iddata": "u = {0}.u; y = {0}.y; Ts = {0}.Ts; save('plain.mat', 'u', 'y', 'Ts')",
    "timeseries": "t = {0}.Time; y = squeeze({0}.Data); save('plain.mat', 't', 'y')",
    "table": "writetable({0}, 'plain.csv')",
    "timetable": "writetimetable({0}, 'plain.csv')",
    "Simulink.SimulationData.Dataset": "writetimetable(extractTimetable({0}), 'plain.csv')",
    "duration": "t = seconds({0}); save('plain.mat', 't')",
    "datetime": "t = seconds({0} - {0}(1)); save('plain.mat', 't')",
    "sparse": "x = full({0}); save('plain.mat', 'x')",
    "string|categorical": "x = cellstr({0}); save('plain.mat', 'x')",
    "function_handle": "x = func2str({0}); save('plain.mat', 'x')",
    "cell": "x = cell2mat({0}); save('plain.mat', 'x')",
}
_ANY_EXPORT = "s = struct({0}); save('plain.mat', '-struct', 's')"


class Unreadable(NamedTuple):
    """A variable that only MATLAB can open."""

    matlab_class: str

    def note(self, path: str) -> str:
        line = next((line for kinds, line in _EXPORTS.items() if self.matlab_class in kinds.split("|")), _ANY_EXPORT)
        return (
            f"{path!r} is a MATLAB object of class {self.matlab_class}, and is left out. To export it, run this in "
            f"MATLAB: {line.format(path)}"
        )


class Cells(list[Any]):
    """A cell array. A plain list is a struct array, and a dict is a struct."""


@dataclass
class Variables:
    arrays: dict[str, Any] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # on what is left out

    def add_fields(self, fields: dict[str, Any], prefix: str = "", path: str = "") -> "Variables":
        """A lone struct lends no prefix to its fields' names. `path` is the whole prefix, as MATLAB would need it."""
        fields = {name: value for name, value in fields.items() if not name.startswith(("__", "#"))}
        for name, value in fields.items():
            if len(fields) == 1 and (inner := _fields_of(value)) is not None:
                self.add_fields(inner, prefix, f"{path}{name}.")
            else:
                self.add(value, prefix + name, path + name)
        if (data := _data_field(fields)) and (unit := _text(fields, "unit") or _text(fields, "units")):
            self.units[prefix + data] = unit
        return self

    def add(self, value: Any, name: str, path: str) -> None:
        if isinstance(value, Unreadable):
            self.notes.append(value.note(path))
        elif (fields := _fields_of(value)) is not None:
            self.add_fields(fields, f"{name}.", f"{path}.")
        elif isinstance(value, Cells):
            for at, cell in enumerate(value, 1):
                self.add(cell, f"{name}{{{at}}}", f"{path}{{{at}}}")
        elif isinstance(value, list):
            self._add_elements(value, name, path)
        else:
            self.arrays[name] = value

    def _add_elements(self, elements: list[dict[str, Any]], name: str, path: str) -> None:
        """An element that holds one named signal, as dSPACE and Simulink write them, becomes a channel of that name."""
        logged = {key: [each[key] for each in elements] for key in elements[0]} if elements else {}
        if all(np.size(cell) <= 1 for cells in logged.values() for cell in cells if _is_numeric(cell)):
            for key, cells in logged.items():
                if all(_is_numeric(cell) and cell.size for cell in cells):  # an element for each sample
                    self.arrays[f"{name}.{key}"] = np.array([cell.item() for cell in cells])
            if len(elements) > MOST_ELEMENTS:
                return
        titles = _titles(elements)
        for at, (fields, title) in enumerate(zip(elements, titles, strict=True), 1):
            prefix, data = f"{name}({at}).", _data_field(fields)
            self.add_fields(fields, prefix, f"{path}({at}).")
            is_axis = name.rpartition(".")[2] == "X"  # dSPACE's time, which is known by that name
            if title and not is_axis and title not in self.arrays and f"{prefix}{data}" in self.arrays:
                self.arrays[title] = self.arrays.pop(f"{prefix}{data}")
                self.units[title] = self.units.pop(f"{prefix}{data}", "")


def _fields_of(value: Any) -> dict[str, Any] | None:
    """Those of a struct, or of NumPy's records."""
    if names := getattr(getattr(value, "dtype", None), "names", None):
        return {name: value[name] for name in names}
    return value if isinstance(value, dict) else None


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc"


def _data_field(fields: dict[str, Any]) -> str | None:
    return next((key for key, value in fields.items() if key.lower() in _DATA_FIELDS and _is_numeric(value)), None)


def _text(fields: dict[str, Any], wanted: str) -> str:
    found = (
        np.asarray(value) for key, value in fields.items() if key.lower() == wanted and not isinstance(value, list)
    )
    return next((str(text.item()).strip() for text in found if text.dtype.kind == "U" and text.size == 1), "")


def _titles(elements: list[dict[str, Any]]) -> list[str]:
    """For each element, the first of its names that no other element shares, or ''."""
    options = [[_text(fields, key) for fields in elements] for key in _NAME_FIELDS]
    unique = [[title if counts[title] == 1 else "" for title in each] for each in options for counts in [Counter(each)]]
    return [next(filter(None, titles), "") for titles in zip(*unique, strict=True)]
