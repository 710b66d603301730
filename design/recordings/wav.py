"""WAV files, as a sound card records them."""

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
            rate_hz, samples = wavfile.read(path)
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
