"""What each open-loop experiment gives. A field's metadata has its label, its unit and its digits."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from coanda.contract.blocks import Blocks, Figures, figure
from coanda.contract.results import Result
from coanda.design.lti.step_figures import Bounds


def _shown(label: str, unit: str = "", spec: str = ".4g") -> Any:
    """In `unit`, {} stands for the sensor's."""
    return field(metadata={"label": label, "unit": unit, "spec": spec})


@dataclass(frozen=True)
class Measured(Result):
    file: Path
    warnings: list[str] = field(default_factory=list, kw_only=True)
    unit: str = field(default="", kw_only=True)  # the sensor's

    def describe(self) -> Blocks:
        shown = ((each.metadata, getattr(self, each.name)) for each in fields(self) if each.metadata)
        yield Figures({how["label"]: figure(value, how["unit"].format(self.unit), how["spec"]) for how, value in shown})
        if self.page:
            yield from self.page()


@dataclass(frozen=True)
class MeasuredNoise(Measured):
    mean: float = _shown("Mean output", "{}")
    rms: float = _shown("Noise about that mean, RMS", "{}")
    closed_loop: bool = False

    def describe(self) -> Blocks:
        if self.closed_loop:
            yield "The loop was running, so this is the noise that it leaves."
        yield from super().describe()


@dataclass(frozen=True)
class MeasuredStep(Measured):
    """A figure is None if the record does not show it, and then a warning says why."""

    final: float = _shown("Final output", "{}")
    final_uncertainty: float = _shown("Its standard deviation", "{}", ".2g")
    runs: int = _shown("Steps averaged")
    rise_ms: float | None = None
    settling_ms: float | None = None
    overshoot_percent: float | None = None
    bounds: dict[str, Bounds] = field(default_factory=dict)  # the least and the most that each figure may be
    undershoot_percent: float | None = None


@dataclass(frozen=True)
class MeasuredRamp(Measured):
    gain_per_volt: float = _shown("Gain", "{}/V")
    rises_to_v: float = _shown("The output rises up to an amplitude of", "V")
    curve_error_percent: float = _shown("Error of the fitted curve", "%", ".2g")


@dataclass(frozen=True)
class MeasuredCarrier(Measured):
    recommended_carrier_hz: float = _shown("Recommended carrier", "Hz")


@dataclass(frozen=True)
class MeasuredResponse(Measured):
    tones: int = _shown("Tones measured")
    lowest_snr_db: float = _shown("Lowest signal-to-noise ratio", "dB")
