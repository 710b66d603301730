"""Trying a design as it will run: with its limits, the converters' steps and the twin's noise."""

import math
from dataclasses import dataclass, field

import numpy as np

from coanda.contract.converters import DACS
from coanda.design.controller.anti_windup import inverse_response
from coanda.design.controller.design import Design
from coanda.design.lti.time_response import BAND, RISEN

from .loop import Loop, play
from .reference import Reference
from .twin import twin_of

MOST_SAMPLES = 300_000
_LEAST_WINDOW = 1500  # samples; fewer say little of noise
_MOST_WINDOWS = 12
_OFTEN = 0.1  # of the samples, at a limit
_RESTLESS = 0.25  # RMS, as a share of the reference. Less is what any loop makes of a noisy rig.
_RUNAWAY = 10.0  # times the reference
_WRONG_WAY = 0.02  # of a step, beyond the linear loop's own inverse response
_OUT_OF_REACH, _MOST_STEP_SAMPLES = 1.2, 20_000


@dataclass(frozen=True)
class Trial:
    warnings: list[str] = field(default_factory=list)
    hazard: str | None = None  # why the design must not go to a board


@dataclass(frozen=True)
class _Window:
    """A stretch of a run. Errors are shares of the reference."""

    mean_error: float
    swing: float  # half of peak to peak
    rms: float
    at_low: float  # the share of the samples
    at_high: float

    @property
    def is_unstable(self) -> bool:
        return abs(self.mean_error) > _RUNAWAY or (self.rms > _RESTLESS and self.at_low + self.at_high > 0)

    def holds(self, noisy: bool) -> bool:
        if noisy:
            near = abs(self.mean_error) < BAND + self.rms / 2
            return near and self.rms < _RESTLESS and self.at_low + self.at_high < _OFTEN
        return abs(self.mean_error) + self.swing < BAND


def trial_of(design: Design) -> Trial:
    """Why the loop does not reach and hold its reference, if it does not. Causes are found by taking each away."""
    reference = design.reference or design.working_point
    if design.plant.dc_gain == 0 or reference == 0:
        return Trial()
    window = max(design.settling_samples(), _LEAST_WINDOW)
    if hazard := _saturating_step_hazard(design, reference, window):
        return Trial(hazard=hazard)
    if 2 * window > MOST_SAMPLES:
        return Trial(["The loop is too slow for its sample rate to be tried with its noise, so that is not known."])

    def tried(noise: bool, steps: bool) -> _Window:
        return _last_window(design, _loop_of(design, noise, steps), Reference(design), reference, window, noise)

    twin, cause, where = design.rig.twin, None, f"{reference:.3g} {design.rig.sensor.unit}"
    if not (found := tried(noise=False, steps=True)).holds(noisy=False):
        if (smooth := tried(noise=False, steps=False)).is_unstable:
            said = f"In simulation, the loop is unstable at its reference of {where}: {_symptom(smooth)}."
            return Trial(hazard=f"{said} {_limits(design, smooth)}")
        cause = _coarse_converter(design) if smooth.holds(noisy=False) else _limits(design, smooth)
    if twin.sensor_noise_rms or twin.turbulence_rms or twin.tones or design.rig.disturbance:
        noisy = tried(noise=True, steps=True)
        if noisy.holds(noisy=True) and noisy.rms + abs(noisy.mean_error) < BAND:
            return Trial()  # noise can smooth a converter's steps
        if not cause and not noisy.holds(noisy=True):
            found, cause = noisy, _NOISE
    if not cause:
        return Trial()
    said = f"In simulation, the loop does not reach and hold its reference of {where}: {_symptom(found)}."
    return Trial([f"{said} {cause}"])


def _saturating_step_hazard(design: Design, reference: float, window: int) -> str | None:
    """From rest to a reference that is out of reach. A stable plant must then come back to its usual one."""
    rig, stable = design.rig, design.plant.stable
    far = float(
        np.clip(_OUT_OF_REACH * design.largest_output if stable else 4 * design.working_point, *rig.sensor_range)
    )
    loop, engine, samples = _loop_of(design, False, False), Reference(design), min(window, _MOST_STEP_SAMPLES)
    play(loop.run(samples, far), engine)
    share = loop.trace().output / (far or math.inf)
    rising = share[: np.argmax(np.append(share, 1) >= RISEN / _OUT_OF_REACH) + 1]
    said = f"In simulation, a step to {far:.3g} {rig.sensor.unit} takes the control to its limit"
    cure = 'Lower the gains, widen actuator.limits_volts, or use method = "robust".'
    if rig.controller.anti_windup is not None:
        cure = f"Remove controller.anti_windup, and the design will choose it. Otherwise: {cure}"
    if -rising.min() > _WRONG_WAY and -rising.min() > _WRONG_WAY + 2 * inverse_response(design, samples):
        return f"{said}, and the output first goes the wrong way by {-100 * rising.min():.0f} % of the step. {cure}"
    if (
        stable
        and 2 * window <= MOST_SAMPLES
        and (back := _last_window(design, loop, engine, reference, window)).is_unstable
    ):
        return f"{said}, and the loop is unstable afterwards: {_symptom(back)}. {cure}"
    return None


