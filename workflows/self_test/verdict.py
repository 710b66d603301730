"""The self-test's checks, and the likely cause of a failure. The limits are assumed, and no board has tried them."""

import math
import re
from dataclasses import dataclass

import numpy as np

from coanda.contract.converters import DACS
from coanda.contract.registers import LINK_RATE_HZ, Fault
from coanda.signals.loopback import NEAR_ENOUGH, ConverterFigures, LoopbackRecords, arrived

GAIN_TOLERANCE = 0.05  # the ADC's reference is the board's supply
OFFSET_V = 0.04
LINEARITY_LSB = {"ad5541a": 4.0, "dac121s101": 12.0}  # of the ADC, for both converters together
NOISE_LSB = 4.0
CARRIER_TOLERANCE = 0.1
_BOARD_DELAY_S = 8e-6  # the two frames and the core, on the slower board
_LSB_RATIO = DACS["dac121s101"].span_volts / DACS["ad5541a"].span_volts * 2**4

CAUSES = {
    "swapped_pmods": "The ADC does not answer. The Pmods are probably swapped, or in the wrong row, or the ADC's is "
    "missing. Unplug the board before you move them.",
    "no_wire": "Nothing that the DAC sends reaches the ADC, so there is probably no wire. Join the DAC's output to the "
    "ADC's first input, with no sensor on it, and check that the DAC's Pmod is seated.",
    "wrong_dac": "The ADC reads the drive scrambled or at the wrong scale, so this is probably the wrong DAC. The "
    "bitstream is for the {dac}. Fit that, or set converters.dac to the one that you have and build again.",
    "rig_attached": "The ADC reads something other than the DAC, so a rig is probably still attached. Disconnect the "
    "sensor, the amplifier and any filter, and join the DAC's output straight to the ADC's input.",
    "stuck_bits": "A converter has a stuck bit. Reseat both Pmods, and replace the one that still fails.",
    "link": "The link lost samples. Plug the board straight into the computer, close busy programs, and try again.",
    "gain": "The gain is off. Check the board's 3.3 V supply, which is the ADC's reference, and that nothing else "
    "loads the DAC.",
    "offset": "The offset is too large. Join the two Pmods' grounds with a second wire.",
    "linearity": "The readings are not on a straight line. Check that nothing loads the DAC, and that the wire is "
    "firm.",
    "noise": "The readings are noisy. Shorten the wire, run a ground wire beside it, and try another USB port.",
    "carrier": "The carrier is too weak or too strong. Take away any filter or long cable between the converters.",
}


@dataclass(frozen=True)
class Check:
    name: str
    found: str
    limit: str
    passed: bool | None  # None if it could not be measured

    @property
    def cells(self) -> tuple[str, ...]:
        result = "not measured" if self.passed is None else "passed" if self.passed else "FAILED"
        return self.name[0].upper() + self.name[1:], self.found, self.limit, result


def checks_of(figures: ConverterFigures) -> list[Check]:
    hardware, lost, samples = figures.records.hardware, figures.lost, figures.samples
    may_lose = math.floor(samples * max(1 - LINK_RATE_HZ / hardware.sample_rate_hz, 0))
    linearity = LINEARITY_LSB[hardware.dac]
    delay = math.ceil(hardware.sample_rate_hz * (_BOARD_DELAY_S + DACS[hardware.dac].settling_s))

    def within(name: str, value: float, form: str, low: float, high: float) -> Check:
        found, least, most = (re.sub("^1 samples", "1 sample", form.format(each)) for each in (value, low, high))
        limit = f"{least} to {most}" if low else f"up to {most}" if high else most
        return Check(name, "", limit, None) if math.isnan(value) else Check(name, found, limit, low <= value <= high)

    def bits(name: str, found: dict[int, bool]) -> Check:
        stuck = [str(bit) for bit in sorted(found) if found[bit]]
        words = f"stuck: {', '.join(stuck)}" if stuck else f"{len(found)} seen to work"
        return Check(name, words, "none stuck", not stuck) if found else Check(name, "", "none stuck", None)

    checks = [
        within("link", lost if samples else math.nan, "{:.0f} lost", 0, may_lose),
        within("gain", figures.gain, "{:.3f}", 1 - GAIN_TOLERANCE, 1 + GAIN_TOLERANCE),
        within("offset", 1e3 * figures.offset_v, "{:.1f} mV", -1e3 * OFFSET_V, 1e3 * OFFSET_V),
        within("linearity", figures.linearity_lsb, "{:.1f} LSB", 0, linearity),
        within("noise", figures.noise_lsb, "{:.1f} LSB", 0, NOISE_LSB),
        bits("ADC bits", figures.adc_bits),
        bits("DAC bits", figures.dac_bits),
        within("delay", figures.delay_samples, "{:.0f} samples", 0, delay),
    ]
    if figures.records.carrier_hz:
        checks.append(within("carrier", figures.carrier_gain, "{:.3f}", 1 - CARRIER_TOLERANCE, 1 + CARRIER_TOLERANCE))
    return checks


