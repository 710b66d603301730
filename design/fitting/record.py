"""A time record, with its gaps and its clipped samples marked."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from coanda.contract.errors import InputError

from ..lti.system import Array

MIN_ROWS = 30  # for a fit of the lowest order, with some rows to judge it by
ROWS_FOR_A_CHECK = 150  # of feedback or nonlinearity, each of which is a regression on about ten columns
SAMPLE_ROWS = 30_000  # as many as any check in the time domain needs, so that a longer record costs it no more
_APPROACH = 3  # samples before a rail, which show how fast it was reached


@dataclass(frozen=True)
class Record:
    """NaN marks a sample that is missing, or in `measured`, clipped."""

    control: Array
    measured: Array
    reference: Array | None = None
    clipped: Array | None = None  # the rail where a sample is on one, and NaN elsewhere

    def __getitem__(self, rows: slice) -> "Record":
        reference, clipped = (None if each is None else each[rows] for each in (self.reference, self.clipped))
        return Record(self.control[rows], self.measured[rows], reference, clipped)

    def __len__(self) -> int:
        return len(self.control)

    @cached_property
    def usable(self) -> np.ndarray:
        return ~(np.isnan(self.control) | np.isnan(self.measured))

    @property
    def is_whole(self) -> bool:
        return bool(self.usable.all())

    def longest_whole(self) -> "Record":
        known = self.usable if self.reference is None else self.usable & ~np.isnan(self.reference)
        return self[slice(*max(runs(known), key=lambda run: run[1] - run[0], default=(0, 0)))]

    def after_rest(self) -> "Record | None":
        """The record with a rest put before it, if its only step is at its start.

        Otherwise that looks like a free response.
        """
        later = self.control[MIN_ROWS - 1 :]
        if self.reference is not None or not self.usable[:MIN_ROWS].all() or np.nanmin(later) != np.nanmax(later):
            return None

        def padded(values: Array, rest: float) -> Array:
            return np.append(np.full(len(self) // 2, rest), values)

        level = float(self.measured[: np.argmax(self.control != self.control[0])].mean())
        clipped = None if self.clipped is None else padded(self.clipped, np.nan)
        return Record(padded(self.control, self.control[0]), padded(self.measured, level), None, clipped)


def lags_for(rows: int) -> int:
    """How much of the past a regression on so many rows can take in. Twenty lags cover the highest order's."""
    return int(np.clip(rows // 25, 2, 20))


def runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """Where each run of true flags starts, and ends."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def checked_record(
    control: ArrayLike, measured: ArrayLike, reference: ArrayLike | None = None
) -> tuple[Record, list[str]]:
    """The record, and a note on each kind of sample that it leaves out."""
    inputs, outputs = (_without_infinities(values) for values in (control, measured))
    references = None if reference is None else _without_infinities(reference)
    if (
        inputs.ndim != 1
        or inputs.shape != outputs.shape
        or (references is not None and references.shape != inputs.shape)
    ):
        raise InputError("the input, the output and any reference must be lists of one length.")
    if len(inputs) < MIN_ROWS:
        raise InputError(f"has too few rows: {len(inputs)}, and a fit needs {MIN_ROWS}. Record for longer.")
    record, notes = Record(inputs, outputs, references), []
    if lost := len(record) - int(record.usable.sum()):
        gaps = runs(~record.usable)
        notes.append(
            f"{lost} samples are missing, in {len(gaps)} gap{'s' if len(gaps) > 1 else ''} from row {gaps[0][0] + 1}. "
            "The fit leaves them out."
        )
    if len(record) - lost < MIN_ROWS or max(end - start for start, end in runs(~np.isnan(inputs))) < MIN_ROWS:
        raise InputError(
            f"has so many gaps that too little is left: a fit needs {MIN_ROWS} rows in a run. Record it again."
        )
    for role, values in (("input", inputs), ("output", outputs)):
        if np.nanmin(values) == np.nanmax(values):
            raise InputError(
                f"has a constant {role}, so it says nothing of the plant. Excite the rig, or choose another --{role}."
            )
    if rails := [rail for rail in (np.nanmin(outputs), np.nanmax(outputs)) if _is_a_rail(outputs, rail)]:
        clipped = np.isin(outputs, rails)
        record = Record(inputs, np.where(clipped, np.nan, outputs), references, np.where(clipped, outputs, np.nan))
        levels = " and ".join(f"{rail:.4g}" for rail in rails)
        if record.usable.sum() < max(MIN_ROWS, 0.1 * len(record)):  # with less, most of a fit would be the filling
            raise InputError(
                f"has a clipped sensor: {clipped.sum()} of {len(record)} samples lie flat at {levels}, so too little "
                "is left. Record again with a smaller input."
            )
        notes.append(f"{clipped.sum()} samples of the output are clipped at {levels}. The fit leaves them out.")
    return record, notes


def _without_infinities(values: ArrayLike) -> Array:
    array = np.asarray(values, dtype=float)
    return np.where(np.isinf(array), np.nan, array) if np.isinf(array).any() else array


def _is_a_rail(measured: Array, rail: float) -> bool:
    """Whether the extreme value is clipping. A signal reaches a rail fast and stays, where a settling one creeps."""
    on_rail = measured == rail
    if on_rail.sum() < _APPROACH:
        return False
    arrivals = np.array([start for start, end in runs(on_rail) if start >= _APPROACH and end - start > 1], dtype=int)
    if not len(arrivals) or not (on_rail[2:] & on_rail[1:-1] & on_rail[:-2])[arrivals[0] :].any():
        return False
    nearby = measured[max(arrivals[0] - SAMPLE_ROWS, 0) : arrivals[0] + SAMPLE_ROWS]
    distances, counts = np.unique(np.abs(nearby[~np.isnan(nearby)] - rail), return_counts=True)
    if len(distances) <= 10 or counts[0] < 2 * counts[1]:  # a coarse signal dwells on each of its few levels
        return False
    step = np.diff(distances).min()
    last, earlier = (np.median(np.nan_to_num(np.abs(measured[arrivals - back] - rail))) for back in (1, _APPROACH))
    # A rail is reached from over two steps away. So is the end of a fast decay that is printed to a few digits,
    # but its last step is a single one, and tiny beside the signal's range.
    return bool(
        earlier > 2.5 * step and last > 1e-5 * distances[-1] and (last > 1.5 * step or step > 1e-4 * distances[-1])
    )
