"""The quantiser: joins the microprograms, the table and settings, and judges the result."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from coanda.contract.errors import InputError
from coanda.contract.formats import CODES, SENSOR_SHIFT
from coanda.contract.microprogram import CONDITIONAL, NEW, OUTPUT_TERMS, WORDS, Port, Term
from coanda.contract.parameters import BLOCK_BITS, USUAL_SATURATED_S, Hardware, Parameters, Settings
from coanda.contract.ramp import ramp_settings, with_ramp
from coanda.contract.results import Described

from ..controller import analysis
from ..controller.cautions import hazards_of
from ..controller.design import Design, as_design
from ..lti.system import System, spectral_radius
from ..plant.curve import Curve, curve_of
from ..plant.model import Plant
from ..rig.schema import Rig
from .assemble import Assembler, WordFormat
from .gain_table import analogue_scale, gain_table, pulled_reference_hazard
from .inverse_table import Limits, TableFit, control_counts, followed_limits, inverse_table
from .rows import program_of

_TRACKING_SHARE = 0.05  # of the working point
_RAMP_TOLERANCE = 0.02
_LONGEST_WAIT_SAMPLES = 1 << 32
_LEAST_BAND_LSB = 32  # two 12-bit codes


@dataclass(frozen=True)
class Quantised(Described):
    parameters: Parameters
    formats: list[WordFormat]
    margins: analysis.Margins  # of the controller as the microprogram computes it, with the delay
    table_error_lsb: float
    _other_warnings: tuple[str | None, ...] = ()

    @property
    def headroom_bits(self) -> float:
        return min(word.headroom_bits for word in self.formats)

    @property
    def warnings(self) -> list[str]:
        found = []
        if self.headroom_bits < 0:
            found.append(
                "If the error stays at full scale, a state of the controller can reach its limit. A flag reports that. "
                "Stronger anti-windup or a lower gain prevents it."
            )
        return [*found, *filter(None, self._other_warnings)]


def _assembled(design: Design) -> tuple[Assembler, tuple[Term, ...], tuple[Term, ...], System]:
    """The words, the two microprograms, and the feedback that they compute."""
    hardware = design.rig.hardware
    assembler = Assembler(program_of(design.law, hardware), hardware, scheduled=bool(design.law.schedule))
    step, hold = assembler.microprograms()
    feedback = feedback_of(step, hardware)
    if any(analysis.closed_loop_radius(case.plant, feedback) >= 1 for case in design.cases):
        raise InputError("controller: the loop is unstable once quantised. Choose a design with more margin.")
    return assembler, step, hold, feedback


def fits_the_datapath(design: Design) -> bool:
    try:
        _assembled(design)
    except InputError:
        return False
    return True


def quantise(design: Design) -> Quantised:
    """The controller in integers, with every format chosen from worst-case bounds."""
    design = as_design(design)
    rig, hardware = design.rig, design.rig.hardware
    assembler, step, hold, feedback = _assembled(design)
    settings = _settings(design)
    table = inverse_table(design.curve, hardware)
    parameters = Parameters(
        name=design.name,
        unit=rig.sensor.unit,
        units_per_volt=float(rig.sensor.units_per_volt),
        hardware=hardware,
        ceiling=min(int(rig.actuator.ceiling / hardware.dac_lsb_volts), CODES // (2 if hardware.centred else 1) - 1),
        tare=rig.tare,
        block_bits=_block_bits(design),
        settings=settings,
        step=step,
        hold=hold,
        table=table.entries,
        adc_low=round(rig.adc_low_volts / hardware.adc_lsb_volts),
        second=rig.second_channel,
        gain_table=gain_table(design.law, assembler.slots, rig),
        analogue=analogue_scale(design, settings.tolerance),
    )
    parameters = with_ramp(parameters, rig.actuator.ramp_ms * 1e-3 * rig.sample_rate_hz)
    hazards = [*hazards_of(design), _ramp_hazard(parameters, rig), pulled_reference_hazard(design, parameters.analogue)]
    parameters = replace(parameters, hazard=next(filter(None, hazards), None))
    margins = analysis.margins(design.plant, feedback, rig.sample_rate_hz)
    error_lsb, table_warning = (table.error_lsb, _table_warning(table, rig)) if settings.use_table else (0.0, None)
    warnings = table_warning, _block_warning(parameters, design)
    return Quantised(parameters, assembler.formats(), margins, error_lsb, warnings)


def _ramp_hazard(parameters: Parameters, rig: Rig) -> str | None:
    """Why the board cannot ramp in the time asked, if so. Its slowest ramps move by whole fractions of an LSB."""
    asked_ms, sample_ms = rig.actuator.ramp_ms, 1e3 / rig.sample_rate_hz
    taken_ms = ramp_settings(parameters).samples * sample_ms
    if taken_ms < (1 - _RAMP_TOLERANCE) * asked_ms - sample_ms:
        return (
            f"actuator.ramp_ms: the gateware cannot time a ramp of {asked_ms:g} ms with these limits and this sample "
            f"rate. The nearest that it can is {math.floor(taken_ms)} ms. Use that."
        )
    return None


def _table_warning(table: TableFit, rig: Rig) -> str | None:
    if table.follows:
        return None
    worst = table.drive_errors_lsb.argmax()
    return (
        f"Near {table.amplitudes_v[worst]:.3f} V the curve is too flat, or bends too sharply, for the inverse table. "
        f"The drive can be {table.drive_errors_lsb[worst]:.0f} LSB off, which `verify` may report. The table moves the "
        f"effective control by at most {100 * table.effective_error:.2g} % of its range. {_remedy(rig)}"
    )


def _remedy(rig: Rig) -> str:
    def curve_within(limits: Limits) -> Curve:
        return curve_of(rig.actuator.model_copy(update={"limits_volts": list(limits)}))

    low, high = rig.actuator.limits_volts
    with suppress(InputError):  # narrower limits may leave the control no range
        low, high = followed_limits(curve_within, (low, high), rig.hardware)
        if inverse_table(curve_within((low, high)), rig.hardware).follows:
            return f"Set actuator.limits_volts to [{low:g}, {high:g}] to leave that part out."
    return "To pass `verify`, use a gentler curve, or limits that leave that part out."


def _block_bits(design: Design) -> int:
    """The length of a status block. It must outlast the plant's response, or a slow plant looks like a stuck sensor."""
    plant = design.plant
    time_constant = 1 / (1 - spectral_radius(plant.system.a)) if plant.stable else _samples_to_be_seen(design)
    bits = round(math.log2(2 * (plant.delay_samples + time_constant)))
    return min(max(bits, design.rig.hardware.tick_bits), BLOCK_BITS[-1])


