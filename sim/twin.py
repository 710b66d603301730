"""The simulated rig. It sees only the DAC's output, and returns the sensor's voltage.

drive > band-pass, envelope > F > delay > plant > + disturbance, tones > + unforced level, turbulence, noise, leak

A flow that moves adds to the delay, and scales what enters the plant.
"""

import cmath
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from coanda.contract.converters import ADCS, DACS
from coanda.contract.errors import InputError
from coanda.contract.parameters import Hardware
from coanda.design.controller.design import Design
from coanda.design.lti.system import Array, Complex, System, gramian_factor
from coanda.design.noise.spectrum import Spectrum
from coanda.design.plant.curve import Curve, curve_of
from coanda.design.plant.flow import at_flow
from coanda.design.plant.model import Plant, plant_of
from coanda.design.rig.schema import Rig
from coanda.design.rig.tables import MAX_ORDER

from .surroundings import FlowDrift, SecondSignal, Surroundings, at_knots, drift_of, second_signal

_CARRIER_PERIODS = 1.32  # each side of the filter's centre: 49 taps for the paper's carrier
_MAX_HALF_LENGTH = 2000
_WIRE_NOISE_VOLTS = 0.0004  # assumed: half an LSB of the ADC
_PERIOD_SAMPLES = 1 << 20  # after which the disturbance repeats
_SAME_TONE = 0.002  # as a share of its frequency
STILL = Surroundings()
RUNAWAY_VOLTS = 1e9  # an unstable plant that is lost stops here, short of overflow


@dataclass(frozen=True)
class TwinModel:
    """The twin as plain numbers, for Twin here and for the virtual board's compiled copy."""

    drives_per_sample: int
    taps: Complex  # one real tap where there is no carrier
    carrier_turns: float  # for each drive
    signed: bool  # the envelope keeps its sign
    amplitude_range: tuple[float, float]
    curve: Curve
    delay_drives: int
    added_delay_samples: float
    # Takes the states, the effective control and white noise to the next states, deflection and turbulence.
    transition: Array
    unforced_volts: float  # like `sensor_volts`, from the ADC's lowest code
    noise_volts: float
    leak: float
    tones: Sequence[tuple[float, float]] = ()  # each one's turns in a sample, and its amplitude
    disturbance: Spectrum | None = None  # whose own tones are among those
    drift: FlowDrift | None = None
    second: SecondSignal | None = None

    def disturbance_record(self, seed: int) -> Array:
        return self.disturbance.record(_PERIOD_SAMPLES, seed) if self.disturbance else np.zeros(1)


def envelope_taps(carrier_turns: float, half_length: int) -> Complex:
    """A complex band-pass that passes the carrier whole and blocks its negative frequency exactly."""
    offsets = np.arange(-half_length, half_length + 1)
    angle = 2 * np.pi * carrier_turns
    cutoff = min(carrier_turns, 0.5 - carrier_turns)
    window = np.kaiser(len(offsets) + 2, 6.0)[1:-1]
    low_pass = np.sinc(2 * cutoff * offsets) * window
    low_pass /= low_pass.sum()
    conditions = np.vstack([np.ones(len(offsets)), np.cos(2 * angle * offsets)])
    weighted = conditions * window
    low_pass += np.linalg.solve(weighted @ conditions.T, [1, 0] - conditions @ low_pass) @ weighted
    return 2 * low_pass * np.exp(1j * angle * offsets)


def _turbulence(plant: Plant, rms_volts: float) -> System:
    """White noise of unit variance through the plant's own poles, in cascade."""
    a, b, c = np.zeros((1, 1)), np.ones(1), np.ones(1)
    for pole in plant.system.poles:
        if pole.imag < 0:
            continue
        if abs(pole) >= 1 - 1e-9:
            pole *= min(1 / abs(pole), 0.999) / abs(pole)
        section = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]]) if pole.imag else np.array([[pole.real]])
        first = len(a)
        a = linalg.block_diag(a, section)
        a[-1, :first] = c * abs(1 - pole)
        b, c = np.append(b, np.zeros(len(section))), np.eye(len(a))[first]
    return System(a, b, c * rms_volts / np.linalg.norm(c @ gramian_factor(a, b[:, None])))


