"""Repeated steps of the reference, averaged."""

from typing import Any

import numpy as np

from coanda.contract.errors import InputError
from coanda.design.responses import ensemble_average, paper_filter, step_times
from coanda.host import Board

MAX_RUNS = 500
MAX_SAMPLES = 5_000_000


def step_test(board: Board, initial: float, final: float, seconds: float, runs: float) -> dict[str, Any]:
    """It ends as soon as the loop is stopped, and puts the reference back in any case."""
    if not 1 <= runs <= MAX_RUNS or initial == final:
        raise InputError(f"A step test needs two different levels, and 1 to {MAX_RUNS} runs.")
    if not 10 <= seconds * board.sample_rate_hz <= MAX_SAMPLES / runs:
        raise InputError(
            f"A step test needs 10 samples a run, and takes {MAX_SAMPLES} in all at most. Change its length."
        )
    for level in (initial, final):
        board.check_reference(level)
    kept, captures = board.status().reference, []
    try:
        for _ in range(int(runs)):
            if not board.status().running:
                raise InputError("The loop is stopped, and a step test needs it running.")
            board.step(initial, seconds)
            captures.append(board.step(final, 1.3 * seconds, before_s=0.2 * seconds))
    finally:
        board.set_reference(kept)
    mean, control = (
        ensemble_average(getattr(capture, name) for capture in captures) for name in ("measured", "control_v")
    )
    mean = paper_filter(mean, board.sample_rate_hz, board.carrier_hz, 0.0)
    time = captures[0].time_s
    shown = np.flatnonzero(time <= seconds)  # the notch rings at the record's end
    figures = step_times(time[shown], mean[shown], final, initial)
    shown = shown[:: len(shown) // 2000 + 1]
    return figures | {
        "time_s": time[shown],
        "measured": mean[shown],
        "control_v": control[shown],
        "runs": len(captures),
    }
