"""Where a capture's samples wait while it runs. A spool is a valid file at every moment, so even kill -9 leaves one."""

import io
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from coanda.contract.files import move_into, partial_name, writing
from coanda.contract.origin import Origin, origin_path, write_origin

from .capture import Capture

COLUMNS = ("time_s", "measured", "control_v")
_BLOCK_ROWS = 1 << 14


class Spool:
    suffix: ClassVar[str]

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self.path, self.columns, self.samples, self.lost = path, columns, 0, 0
        self._file = path.open("xb+", buffering=0)

    @classmethod
    def beside(cls, path: Path, columns: Sequence[str] = COLUMNS) -> Self:
        with writing(path):
            return cls(partial_name(path.with_suffix(cls.suffix)), columns)

    def pour(self, chunks: Iterable[Capture], origin: Origin) -> BaseException | None:
        """Returns what ended it early, if anything did. Only whole chunks stay in the file."""
        size = 0
        try:
            write_origin(self.path, origin, growing=True)
            self._write(self._header(0))
            for chunk in chunks:
                self._write(self._encode(np.column_stack([getattr(chunk, name) for name in self.columns])))
                self._count(self.samples + len(chunk.time_s))
                self.lost, size = self.lost + chunk.lost, self._file.tell()
        except BaseException as ending:
            self._file.truncate(size)
            return ending
        return None

    def move_to(self, path: Path) -> None:
        with writing(path):
            os.fsync(self._file.fileno())
            self.close()
            move_into(path, self.path, keep=True)
        self.discard()

    def discard(self) -> None:
        self.close()
        self.path.unlink(missing_ok=True)
        origin_path(self.path).unlink(missing_ok=True)

    def close(self) -> None:
        self._file.close()

    def _write(self, data: bytes) -> None:
        while data:
            data = data[self._file.write(data) :]

    def _count(self, samples: int) -> None:
        self._file.seek(0)
        self._write(self._header(samples))
        self._file.seek(0, os.SEEK_END)
        self.samples = samples

    def _header(self, samples: int) -> bytes:
        """The header, which has the same length for any number of samples."""
        raise NotImplementedError

    def _encode(self, rows: np.ndarray) -> bytes:
        raise NotImplementedError


class TextSpool(Spool):
    suffix = ".csv"

    def _header(self, samples: int) -> bytes:
        return ",".join(self.columns).encode() + b"\n"

    def _encode(self, rows: np.ndarray) -> bytes:
        return (f"%.12g{',%.8g' * (len(self.columns) - 1)}\n" * len(rows) % tuple(rows.ravel().tolist())).encode()


class ArraySpool(Spool):
    """NumPy's .npy, with a named field for each column."""

    suffix = ".npy"

    def column(self, index: int) -> Iterator[bytes]:
        self._file.seek(len(self._header(0)))
        while block := self._file.read(_BLOCK_ROWS * self._row.itemsize):
            yield np.frombuffer(block, self._row)[self.columns[index]].tobytes()

    @property
    def _row(self) -> np.dtype:
        return np.dtype([(name, "<f8") for name in self.columns])

    def _header(self, samples: int) -> bytes:
        header = io.BytesIO()  # NumPy pads it, so that the length can grow in place
        layout = {"descr": self._row.descr, "fortran_order": False, "shape": (samples,)}
        np.lib.format.write_array_header_1_0(header, layout)
        return header.getvalue()

    def _encode(self, rows: np.ndarray) -> bytes:
        return rows.astype("<f8").tobytes()