def _tones(rig: Rig, disturbance: Spectrum | None) -> list[tuple[float, float]]:
    """Those of [twin], and any others in the disturbance. A record of the twin holds the twin's own."""
    tones = [(tone.frequency_hz, tone.amplitude / rig.sensor.units_per_volt) for tone in rig.twin.tones]
    if disturbance:
        recorded = zip(disturbance.tones_hz.tolist(), disturbance.tone_amplitudes.tolist(), strict=True)
        tones += [tone for tone in recorded if all(abs(tone[0] / hz - 1) > _SAME_TONE for hz, _ in tones)]
    return [(hz / rig.sample_rate_hz, amplitude) for hz, amplitude in tones]


def case_plant(rig: Rig, case: str | None, flow_lpm: float | None) -> Plant:
    if case is not None and case not in rig.plant.cases:
        choices = (
            f"Choose from: {', '.join(rig.plant.cases)}" if rig.plant.cases else "Add it there, or leave --case out"
        )
        raise InputError(f"--case: the rig file has no {case!r} under [plant.cases]. {choices}.")
    return at_flow(plant_of(rig, case), rig, flow_lpm)


def twin_of(
    design: Design,
    flow_lpm: float | None = None,
    ideal: bool = False,
    case: str | None = None,
    surroundings: Surroundings = STILL,
) -> TwinModel:
    """The rig that a design is for, with its disturbance, and at its own flow unless another is given."""
    flow_lpm = design.flow_lpm if flow_lpm is None else flow_lpm
    return twin_model(design.rig, flow_lpm, ideal, case, design.cases[0].disturbance, surroundings)


def twin_model(
    rig: Rig,
    flow_lpm: float | None = None,
    ideal: bool = False,
    case: str | None = None,
    disturbance: Spectrum | None = None,
    surroundings: Surroundings = STILL,
) -> TwinModel:
    if surroundings.flows_lpm:
        case_plant(rig, case, min(surroundings.flows_lpm))  # this call refuses a flow that is off the table
    plant = case_plant(rig, case, max(surroundings.flows_lpm, default=flow_lpm))
    hardware, actuator = rig.hardware, rig.actuator
    (a, b, c, _), delay = plant.without_feedthrough()
    delay_drives = delay * hardware.drives_per_sample

    turns = actuator.carrier_hz / hardware.drive_rate_hz
    taps = np.ones(1, dtype=complex)
    if turns:
        wanted = min(round(_CARRIER_PERIODS / min(turns, 0.5 - turns)), _MAX_HALF_LENGTH)
        taps = envelope_taps(turns, max(min(wanted, delay_drives), 1))
    delay_drives -= len(taps) // 2

    volts = 0.0 if ideal else 1 / rig.sensor.units_per_volt
    noise_volts = 0.0 if disturbance else volts  # a measured disturbance holds all the noise
    turbulence = _turbulence(plant.reduced(MAX_ORDER), rig.twin.turbulence_rms * noise_volts)
    signed = not turns or actuator.limits_volts[0] < 0
    peak = actuator.ceiling if actuator.curve else math.inf  # a fitted curve means nothing past the ceiling
    states = np.hstack([linalg.block_diag(a, turbulence.a), linalg.block_diag(b[:, None], turbulence.b[:, None])])
    return TwinModel(
        drives_per_sample=hardware.drives_per_sample,
        taps=taps,
        carrier_turns=turns,
        signed=signed,
        amplitude_range=(-peak if actuator.limits_volts[0] < 0 else 0.0, peak),
        curve=curve_of(actuator),
        delay_drives=max(delay_drives, 0),
        added_delay_samples=max(-delay_drives, 0) / hardware.drives_per_sample,
        transition=np.vstack([states, linalg.block_diag(c, turbulence.c) @ states]),
        unforced_volts=rig.unforced_above_low_volts,
        noise_volts=rig.twin.sensor_noise_rms * noise_volts,
        leak=rig.twin.carrier_leak_per_volt * volts,
        tones=() if ideal else _tones(rig, disturbance),
        disturbance=None if ideal else disturbance,
        drift=drift_of(rig, plant_of(rig, case), surroundings) if surroundings.flows_lpm else None,
        second=second_signal(rig, flow_lpm, case, ideal, surroundings),
    )


