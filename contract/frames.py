"""Frames on the link: a header, 32-bit words and a CRC-32, COBS-encoded and ended by a zero byte.

Every protocol version keeps this framing and register 0, so that a host can always tell the version.
"""

import struct
import zlib
from enum import IntEnum
from typing import NamedTuple

BAUD = 3_000_000
MAX_WORDS = 57  # so that a frame is under 254 bytes, and COBS adds exactly one
READ_WORDS = 16  # every read returns this many
MAX_FRAME_BYTES = 4 * (MAX_WORDS + 2)
_HEADER = struct.Struct("<BBH")
# A frame of samples with this bit in its `sequence` has one more word before each GROUP_SAMPLES of them. The low half
# of that word is the second channel's code at the first of the group.
WITH_SECOND, GROUP_SAMPLES = 0x80, 8


class Kind(IntEnum):
    READ = 1
    WRITE = 2
    SAMPLES = 3  # unasked: `address` is the tare, the first word is the first sample's number
    # In a samples frame, each further word is the mean of 2 to the power `sequence` samples.


class Frame(NamedTuple):
    """A reply repeats its request's header."""

    kind: int
    sequence: int
    address: int
    payload: bytes = b""

    def encode(self) -> bytes:
        body = _HEADER.pack(self.kind, self.sequence, self.address) + self.payload
        body += zlib.crc32(body).to_bytes(4, "little")
        return b"".join(bytes([len(run) + 1]) + run for run in body.split(b"\0")) + b"\0"


def _decode(encoded: bytes) -> Frame | None:
    if not 9 <= len(encoded) <= MAX_FRAME_BYTES + 1 or len(encoded) % 4 != 1:
        return None
    body, place = bytearray(encoded), 0
    while place < len(body):
        body[place], place = 0, place + body[place]
    if place != len(body) or zlib.crc32(body[1:-4]) != int.from_bytes(body[-4:], "little"):
        return None
    kind, sequence, address = _HEADER.unpack_from(body, 1)
    return Frame(kind, sequence, address, bytes(body[5:-4]))


class FrameParser:
    """Finds the good frames in any stream of bytes, in bounded memory."""

    def __init__(self) -> None:
        self._unfinished = b""

    def feed(self, data: bytes) -> list[Frame]:
        *finished, rest = (self._unfinished + data).split(b"\0")
        self._unfinished = rest[: MAX_FRAME_BYTES + 2]  # a frame that is too long is cut, but stays too long to pass
        return [frame for frame in map(_decode, finished) if frame]
