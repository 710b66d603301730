"""Signs in a time record that the rig is not linear."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from coanda.signals.capture import bridged

from ..lti.system import Array
from .estimation import SLOW_CYCLES
from .rational import Model
from .record import ROWS_FOR_A_CHECK, Record
from .simulation import simulated

NOTICEABLE = 0.03  # of a signal's RMS. A flaw that is smaller is not worth a warning.
_REACH = 4  # samples to each side, over which a filter of the output can undo a plant of a few poles


class Friction(NamedTuple):
    """Dry friction: a fixed part of the input is lost, against the motion."""

    size: float  # in the input's unit
    smoothing: int  # the samples over which the direction of motion shows

    def taken_from(self, record: Record) -> Record:
        return replace(record, control=record.control - self.size * _direction(record.measured, self.smoothing))

    @property
    def note(self) -> str:
        return (
            f"The record looks nonlinear: dry friction seems to oppose the motion, as strongly as an input of "
            f"{abs(self.size):.2g}. The model is of the plant without it, so small moves will be slower than it says."
        )


def friction_in(record: Record) -> Friction | None:
    """The friction, if the direction of motion explains most of the input that no filter of the output can.

    Noise hides it on short scales of time, and lack of data on long ones, so each scale is tried.
    """
    found: list[tuple[float, Friction]] = []
    for scale in (2**power for power in range(max(len(record) // ROWS_FOR_A_CHECK, 1).bit_length())):
        control, output, direction = (
            sliding_window_view(ndimage.gaussian_filter1d(each, scale)[::scale], 2 * _REACH + 1)[_REACH:-_REACH]
            for each in (record.control, record.measured, _direction(record.measured, scale))
        )
        linear = np.column_stack([output - output.mean(), np.ones(len(output))])
        share, (size,) = _explained(control[:, _REACH], linear, direction[:, [_REACH]])
        if share > 0.5 and abs(size) * direction.std() > NOTICEABLE * record.control.std():
            found.append((share, Friction(float(size), scale)))
    return max(found)[1] if found else None


def notes_on(model: Model, record: Record, errors: Array) -> list[str]:
    """A note, if powers of the input or of the output explain most of a simulation's errors."""
    delay, known = max(model.structure.delay, 0), ~np.isnan(errors)
    control = bridged(record.control) - np.nanmean(record.control)
    if known.sum() < ROWS_FOR_A_CHECK or not control.any():
        return []
    output, *bent = (
        np.pad(simulated(model, (control / control.std()) ** power), (delay, 0))[: len(record)] for power in (1, 2, 3)
    )
    time = np.linspace(-1, 1, len(record))
    linear = np.column_stack([output, np.gradient(output), np.vander(time, SLOW_CYCLES + 1)])  # with room for drift
    curved = np.column_stack([*bent, output**2, output**3])
    share, _ = _explained(errors[known], linear[known], curved[known])
    if share < 0.5 or np.sqrt(share) * errors[known].std() < NOTICEABLE * np.nanstd(record.measured):
        return []
    return [
        f"The record looks nonlinear: a curve at the input or the output would explain {100 * share:.0f} % of what the "
        "model misses. The model holds only for signals of about this size and level."
    ]


def _direction(output: Array, smoothing: int) -> Array:
    return np.asarray(np.sign(ndimage.gaussian_filter1d(output, smoothing / 2, order=1)))


def _explained(wanted: Array, known: Array, further: Array) -> tuple[float, Array]:
    """The share of the power that the `further` columns take from what the `known` ones leave, and their weights."""
    both = np.column_stack([known, further])
    scale = np.linalg.norm(both, axis=0) + 1e-300
    weights = np.linalg.lstsq(both / scale, wanted)[0] / scale
    before, after = wanted - known @ np.linalg.lstsq(known, wanted)[0], wanted - both @ weights
    return float(1 - after @ after / (before @ before + 1e-300)), weights[known.shape[1] :]
