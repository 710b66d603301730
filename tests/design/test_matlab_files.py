"""MATLAB's files as dSPACE, Simulink and the toolboxes save them."""

import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from coanda.contract import InputError
from coanda.design.recordings import read_recording, recording, selection
from support import run

TIME = np.arange(40) * 0.002
U, Y = np.sin(np.arange(40.0)), np.cos(np.arange(40.0) ** 2)
OBJECT_ID = [0xDD000000, 2, 1, 1, 1, 1]


def struct_array(*elements):
    rows = np.empty((1, len(elements)), [(key, object) for key in elements[0]])
    for at, fields in enumerate(elements):
        rows[0, at] = tuple(fields.values())
    return rows


def cells(*values):
    found = np.empty(len(values), object)
    found[:] = values
    return found


def save_7_3(path, variables):
    """As MATLAB lays them out. A list is a struct array, and a tuple holds an object's class."""

    def put(group, name, value):
        if isinstance(value, dict | list):
            item, kind = group.create_group(name), "struct"
            for key in value if isinstance(value, dict) else value[0]:
                if isinstance(value, dict):
                    put(item, key, value[key])
                else:
                    made = [
                        put(refs, f"{item.name}.{key}{n}".replace("/", ""), each[key]) for n, each in enumerate(value)
                    ]
                    item.create_dataset(key, data=[[each.ref] for each in made], dtype=h5py.ref_dtype)
        elif isinstance(value, tuple):
            item, kind = group.create_dataset(name, data=np.array([OBJECT_ID], "u4")), value[0]
        elif isinstance(value, str):
            item, kind = group.create_dataset(name, data=np.array([[ord(each)] for each in value], "u2")), "char"
        else:
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        refs = file.create_group("#refs#")
        for name, value in variables.items():
            put(file, name, value)


def save_5(path, variables):
    def converted(value):
        if isinstance(value, list):
            return struct_array(*map(converted, value))
        return {key: converted(each) for key, each in value.items()} if isinstance(value, dict) else value

    scipy.io.savemat(path, converted(variables))


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(matlab_class, *parts):
    return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))


def opaque(name, kind):
    """An object in a file of version 5."""
    numbers = matrix(
        13, element(5, struct.pack("<ii", 6, 1)), element(1, b""), element(6, struct.pack("<6I", *OBJECT_ID))
    )
    return matrix(17, *(element(1, text.encode()) for text in (name, "MCOS", kind)), numbers)


def append(path, *elements):
    Path(path).write_bytes(Path(path).read_bytes() + b"".join(elements))


def signals_of(path):
    found = read_recording(path)
    source, sink = selection.input_and_output(found, None, None)
    assert found.sample_period_s == 0.002
    assert np.array_equal([source.values, sink.values], [U, Y])
    return source, sink


SAVED = {
    "dSPACE": {
        "run": {
            "Description": {"Comment": "a test"},
            "X": {"Name": "Host", "Data": TIME},
            "Y": [{"Name": "drive", "Unit": "V", "Data": U}, {"Name": "position", "Unit": "mm", "Data": Y}],
        }
    },
    "dSPACE, two rasters": {
        "run": {
            "X": [{"Name": "fast", "Data": TIME}, {"Name": "slow", "Data": TIME[::4]}],
            "Y": [
                {"Name": "Out1", "Path": "drive", "Unit": "V", "Data": U},
                {"Name": "Out1", "Path": "position", "Unit": "mm", "Data": Y},
                {"Name": "heat", "Path": "heater", "Unit": "K", "Data": Y[::4]},
            ],
        }
    },
    "a scope": {"S": {"time": TIME, "signals": [{"values": U, "label": "drive"}, {"values": Y, "label": "position"}]}},
}


@pytest.mark.parametrize("save", [save_5, save_7_3])
@pytest.mark.parametrize("layout", SAVED)
def test_a_struct_array_gives_named_channels(layout, save):
    save("a.mat", SAVED[layout])
    source, sink = signals_of("a.mat")
    assert (source.name, sink.name, sink.unit) == ("drive", "position", "mm" if "dSPACE" in layout else "")


@pytest.mark.parametrize("save", [save_5, save_7_3])
@pytest.mark.parametrize(
    "variables",
    [
        {name: {"time": TIME, "signals": {"values": values}} for name, values in (("y", Y), ("u", U))},
        {"S": {"time": TIME, "signals": [{"values": U, "dimensions": 1.0}, {"values": Y, "dimensions": 1.0}]}},
        {"log": [{"t": t, "u": u, "y": y} for t, u, y in zip(TIME, U, Y, strict=True)]},
        {"log": np.array([TIME, U, Y])},
        {"log": np.array([np.arange(1, 41), U, Y]).T, "Ts": 0.002},
    ],
    ids=["to workspace", "no labels", "an element a sample", "rows", "a count first"],
)
def test_signals_with_no_names_of_their_own(variables, save):
    save("a.mat", variables)
    assert {each.unit for each in signals_of("a.mat")} == {""}


def test_cells_and_a_sparse_matrix():
    scipy.io.savemat("a.mat", {"t": TIME, "runs": cells(U, "text", Y), "K": scipy.sparse.eye(3).tocsc()})
    assert [each.name for each in signals_of("a.mat")] == ["runs{1}", "runs{3}"]
    assert "full(K)" in read_recording("a.mat").notes[0]


def test_each_object_beside_the_vectors_is_named_with_its_export():
    plain = {"u": U, "y": Y, "Ts": 0.002}
    save_5("a.mat", plain)
    append("a.mat", opaque("guess", "tf"), opaque("log", "timetable"))
    save_7_3("b.mat", plain | {"guess": ("tf",), "log": ("timetable",)})
    for path in ("a.mat", "b.mat"):
        signals_of(path)
        first, second = read_recording(path).notes
        assert ("freqresp(guess)" in first, "writetimetable(log" in second) == (True, True)


def test_objects_in_a_struct_are_not_read_as_numbers():
    save_5("a.mat", {})
    header = element(5, struct.pack("<ii", 1, 1)), element(1, b"bench"), struct.pack("<HHi", 5, 4, 8)
    append("a.mat", matrix(2, *header, element(1, b"sweep\0\0\0"), opaque("", "frd")))
    save_7_3("b.mat", {"bench": {"sweep": ("frd",)}})
    for path in ("a.mat", "b.mat"):
        with pytest.raises(InputError, match=r"(?s)in objects.*frdata\(chgFreqUnit\(bench.sweep"):
            read_recording(path)


@pytest.mark.parametrize("vectors", [{"t": TIME}, {"t": TIME, "u": U}])
def test_a_refusal_names_the_object_that_holds_the_missing_signal(vectors):
    save_7_3("a.mat", vectors | {"out": ("timeseries",)})
    assert "out.Time" in run("fit", "a.mat").stderr


@pytest.mark.parametrize("save", [save_5, save_7_3])
def test_the_limit_of_size_holds_inside_a_struct_array(save, monkeypatch):
    save("a.mat", SAVED["dSPACE"])
    monkeypatch.setattr(recording, "MAX_VALUES", 100)
    with pytest.raises(InputError, match="past the limit"):
        read_recording("a.mat")


def test_cells_that_hold_themselves_are_refused():
    with h5py.File("a.mat", "w") as file:
        loop = file.create_dataset("c", (1, 1), h5py.ref_dtype)
        loop[0, 0], loop.attrs["MATLAB_class"] = loop.ref, np.bytes_("cell")
    with pytest.raises(InputError, match="nested more than"):
        read_recording("a.mat")
