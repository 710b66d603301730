"""The ramp of a start or a stop, as a bank holds it: how far it opens, and how fast."""

import math
from dataclasses import replace
from typing import NamedTuple

from .formats import CODES, CONTROL_FRACTION, TABLE_FRACTION
from .parameters import Parameters

DEFICIT_BITS = 16
LONGEST_RAMP_SAMPLES = 1 << 24
_WHOLE = 1 << DEFICIT_BITS


class RampSettings(NamedTuple):
    """In DAC LSB. The ramp moves by `step` + 1 each sample, less a fraction, so that it can be slower than 1."""

    peak: int
    step: int
    deficit: int  # that fraction, in 2^-DEFICIT_BITS

    @property
    def rate(self) -> float:
        return self.step + 1 - self.deficit / _WHOLE

    @property
    def samples(self) -> float:
        """How long a start or a stop takes."""
        return self.peak / self.rate


def control_peak(parameters: Parameters) -> int:
    """The larger limit's size, in DAC LSB."""
    return max(-parameters.settings.low, parameters.settings.high) >> CONTROL_FRACTION


def _drive_peak(parameters: Parameters) -> int:
    """A bound on the size of every control and every amplitude."""
    entries = parameters.table if parameters.settings.use_table else ()
    amplitude = max((max(abs(base), abs(base + rise)) for base, rise in entries), default=0) >> TABLE_FRACTION
    return min(max(control_peak(parameters), amplitude) + 1, CODES - 1)


def ramp_settings(parameters: Parameters) -> RampSettings:
    step, samples = parameters.settings.ramp_step, max(parameters.settings.ramp_samples, 1)
    peak = _drive_peak(parameters)
    deficit = (step + 1) * _WHOLE - math.ceil(peak * _WHOLE / samples)
    return RampSettings(peak, step, min(max(deficit, 0), _WHOLE - 1))


def with_ramp(parameters: Parameters, samples: float) -> Parameters:
    """The parameters, with a ramp that covers just what they can drive, in `samples`."""
    whole = min(max(round(samples), 1), LONGEST_RAMP_SAMPLES)
    step = math.ceil(_drive_peak(parameters) / whole) - 1
    return replace(parameters, settings=replace(parameters.settings, ramp_step=step, ramp_samples=whole))
