"""Writing a capture as it arrives, so that whatever ends it leaves a valid file."""

import struct
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from coanda.contract.errors import CoandaError, InputError, add_sentence, adding
from coanda.contract.files import replacing, writing
from coanda.contract.origin import Origin, write_origin
from coanda.contract.progress import never
from coanda.contract.results import Result

from .capture import Capture, NamedColumns
from .spool import COLUMNS, ArraySpool, TextSpool

MAX_MAT_SAMPLES = 100_000_000  # MATLAB's limit for one variable of a level 4 file

ColumnReader = Callable[[int], Iterator[bytes]]


@dataclass(frozen=True)
class Recorded(Result):
    described_by = "board:recorded_page"

    samples: int
    lost: int
    interrupted: bool
    file: Path

    @property
    def warnings(self) -> list[str]:
        why = (
            "Lost samples are NaN. The link carries about 65,000 samples a second, or 58,000 with the second channel, "
            "if the host keeps up. Above that, use --rate."
        )
        return [why] if self.lost else []


def check_capture_path(path: Path, samples: int, what: str = "a capture") -> None:
    if path.suffix.lower() not in (".csv", ".npz", ".mat"):
        raise InputError(f"{path}: {what} is saved as .csv, .npz or .mat. Use one of those endings.")
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Give a file's name.")
    if path.suffix.lower() == ".mat" and samples > MAX_MAT_SAMPLES:
        raise InputError(
            f"{path}: a .mat file holds at most {MAX_MAT_SAMPLES:,} samples, and this would have {samples:,}. "
            "Use .npz or .csv, or fewer samples."
        )
    with writing(path):
        tempfile.TemporaryFile(dir=path.parent).close()


def write_capture(
    path: Path,
    chunks: Iterable[Capture],
    origin: Origin,
    interrupted: Callable[[], bool] = never,
    columns: Sequence[str] = COLUMNS,
) -> Recorded:
    """What was saved. Whatever ends it, the samples are saved first, and any error but Ctrl-C is raised after."""
    as_text = path.suffix.lower() == ".csv"
    spool = (TextSpool if as_text else ArraySpool).beside(path, columns)
    with closing(spool):
        ending = spool.pour(chunks, origin)
        if not spool.samples:  # so any earlier file is left as it was
            spool.discard()
            raise _no_room(path, ending) if isinstance(ending, OSError) else ending or KeyboardInterrupt
        with adding(f"The samples are in {spool.path}."):
            if isinstance(spool, ArraySpool):
                with replacing(path, keep=True) as scratch, scratch.open("wb") as file:
                    _BY_COLUMN[path.suffix.lower()](file, spool.columns, spool.samples, spool.column)
                spool.discard()
            else:
                spool.move_to(path)
    saved = f"The first {spool.samples} samples are saved in {path}."
    try:
        write_origin(path, origin)
    except InputError as error:
        ending = ending if isinstance(ending, Exception) else error
    if isinstance(ending, OSError):
        raise _no_room(path, ending, f"{saved} ")
    if isinstance(ending, CoandaError):
        add_sentence(ending, saved)
    if ending and not isinstance(ending, KeyboardInterrupt):
        raise ending
    return Recorded(spool.samples, spool.lost, ending is not None or interrupted(), path)


def _no_room(path: Path, error: OSError, saved: str = "") -> InputError:
    return InputError(f"{path}: cannot grow ({error.strerror}). {saved}Free some space.")


def write_table(path: Path, columns: NamedColumns, origin: Origin, as_text: bool = False, keep: bool = True) -> Path:
    """The path, once the columns are written there in the format of its ending, or else `as_text`."""
    rows = np.column_stack(list(columns.values())).astype("<f8")
    with replacing(path, keep) as scratch, scratch.open("wb") as file:
        if not as_text and (write := _BY_COLUMN.get(path.suffix.lower())):
            write(file, list(columns), len(rows), lambda index: iter([rows[:, index].tobytes()]))
        else:
            np.savetxt(file, rows, fmt="%.12g", delimiter=",", header=",".join(columns), comments="")
    write_origin(path, origin)
    return path


def _write_npz(file: IO[bytes], names: Sequence[str], samples: int, column: ColumnReader) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for index, name in enumerate(names):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array_header_1_0(
                    entry, {"descr": "<f8", "fortran_order": False, "shape": (samples,)}
                )
                entry.writelines(column(index))


def _write_mat(file: IO[bytes], names: Sequence[str], samples: int, column: ColumnReader) -> None:
    """Level 4, which MATLAB, Octave and SciPy all read."""
    for index, name in enumerate(names):
        file.write(struct.pack("<5i", 0, samples, 1, 0, len(name) + 1) + name.encode() + b"\0")
        file.writelines(column(index))


_BY_COLUMN = {".npz": _write_npz, ".mat": _write_mat}
