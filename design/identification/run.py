"""What an identification found at one flow. Deflections are in sensor volts."""

from dataclasses import dataclass

from coanda.contract.origin import Origin

from ..fitting import Fit
from ..lti.frequency_response import FrequencyResponse
from ..lti.system import Array
from .static import CarrierResponse, CurveFit


@dataclass(frozen=True)
class RunConditions:
    """What a run was measured under. Its records fit together only if these stay the same."""

    sample_rate_hz: float
    drive_rate_hz: float
    carrier_hz: float
    low_v: float
    high_v: float
    flow_lpm: float | None


@dataclass(frozen=True)
class Run:
    conditions: RunConditions
    origin: Origin | None  # of its first record
    noise: Array  # the sensor's volts with no drive
    unforced_volts: float
    step_time_s: Array
    step_v: Array
    static: CurveFit
    carrier: CarrierResponse | None
    response: FrequencyResponse
    coherence: Array  # of each of its tones
    compensated: FrequencyResponse | None  # the response to each sine before 1/psi enlarged it
    fit: Fit

    def gain_relative_to(self, design: "Run") -> float:
        """This run's ramp as a multiple of the design flow's fitted one."""
        curve, ramp = design.static.curve, self.static
        inside = (curve.low <= ramp.amplitude_v) & (ramp.amplitude_v <= curve.high)
        expected = design.static.gain * curve(ramp.amplitude_v[inside])
        return 1.0 if self is design else float(expected @ ramp.deflection[inside] / (expected @ expected))
