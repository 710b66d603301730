"""WAV files, as a sound card records them."""

import io
import struct
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from coanda.contract.errors import InputError

from .recording import Channel, Columns, check_size, reading

_UNKNOWN_LENGTH = (0, 0xFFFFFFFF)  # as a recorder leaves it, if it streams
_NO_VOLTS = (
    "A WAV file holds shares of full scale, not volts, so a gain is right only if both channels have the same scale. "
    "Most sound cards also block DC."
)


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE"


def read_wav(path: Path) -> list[Columns]:
    with path.open("rb") as file:
        head, size = file.read(1 << 16), path.stat().st_size
    order = ">" if head.startswith(b"RIFX") else "<"
    with reading("WAV"):
        # The size is checked from the header, since SciPy reads all the samples at once.
        stated, (_, count, _, _, frame_bytes) = (
            struct.unpack_from(order + "I", head, 4)[0],
            struct.unpack_from(order + "HHIIH", head, head.index(b"fmt ") + 8),
        )
        check_size(size / frame_bytes, count)
        try:
            rate_hz, samples = wavfile.read(_whole_frames(path, order, frame_bytes))
        except ValueError as error:
            if "Unknown wave file format" in str(error):
                raise InputError("is a compressed WAV file. Save it as PCM or as floating point.") from None
            raise
        if samples.dtype.kind != "f":
            half = 2.0 ** (8 * samples.itemsize - 1)
            samples = samples / half - (samples.dtype.kind == "u")
        names = ["left", "right"] if count == 2 else [f"channel {n + 1}" for n in range(count)]
        columns = samples.reshape(-1, count).T
        channels = [Channel(name, np.array(each, float)) for name, each in zip(names, columns, strict=True)]
        cut_short = stated not in _UNKNOWN_LENGTH and stated + 8 > size + 1
        notes = ["The file was cut short. Its samples up to there are read."] if cut_short else []
        return [Columns(channels, 1 / rate_hz, notes=[*notes, _NO_VOLTS])]


def _whole_frames(path: Path, order: str, frame_bytes: int) -> Path | io.BytesIO:
    """The file; or, if a recorder left its lengths unknown or cut it short, a copy with the frames that are there."""
    with path.open("rb") as file:
        kind, whole = struct.unpack(order + "4sI4x", file.read(12))
        name, length = b"", 0
        while name != b"data":
            file.seek(length + length % 2, io.SEEK_CUR)
            name, length = struct.unpack(order + "4sI", file.read(8))
        start, size = file.tell(), path.stat().st_size
        is_rf64 = kind == b"RF64"  # whose lengths stand in a chunk of their own
        if is_rf64 or (0 < length <= size - start and whole + 8 >= start + length):
            return path
        length = min(length or size, size - start) // frame_bytes * frame_bytes
        file.seek(0)
        copy = bytearray(file.read(start + length))
    struct.pack_into(order + "I", copy, 4, len(copy) - 8)
    struct.pack_into(order + "I", copy, start - 4, length)
    return io.BytesIO(copy)
