"""The quickest way to read rows that hold plain numbers and nothing else, as long records mostly do."""

import io

import numpy as np
import scipy.io

from ..lti.system import Array

_HEADER = b"%%%%MatrixMarket matrix array real general\n%d %d\n"


def plain_rows(text: str, delimiter: str) -> Array | None:
    """The rows' numbers, or None if they hold anything else.

    SciPy's Matrix Market reader parses numbers several times as fast as NumPy's loadtxt. But it ignores what follows
    a number, so the text is checked first.
    """
    raw, mark = text.encode(errors="replace"), delimiter.encode()
    shape = raw.translate(None, b"0123456789").lower()
    marks = shape.translate(None, b".e+-")
    width = marks.find(b"\n") + 1
    if not raw.endswith(b"\n") or marks != (mark * (width - 1) + b"\n") * (len(marks) // width):
        return None
    column = raw.replace(mark, b"\n")
    if not _only_numbers(column, shape):
        return None
    try:
        return np.asarray(scipy.io.mmread(io.BytesIO(_HEADER % (width, len(marks) // width) + column))).T
    except ValueError:
        return None


def _only_numbers(column: bytes, shape: bytes) -> bool:
    """Whether each cell is one number. `shape` is the text without digits; the reader refuses cells with none."""
    signs, leading = shape.count(b"-") + shape.count(b"+"), column.count(b"\n-") + column.startswith(b"-")
    unsigned = shape.translate(None, b"+-")
    if b"e" in shape:
        column = column.lower()
        leading += column.count(b"e-") + column.count(b"e+")
        if b"ee" in unsigned or b"e." in unsigned or any(end in column for end in (b"e\n", b"-\n", b"+\n")):
            return False
    return leading == signs and b".." not in unsigned