def _loop_of(design: Design, noise: bool, steps: bool) -> Loop:
    return Loop(design.rig, twin_of(design, ideal=not noise), ideal=not steps, seed=0)


_NOISE = (
    "The cause is the noise in [twin] or [disturbance], as the controller amplifies it. Lower "
    "controller.max_noise_gain or the gains, or use a quieter sensor."
)


def _last_window(
    design: Design, loop: Loop, engine: Reference, reference: float, samples: int, noise: bool = False
) -> _Window:
    """A step to the reference. A limit can slow it, so it runs on until a window holds, or it has had many."""
    (low, high), steady = design.curve.control_limits, _steady_output(design, reference)
    play(loop.run(samples, reference), engine)
    for done in range(2, min(_MOST_WINDOWS, MOST_SAMPLES // samples) + 1):
        play(loop.run(samples, reference), engine)
        trace, near = loop.trace(), 1e-6 * (high - low)
        error, control = (trace.output[-samples:] - steady) / reference, trace.control_v[-samples:]
        at_limits = (float(np.mean(np.abs(control - limit) < near)) for limit in (low, high))
        window = _Window(float(error.mean()), float(np.ptp(error) / 2), float(error.std()), *at_limits)
        if window.holds(noise) or (noise and done > 2 and abs(window.mean_error) < BAND):
            break
    return window


def _steady_output(design: Design, reference: float) -> float:
    """Where the linear loop rests. Without an integrator that is off the reference, as another warning says."""
    law, gain = design.law, design.plant.dc_gain
    if law.integral_gain or law.shaper or not math.isfinite(gain):
        return reference
    feedback = float(law.feedback.response(np.array([1e-9]))[0].real)
    return reference * gain * (feedback + law.feedforward) / (1 + gain * feedback)


def _symptom(window: _Window) -> str:
    clauses, error = [], window.mean_error
    if abs(error) > _RUNAWAY:
        clauses.append("the output runs away")
    elif abs(error + 1) < BAND and window.swing < BAND:
        clauses.append("the output never leaves rest")
    elif abs(error) > max(window.swing, BAND / 2):
        clauses.append(f"the output stays {100 * abs(error):.0f} % {'past' if error > 0 else 'short of'} it")
    elif window.swing > BAND / 2:
        clauses.append(f"the output swings by ±{100 * window.swing:.0f} %")
    if (share := window.at_low + window.at_high) > _OFTEN:
        clauses.append(f"the control is at a limit for {100 * share:.0f} % of the time")
    return ", and ".join(clauses) or "the output wanders"


def _coarse_converter(design: Design) -> str:
    rig, hardware = design.rig, design.rig.hardware
    dac_step = hardware.dac_span_volts / 2 ** DACS[hardware.dac].bits
    adc_step = rig.adc_step_volts
    angle = 2 * np.pi * (design.margins.crossover_hz or 0.0) / rig.sample_rate_hz
    if dac_step * abs(design.plant.response(np.array([angle or 1e-9]))[0]) > adc_step:
        return (
            f"The cause is the DAC's steps of {1e3 * dac_step:.2g} mV, which are coarse for this plant's gain. "
            "Attenuate after the DAC and set converters.dac_span_volts to match, or use a finer DAC."
        )
    return (
        f"The cause is the ADC's steps of {adc_step * rig.sensor.units_per_volt:.2g} {rig.sensor.unit}, which are "
        "coarse beside this reference or for this controller's gain. Amplify the sensor, or lower the gain."
    )


def _limits(design: Design, window: _Window) -> str:
    low, high = design.rig.actuator.limits_volts
    if not window.at_low + window.at_high:
        return "It fails with no noise and with fine converters too. `coanda simulate --ideal` shows the run."
    if (low >= 0 and window.at_low > window.at_high) or (high <= 0 and window.at_high > window.at_low):
        return (
            f"The cause is the limits of {low:g} to {high:g} V: the loop needs to drive the other way too. Widen "
            "actuator.limits_volts past 0 V, or give the rig a steady load to work against."
        )
    return (
        f"The cause is the limits of {low:g} to {high:g} V, which are too narrow for this step. Widen "
        "actuator.limits_volts, or choose a smaller controller.reference."
    )