def wire_model(hardware: Hardware, ideal: bool = False) -> TwinModel:
    """No rig: one wire from the DAC's Pmod to the ADC's, with none of the gain stages that the spans may count."""
    adc_scale = hardware.adc_span_volts / ADCS[hardware.adc].span_volts
    gain = adc_scale * DACS[hardware.dac].span_volts / hardware.dac_span_volts
    return TwinModel(
        drives_per_sample=hardware.drives_per_sample,
        taps=np.ones(1, dtype=complex),
        carrier_turns=0.0,
        signed=True,
        amplitude_range=(0.0, 0.0),
        curve=Curve((0.0, 1.0), (1.0,), 0.0, 1.0),
        delay_drives=0,
        added_delay_samples=0.0,
        transition=np.zeros((2, 2)),
        unforced_volts=gain * hardware.dac_span_volts / 2 * hardware.centred,
        noise_volts=0.0 if ideal else _WIRE_NOISE_VOLTS * adc_scale,
        leak=gain,
    )


class Twin:
    """Read `deflection`, `sensor_volts` and `second_level`, then `advance` with the sample's drives."""

    def __init__(self, model: TwinModel, seed: int = 0) -> None:
        self._model = model
        self._random = np.random.default_rng(seed)
        self._history = np.zeros(len(model.taps))
        self._in_transit = deque([0.0] * model.delay_drives)
        self._drives = self._samples = 0
        self._disturbance = model.disturbance_record(seed)
        self._state = np.zeros(len(model.transition))
        self.deflection = 0.0
        self.sensor_volts = model.unforced_volts
        longest = round(model.drift.delays_samples.max()) if model.drift else 0
        self._drifting = deque([0.0] * (longest + 1), longest + 1)
        self._meter_random = np.random.default_rng([seed, 1])  # so that a meter does not change the rig's own noise
        self.second_level = self._lagging = model.second.levels.item(0) if model.second else 0.0

    def advance(self, drives_volts: Sequence[float]) -> None:
        model, effective = self._model, 0.0
        low, high = model.amplitude_range
        for drive in drives_volts:
            self._in_transit.append(model.curve(min(max(self._amplitude(drive), low), high)))
            effective += self._in_transit.popleft()
        white, hiss = self._random.standard_normal(2).tolist()
        place = self._samples / model.drift.knot_samples if model.drift else 0.0
        if model.drift:
            self._drifting.appendleft(effective)
            delay = int(at_knots(model.drift.delays_samples, place) + 0.5)
            effective = at_knots(model.drift.gains, place) * self._drifting[delay]
        self._state[-2:] = effective / model.drives_per_sample, white
        self._state = model.transition @ self._state
        self.deflection, turbulence = self._state[-2:].tolist()
        if abs(self.deflection) > RUNAWAY_VOLTS:
            self._state *= RUNAWAY_VOLTS / abs(self.deflection)
        self._samples += 1
        self.deflection += self._disturbance.item(self._samples % len(self._disturbance))
        for turns, amplitude in model.tones:
            self.deflection += amplitude * math.sin(2 * math.pi * turns * self._samples)
        extras = turbulence + model.noise_volts * hiss + model.leak * drives_volts[-1]
        self.sensor_volts = model.unforced_volts + self.deflection + extras
        if model.second:
            self._advance_second(model.second, place)

    def _advance_second(self, signal: SecondSignal, place: float) -> None:
        wanted = at_knots(signal.levels, place) + signal.amplitude * math.sin(
            2 * math.pi * signal.turns * self._samples
        )
        self._lagging += signal.following * (wanted - self._lagging)
        level = signal.pulled_level if self._samples >= signal.pulled_sample else self._lagging
        self.second_level = level + signal.noise * self._meter_random.standard_normal()

    def _amplitude(self, drive: float) -> float:
        model, history = self._model, self._history
        if not model.carrier_turns:
            return drive
        history[1:] = history[:-1]
        history[0] = drive
        analytic = complex(model.taps @ history)
        self._drives += 1
        if not model.signed:
            return abs(analytic)
        # A plant that tells the carrier's sign must know its phase.
        phase = 2 * math.pi * model.carrier_turns * (self._drives - 1 - len(history) // 2)
        return -(analytic * cmath.exp(-1j * phase)).imag
