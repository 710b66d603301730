"""Writing a capture as it arrives, so that whatever ends it leaves a valid file."""

import struct
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from io import RawIOBase
from pathlib import Path
from typing import IO, Any

import numpy as np

from coanda.contract.errors import CoandaError, InputError
from coanda.contract.files import replacing

from .streaming import Capture

COLUMNS = ("time_s", "measured", "control_v")
MAX_MAT_SAMPLES = 2**31 - 1
_BLOCK_ROWS = 1 << 14
_ROW_BYTES = 8 * len(COLUMNS)

Column = Callable[[int], Iterator[bytes]]


@dataclass(frozen=True)
class Recorded:
    samples: int
    lost: int
    interrupted: bool


def check_capture_path(path: Path, samples: int) -> None:
    if path.suffix.lower() not in (".csv", ".npz", ".mat"):
        raise InputError(f"{path}: a capture is saved as .csv, .npz or .mat. Use one of those endings.")
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Give a file's name.")
    if path.suffix.lower() == ".mat" and samples > MAX_MAT_SAMPLES:
        raise InputError(f"{path}: a .mat file holds at most {MAX_MAT_SAMPLES} samples. Use .npz.")


def write_capture(path: Path, chunks: Iterable[Capture]) -> Recorded:
    """Ctrl-C ends it early. After a full disk or a lost board, the samples so far are saved and the error raised."""
    suffix = path.suffix.lower()
    with replacing(path) as scratch:
        if suffix == ".csv":
            with scratch.open("wb", buffering=0) as file:
                _write_all(file, ",".join(COLUMNS).encode() + b"\n")
                samples, lost, ending = _pour(chunks, file, _as_text)
        else:
            with tempfile.TemporaryFile(dir=scratch.parent, buffering=0) as spool:
                samples, lost, ending = _pour(chunks, spool, lambda chunk: _rows(chunk).tobytes())
                samples, ending = _convert(spool, samples, scratch, ending)
        if ending and not samples:
            raise ending  # and leave any earlier file as it was
    saved = f"The first {samples} samples are saved in {path}."
    if isinstance(ending, OSError):
        raise InputError(f"{path}: cannot grow ({ending.strerror}). {saved} Free some space.")
    if isinstance(ending, CoandaError):
        raise type(ending)(f"{ending} {saved}")
    return Recorded(samples, lost, ending is not None)


def _rows(chunk: Capture) -> np.ndarray:
    return np.column_stack([getattr(chunk, name) for name in COLUMNS]).astype("<f8")


def _as_text(chunk: Capture) -> bytes:
    return ("%.12g,%.8g,%.8g\n" * len(chunk.time_s) % tuple(_rows(chunk).ravel().tolist())).encode()


def _write_all(file: RawIOBase, data: bytes) -> None:
    while data:
        data = data[file.write(data) :]


def _pour(
    chunks: Iterable[Capture], file: Any, encode: Callable[[Capture], bytes]
) -> tuple[int, int, BaseException | None]:
    """Only whole chunks stay in the file."""
    samples, lost, size = 0, 0, file.tell()
    try:
        for chunk in chunks:
            _write_all(file, encode(chunk))
            samples, lost, size = samples + len(chunk.time_s), lost + chunk.lost, file.tell()
    except (KeyboardInterrupt, OSError, CoandaError) as ending:
        file.truncate(size)
        return samples, lost, ending
    return samples, lost, None


def _convert(spool: Any, samples: int, path: Path, ending: BaseException | None) -> tuple[int, BaseException | None]:
    """These formats keep each column in one piece, so rows wait in a spool until their number is known."""

    def column(index: int) -> Iterator[bytes]:
        spool.seek(0)
        while block := spool.read(_BLOCK_ROWS * _ROW_BYTES):
            yield np.frombuffer(block, "<f8")[index :: len(COLUMNS)].tobytes()

    while True:
        try:
            with path.open("wb") as file:
                _BY_COLUMN[path.suffix.lower()](file, COLUMNS, samples, column)
            return samples, ending
        except OSError as error:
            if not samples:
                raise
            # The disk cannot hold both copies. Giving up the end makes room for the start.
            samples, ending = samples * 3 // 4, error
            with suppress(OSError):
                path.unlink()
            spool.truncate(samples * _ROW_BYTES)


def write_table(path: Path, columns: dict[str, np.ndarray]) -> Path:
    """Named columns that are already in memory, in the same three formats."""
    if not (write := _BY_COLUMN.get(path.suffix.lower())):
        return write_csv(path, columns)
    rows = np.column_stack(list(columns.values())).astype("<f8")
    with replacing(path) as scratch, scratch.open("wb") as file:
        write(file, list(columns), len(rows), lambda index: iter([rows[:, index].tobytes()]))
    return path


def write_csv(path: Path, columns: dict[str, np.ndarray]) -> Path:
    rows = np.column_stack(list(columns.values()))
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savetxt(file, rows, fmt="%.12g", delimiter=",", header=",".join(columns), comments="")
    return path


def _write_npz(file: IO[bytes], names: Sequence[str], samples: int, column: Column) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for index, name in enumerate(names):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array_header_1_0(
                    entry, {"descr": "<f8", "fortran_order": False, "shape": (samples,)}
                )
                entry.writelines(column(index))


def _write_mat(file: IO[bytes], names: Sequence[str], samples: int, column: Column) -> None:
    """Level 4, which MATLAB, Octave and SciPy all read, and which has no 2 GB limit."""
    for index, name in enumerate(names):
        file.write(struct.pack("<5i", 0, samples, 1, 0, len(name) + 1) + name.encode() + b"\0")
        file.writelines(column(index))


_BY_COLUMN = {".npz": _write_npz, ".mat": _write_mat}