def cause_of(figures: ConverterFigures, checks: list[Check]) -> str | None:
    """A key of CAUSES, or None for a good board."""
    records, failed = figures.records, [check.name for check in checks if check.passed is False]
    if Fault.SENSOR_UNPLUGGED in records.faults:
        return "swapped_pmods"
    if not figures.sine and not records.faults:
        return "link"
    if _is_the_other_dac(figures):
        return "wrong_dac"
    if "ADC bits" in failed or "DAC bits" in failed:
        return "stuck_bits"
    if records.faults or not (abs(figures.gain - 1) < NEAR_ENOUGH and abs(figures.offset_v) < 4 * OFFSET_V):
        return "rig_attached" if _is_alive(figures) else "no_wire"
    if "delay" in failed:
        return "rig_attached"
    if "noise" in failed:  # which spoils the other figures
        return "noise"
    return failed[0] if failed else None


def shows_wire(records: LoopbackRecords) -> bool:
    """Whether the ADC follows the DAC as only a wire would, though perhaps through a stuck bit."""
    figures = ConverterFigures(records)
    if not figures.sine:
        return False
    follows = abs(figures.gain - 1) < NEAR_ENOUGH
    lags = any(check.name == "delay" and check.passed is False for check in checks_of(figures))
    # A slow carrier's steps are timed only through a plain wire, and a stuck bit can swallow so small a step.
    if lags and (follows or not records.carrier_hz) and not _leaps(figures):
        return False
    # A stuck top bit shifts one half of the sine, and leaves the slope of each.
    halves = [side * figures.sine.shape > 0.2 for side in (1, -1)]
    slopes = np.array([np.polyfit(figures.sent_v[half], figures.sine.readings[half], 1)[0] for half in halves])
    in_halves = slopes.prod() > 0 and (np.abs(np.abs(slopes) - 1) < NEAR_ENOUGH).all()
    return bool(follows or in_halves or any(figures.dac_bits.values()))


def _leaps(figures: ConverterFigures) -> bool:
    """Whether the readings jump in each period of the sine, as at a stuck bit. Neither noise nor a lag does that."""
    moves = np.abs(arrived(np.diff(figures.records.sine))) / figures.adc_lsb_v
    return bool(len(moves) and np.quantile(moves, 1 - figures.records.sine_turns) > 8 * (np.median(moves) + 1))


def _is_the_other_dac(figures: ConverterFigures) -> bool:
    """Whether the other DAC is fitted.

    An AD5541A reads a 12-bit word as small, and a DAC121S101 sleeps on most others.
    """
    records = figures.records
    if records.hardware.dac == "dac121s101":
        return abs(figures.gain * _LSB_RATIO - 1) < 0.2 and abs(figures.offset_v) < OFFSET_V
    driven = np.concatenate([records.ramp, records.sine])
    if abs(figures.gain / _LSB_RATIO - 1) < 0.2:
        return True
    if np.count_nonzero(driven < OFFSET_V) < 0.3 * len(driven) or not len(readings := arrived(driven)):
        return False
    leaps = np.abs(arrived(np.diff(driven))).max(initial=0) > 2.6  # further than an AD5541A can go
    return bool(leaps or (readings[0] < OFFSET_V and readings.max() > 8 * records.sine_amplitude_v))


def _is_alive(figures: ConverterFigures) -> bool:
    """Whether the reading answers the drive in any way, or is as restless as a sensor's."""
    records = figures.records
    readings = arrived(records.rest, records.ramp, records.sine, records.steady)
    return bool(len(readings)) and readings.std() > 0.5 * NOISE_LSB * figures.adc_lsb_v
