"""Reading the files that labs have."""

import os
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py

from coanda.contract.errors import InputError, adding, blaming
from coanda.contract.files import as_path

from .arrays import read_npy, read_npz
from .interpretation import interpret
from .matlab import read_mat
from .recording import LEAST_ROWS, MAX_BYTES, Columns, Recording, reading
from .tdms import read_tdms
from .text import read_text_table
from .uff import is_uff, read_uff
from .wav import is_wav, read_wav
from .workbook import is_workbook, read_workbook

__all__ = ["Recording", "read_recording"]


def read_recording(path: str | os.PathLike[str], encoding: str | None = None) -> Recording:
    """The time record or frequency response in a file. The format is told from the contents, not the name.

    Of several sheets or tables, it is the largest, and its notes name the others. `encoding` is for text that is
    neither Unicode nor Windows-1252, such as "shift_jis".
    """
    main, *others = read_tables(path, encoding=encoding)
    listed = "; ".join(f"{other.title} ({', '.join(each.name for each in other.channels[:6])})" for other in others)
    note = f"The file has other tables: {listed}. To fit one, name its channel, as in --output 'TABLE/CHANNEL'."
    return replace(main, notes=[*main.notes, note]) if others else main


def read_tables(path: str | os.PathLike[str], keep_time: bool = False, encoding: str | None = None) -> list[Recording]:
    file = as_path(path, "file")
    try:
        "a".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding: there is none called {encoding!r}. Give one such as shift_jis.") from None
    with blaming(file):
        try:
            if file.stat().st_size > MAX_BYTES:
                raise InputError(f"is larger than the limit of {MAX_BYTES >> 30} GiB. Save a shorter part of it.")
            main, *others = _reader(file, encoding)(file) or [Columns([])]
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror or error}). Check the path.") from None
        with adding(" ".join(main.notes)):  # since what is left out may be the cause
            tables = [interpret(main, keep_time)]
    for other in others:
        with suppress(InputError):
            tables += [table for table in [interpret(other)] if table.rows >= LEAST_ROWS]
    return tables


def _reader(file: Path, encoding: str | None) -> Callable[[Path], list[Columns]]:
    with file.open("rb") as stream:
        head = stream.read(256)
    if head.startswith(b"TDSm"):
        return read_tdms
    if head.startswith(b"\x93NUMPY"):
        return read_npy
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return _read_archive
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old .xls workbook, or one with a password. Save it as .xlsx with none, or as CSV.")
    if is_wav(head):
        return read_wav
    if is_uff(head):
        return read_uff
    # A level 4 .mat file has no signature: it starts with five small 32-bit numbers.
    level_4 = len(head) > 20 and head[:4].count(0) >= 2 and head[12:20].count(0) >= 6
    if head.startswith((b"MATLAB 5.0", b"MATLAB 7.3", b"\x89HDF")) or level_4 or h5py.is_hdf5(file):
        return read_mat
    return partial(read_text_table, encoding=encoding)


def _read_archive(file: Path) -> list[Columns]:
    with reading(".npz or .xlsx"), zipfile.ZipFile(file) as archive:
        return (read_workbook if is_workbook(archive) else read_npz)(file, archive)
