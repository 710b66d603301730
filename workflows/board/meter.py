"""Reading a board's meter, for the jobs that need to know the flow."""

import numpy as np

from coanda.host import Board
from coanda.signals.capture import TwoChannelCapture

_MEAN_S = 0.1
_LEAST_SAMPLES = 32


def mean_reading(board: Board) -> float | None:
    """In the meter's unit, or None if the board has no second channel."""
    capture = board.capture(max(_MEAN_S, _LEAST_SAMPLES / board.sample_rate_hz))
    return float(np.nanmean(capture.second_channel)) if isinstance(capture, TwoChannelCapture) else None
