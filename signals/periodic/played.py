"""The result of playing a waveform once, or of repeating a period."""

from dataclasses import dataclass, field
from pathlib import Path

from coanda.contract.errors import CheckError
from coanda.contract.origin import Origin
from coanda.contract.results import Result, Unlisted

from .driver import LoopScale
from .mean_period import MeanPeriod
from .period import Period


class Superseded(CheckError):
    """Playing was ended by a new reference, which must stand."""


@dataclass(frozen=True)
class Traces:
    """What the plots of a repeated period need."""

    scale: LoopScale
    period: Period
    mean: MeanPeriod
    before_learning: MeanPeriod | None
    warnings: list[str]  # those that are about `mean`
    origin: Origin
    conditions: str  # a sentence on whether it was measured or simulated


@dataclass(frozen=True)
class Played(Result):
    """Errors are in `unit`. A figure is None unless a period was repeated, and its samples show that figure."""

    described_by = "tracking:played_page"

    seconds: float  # that it played for
    reference: float  # where it has stayed
    interrupted: bool
    lost: int | None  # of the capture's samples, if there is one
    unit: str
    capture: Path | None
    frequency_hz: float | None = None
    error_rms: float | None = None  # of the mean period
    noise_rms: float | None = None  # the part of that which is noise, and would average out in a longer run
    total_error_rms: float | None = None  # of every sample, so with all the noise
    gain: float | None = None  # of the fundamental, from the demand to the output
    phase_deg: float | None = None  # negative for a lag
    learning_rms: list[float] = field(default_factory=list)  # the error before learning, and after each pass
    learning_s: float = 0.0  # of the rig's time
    saved: Path | None = None  # the learnt period
    trigger_flags: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    report: Path | None = None
    traces: Unlisted[Traces | None] = None
    plays_on: Unlisted[bool] = False
