"""A waveform of points joined by straight lines, as the segments that a board plays."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from coanda.contract.errors import InputError
from coanda.contract.formats import CODES
from coanda.contract.registers import SEGMENT_FRACTION, SEGMENT_LENGTH_BITS

MAX_POINTS = 10_000_000
MAX_SAMPLES = 1e13
_LONGEST = 1 << SEGMENT_LENGTH_BITS
_ONE_LSB = 1 << SEGMENT_FRACTION  # how far a segment may stray. The longest needs that, for its slope's rounding.
_CHUNK = 1 << 16


def checked_points(
    time_s: ArrayLike | None, reference: ArrayLike | None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    times, values = np.asarray(time_s, dtype=float), np.asarray(reference, dtype=float)
    if times.ndim != 1 or times.shape != values.shape:
        raise InputError("time_s and reference must be two lists of one length.")
    if not 2 <= len(times) <= MAX_POINTS:
        raise InputError(f"A waveform needs 2 to {MAX_POINTS:,} points, and this has {len(times):,}.")
    if not (known := np.isfinite(times) & np.isfinite(values)).all():
        raise InputError(f"Point {known.argmin() + 1} lacks a time or a reference. Fill it in, or remove it.")
    if not (rises := times[1:] > times[:-1]).all():
        at = int(rises.argmin()) + 1
        raise InputError(
            f"The times must rise, but point {at + 1} is at {times[at]:.9g} s, after one at {times[at - 1]:.9g} s. "
            "For a step, give two points that are a sample apart."
        )
    return times, values


class Waveform:
    """`places` are in samples from the first point, and `codes` in the reference's LSB. It ends on its last point."""

    def __init__(self, places: NDArray[np.float64], codes: NDArray[np.float64], repeat: int) -> None:
        if not (1 <= repeat < MAX_SAMPLES and repeat == int(repeat)):
            raise InputError("--repeat: must be a whole number, 1 or more.")
        if not (places[-1] > 1 - 1e-6 and places[-1] * repeat <= MAX_SAMPLES):
            raise InputError(
                f"The waveform lasts {places[-1] * repeat:.3g} samples, and each repeat must last at least one, up to "
                f"{MAX_SAMPLES:.0e} in all. Check that its times are in seconds."
            )
        self._places, self._repeat = places.round(6), int(repeat)
        self._codes = np.clip(codes, 2 - CODES, CODES - 3)  # so that straying cannot wrap
        self.first_code, self.samples = round(self._codes[0]), self._start_of(self._repeat)

    def segments(self) -> Iterator[int]:
        """Words for the board. Each runs through as many points as one straight line can, so the link carries few."""
        start, level = 0, self.first_code * _ONE_LSB
        lowest, highest, length, nearest = -math.inf, math.inf, 0, 0.0
        for sample, wanted in self._points():
            while True:
                span, rise = sample - start, wanted * _ONE_LSB - level
                low = max(lowest, math.ceil((rise - _ONE_LSB) / span))
                high = min(highest, math.floor((rise + _ONE_LSB) / span))
                if not length or (low <= high and span <= _LONGEST and sample < self.samples):
                    break
                slope = int(min(max(round(nearest), lowest), highest))
                yield _word(slope, length)
                start, level, lowest, highest, length = start + length, level + slope * length, -math.inf, math.inf, 0
            lowest, highest, length, nearest = low, high, span, rise / span
        yield _word(round(nearest), length)  # of one sample, so it is exact

    def _start_of(self, repeats: int) -> int:
        return math.ceil(repeats * float(self._places[-1]) - 1e-6)

    def _points(self) -> Iterator[tuple[int, float]]:
        """The points after the first: the samples at which the line may bend, and enough between them."""
        before, was = 0, float(self._codes[0])
        for sample, code in self._bends():
            for between in range(before + _LONGEST, sample, _LONGEST):
                yield between, was + (code - was) * (between - before) / (sample - before)
            if sample > before:
                yield sample, code
            before, was = sample, code

    def _bends(self) -> Iterator[tuple[int, float]]:
        for number in range(self._repeat):
            places, first, last = self._places + number * self._places[-1], *map(self._start_of, (number, number + 1))
            beside = np.unique(np.clip([np.floor(places), np.ceil(places)], first, max(last - 1, first)))
            for part in np.split(beside, range(_CHUNK, len(beside), _CHUNK)):
                yield from zip(part.astype(int).tolist(), np.interp(part, places, self._codes).tolist(), strict=True)
        yield self.samples, round(self._codes[-1])


def _word(slope: int, samples: int) -> int:
    return slope << SEGMENT_LENGTH_BITS | samples - 1
