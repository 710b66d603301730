"""Reading the files that labs have."""

import os
from collections.abc import Callable
from pathlib import Path

from coanda.contract.errors import InputError, blaming

from .arrays import read_mat, read_npy, read_npz, read_tdms
from .recording import MAX_BYTES, Columns, Recording, interpret
from .text import read_text_table

__all__ = ["Recording", "read_recording"]


def read_recording(path: str | os.PathLike[str]) -> Recording:
    """Read a time record or a frequency response. The format is told from the contents, not the name."""
    file = Path(path)
    with blaming(file):
        try:
            if file.stat().st_size > MAX_BYTES:
                raise InputError(f"is larger than the limit of {MAX_BYTES >> 30} GiB. Save a shorter part of it.")
            with file.open("rb") as stream:
                head = stream.read(128)
            return interpret(_reader(head)(file))
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror or error}). Check the path.") from None


def _reader(head: bytes) -> Callable[[Path], Columns]:
    if head.startswith(b"TDSm"):
        return read_tdms
    if head.startswith(b"\x93NUMPY"):
        return read_npy
    if head.startswith(b"PK"):
        return read_npz
    # A level 4 .mat file has no signature: it starts with five small 32-bit numbers.
    level_4 = len(head) > 20 and head[:4].count(0) >= 2 and head[12:20].count(0) >= 6
    if head.startswith((b"MATLAB 5.0", b"MATLAB 7.3", b"\x89HDF")) or level_4:
        return read_mat
    return read_text_table
