"""The sensitivity at chosen frequencies: those of --at, and those where a design has a requirement.

The rig may have a tone of its own just there, which moves the control as much as the sine does. But the feedback's
answer to the output gives the controller exactly, whatever moves that output. With the plant from a tone to each
side, that is a second estimate, and the surer of the two is kept.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from coanda.design.controller.design import Design
from coanda.design.controller.requirements import Rejection
from coanda.design.lti.frequency_response import NOISE_ALLOWANCE
from coanda.signals.tones import Tone

from .closed_loop_sweep import ClosedLoopSweep

MOST_SPOT_FREQUENCIES = 50  # of --at
_BESIDE = 1.05  # a ratio of frequencies
_MOST_ON_A_BAND = 12
_WANTED_SHARE = 0.06  # of |S|, as its uncertainty
_DWELLS = (1, 4, 12)  # times the sweep's longest. The last is only for a verdict that is still open.


@dataclass(frozen=True)
class SpotFrequency:
    frequency_hz: float
    sensitivity: float
    sensitivity_db: float
    uncertainty: float  # the standard deviation of `sensitivity`

    @classmethod
    def of(cls, tone: Tone) -> "SpotFrequency":
        size = max(abs(tone.sensitivity), 1e-15)
        return cls(tone.frequency_hz, size, float(20 * np.log10(size)), tone.sensitivity_uncertainty / 2**0.5)


def measure_spot_frequencies(sweep: ClosedLoopSweep, at_hz: Iterable[float], design: Design | None) -> None:
    """Add to the sweep's spots: the frequencies that were asked for, and those that the design must be judged at."""
    bounds: dict[float, float | None] = dict.fromkeys(at_hz)
    ends = _bounds(sweep, design, _ends_hz(design)) if design else {}
    if design:
        bounds = _bounds(sweep, design, _required_hz(design)) | bounds
    for done, (frequency_hz, bound) in enumerate(sorted(bounds.items())):
        sweep.tell(f"Dwelling at {frequency_hz:.5g} Hz", done / len(bounds))
        sweep.spots.append(_spot_tone(sweep, frequency_hz, bound))
    for done, (frequency_hz, bound) in enumerate(ends.items()):
        sweep.tell("Judging the width of each rejection", done / len(ends))
        if (tone := _inferred(sweep, frequency_hz)) and _will_do(tone, bound):
            sweep.inferred.append(tone)
        else:
            sweep.spots.append(_spot_tone(sweep, frequency_hz, bound))


def _required_hz(design: Design) -> list[float]:
    """Each rejected tone, and the corners of the other bounds."""
    wanted = []
    for requirement in design.specification.requirements:
        if isinstance(requirement, Rejection):
            wanted += requirement.tones_hz
        else:
            corners = [hz for band in requirement.bands for hz in band.frequency_hz if hz]
            wanted += corners[:: len(corners) // _MOST_ON_A_BAND + 1]
    return wanted


def _ends_hz(design: Design) -> list[float]:
    return [hz for rejection in design.specification.rejections for band in rejection.bands for hz in band.frequency_hz]


def _bounds(sweep: ClosedLoopSweep, design: Design, frequencies_hz: list[float]) -> dict[float, float]:
    """The most that |S| may be, at those of the frequencies that are within reach."""
    reached = [hz for hz in frequencies_hz if sweep.lowest_hz < hz <= sweep.highest_hz]
    return dict(zip(reached, design.specification.levels(np.array(reached)).tolist(), strict=True))


def _spot_tone(sweep: ClosedLoopSweep, frequency_hz: float, bound: float | None) -> Tone:
    for dwells in _DWELLS if bound else _DWELLS[:-1]:
        tone = sweep.dwell_at(frequency_hz, dwells)
        if not _will_do(tone, bound):
            tone = min(tone, _by_the_controller(sweep, tone), key=lambda each: each.sensitivity_uncertainty)
        if _will_do(tone, bound):
            break
    return replace(tone, frequency_hz=frequency_hz)


def _inferred(sweep: ClosedLoopSweep, frequency_hz: float) -> Tone | None:
    """A tone from the measured plant and the designed controller, if the sweep has shown that one to be running.

    A sine at the end of a narrow band would take very long to tell from the rig's own tone in the middle.
    """
    if not (controller := sweep.loop.resonant):
        return None
    inverse = complex(1 / controller.response(2 * np.pi * frequency_hz / sweep.rate_hz))
    return _by_the_controller(sweep, Tone(frequency_hz, 0, np.inf, 0.0, 0, 0, 0, np.inf, inverse, 0.0))


def _will_do(tone: Tone, bound: float | None) -> bool:
    """Whether the tone is sure, or at least clearly on one side of the bound that it is to be judged by."""
    size, error = abs(tone.sensitivity), tone.sensitivity_uncertainty
    return error < _WANTED_SHARE * size or (bound is not None and NOISE_ALLOWANCE * error < abs(size - bound))


def _by_the_controller(sweep: ClosedLoopSweep, tone: Tone) -> Tone:
    """The tone with S = R / (R + G), where R = 1 / C."""
    sides = [tone.frequency_hz / _BESIDE, tone.frequency_hz * _BESIDE]
    if sides[1] > sweep.highest_hz:
        return tone
    below, above = (sweep.sure_tone(hz) for hz in sides)
    change = np.log(above.response / below.response) if below.response and above.response else np.inf
    share = np.log(tone.frequency_hz / below.frequency_hz) / np.log(above.frequency_hz / below.frequency_hz)
    if not abs(change) < 1:  # a resonance lies between them
        return tone
    plant, inverse = below.response * np.exp(share * change), tone.inverse_controller
    plant_error = np.hypot(below.uncertainty, above.uncertainty) / 2 + abs(plant * change**2) / 4
    error = (
        np.hypot(tone.inverse_controller_uncertainty * abs(plant), plant_error * abs(inverse))
        / abs(inverse + plant) ** 2
    )
    return replace(tone, sensitivity=complex(inverse / (inverse + plant)), sensitivity_uncertainty=float(error))