def _block_warning(parameters: Parameters, design: Design) -> str | None:
    longest = 1 << BLOCK_BITS[-1]
    if parameters.block_bits < BLOCK_BITS[-1] or _samples_to_be_seen(design) <= longest:
        return None
    return (
        f"This plant can take over {longest / design.rig.sample_rate_hz:.2g} s to move the ADC by one code, which is "
        "the longest that a board can wait at this sample rate. It may stop a good loop with `sensor_stuck`. Lower "
        "sample_rate_hz, or amplify the sensor."
    )


def _samples_to_be_seen(design: Design) -> int:
    """About how long the least move of the control that a board watches for takes to move the ADC's code."""
    return _samples_to_move(design.plant, design.rig.actuator.ceiling / 8, design.rig.adc_step_volts)


def _samples_to_move(plant: Plant, step_volts: float, output_volts: float) -> int:
    """The first power of two at which this step has moved the output so far, leaving out the delay.

    An inverse response does not count, so a stable plant must have moved towards its final value.
    """
    a, b, c, d = plant.system
    state, samples = b * step_volts, 1
    while samples < _LONGEST_WAIT_SAMPLES:
        moved = c @ state + d * step_volts
        if (moved * math.copysign(1, plant.dc_gain) if plant.stable and plant.dc_gain else abs(moved)) >= output_volts:
            break
        state, a, samples = state + a @ state, a @ a, 2 * samples
    return samples


def max_saturated_s(design: Design) -> float:
    """Twice the time in which the slowest plant clearly answers a full drive, if that is longer than the usual time.

    A clear answer is one time constant's share of the final value, or a quarter of the sensor's range.
    """
    rig, peak, hardware = design.rig, design.rig.actuator.peak_volts, design.rig.hardware

    def answer_samples(plant: Plant) -> int:
        clear = min(
            -math.expm1(-1) * abs(plant.dc_gain) * peak if plant.stable else math.inf, hardware.adc_span_volts / 4
        )
        return plant.delay_samples + _samples_to_move(plant, peak, clear)

    slowest_s = 2 * max(answer_samples(case.plant) for case in design.cases) / rig.sample_rate_hz
    return float(rig.actuator.max_saturated_s or min(max(slowest_s, USUAL_SATURATED_S), hardware.longest_saturated_s))


def _settings(design: Design) -> Settings:
    rig, hardware = design.rig, design.rig.hardware
    low, high = control_counts(design.curve, hardware)
    lsb = rig.sensor.units_per_volt * hardware.adc_lsb_volts
    band = rig.controller.tracking_band or max(_TRACKING_SHARE * abs(design.working_point), _LEAST_BAND_LSB * lsb)
    return Settings(
        low=low,
        high=high,
        carrier_step=hardware.carrier_step(rig.actuator.carrier_hz),
        use_table=not design.curve.linear,
        line_delay=design.law.shaper.delay_samples if design.law.shaper else 0,
        ramp_step=0,  # it depends on the table too, so it is set last
        reference=int(np.clip(round(design.reference / lsb), 1 - CODES, CODES - 1)),
        tolerance=round(band / lsb),
        max_saturated_s=max_saturated_s(design),
    )


def feedback_of(step: tuple[Term, ...], hardware: Hardware) -> System:
    """The feedback law that a microprogram computes, from error volts to control volts."""
    basis = np.eye(WORDS + 1)  # the old words, then the error
    new = np.zeros((WORDS, WORDS + 1))
    unsaturated = step[OUTPUT_TERMS - 1].target
    for term in step:
        if term.source < NEW + WORDS:
            operand = basis[term.source] if term.source < NEW else new[term.source - NEW]
        elif term.source >= CONDITIONAL:
            operand = new[term.source - CONDITIONAL]
        elif term.source in (Port.MEASURED, Port.CONTROL):
            operand = -basis[-1] if term.source == Port.MEASURED else new[unsaturated]
        else:
            continue
        new[term.target] += term.coefficient * operand
    used = np.flatnonzero(new[:, :-1].any(axis=0))
    into, out = (1 << SENSOR_SHIFT) / hardware.adc_lsb_volts, hardware.control_count_volts
    return System(
        new[np.ix_(used, used)], new[used, -1] * into * out, new[unsaturated, used], new[unsaturated, -1] * into * out
    )
