"""The records of a self-test, and the converters' figures that they give. Volts are at the Pmods' pins."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from coanda.contract.converters import ADCS, DACS
from coanda.contract.parameters import Hardware
from coanda.contract.registers import Fault

from .tones import Samples, fit_sine

NEAR_ENOUGH = 0.25  # a gain further from 1 than this is not a wire's
_BINS, _LEAST_IN_BIN = 48, 8
_LEAST_SAMPLES = 100
_CLEAR = 8.0  # standard errors
_LEAST_CYCLES = 4  # between an aliased carrier and its mirror image, over the record
_HIGHEST_CARRIER_HZ = 100e3  # assumed: the filter on the ADC's Pmod may weaken a faster one past the tolerance


@dataclass
class LoopbackRecords:
    """A lost sample is NaN. A fault can stop the board part of the way through, and then later records are empty."""

    hardware: Hardware
    carrier_hz: float
    zero_v: float  # the DAC's pin with no drive
    sine_centre_v: float
    sine_amplitude_v: float
    sine_turns: float  # in each sample
    step_v: tuple[float, float]  # drives, or a slow carrier's amplitudes
    faults: Fault = field(default_factory=lambda: Fault(0))
    rest: Samples = field(default_factory=lambda: np.empty(0))
    ramp: Samples = field(default_factory=lambda: np.empty(0))  # the sine, while the board opens its limits
    sine: Samples = field(default_factory=lambda: np.empty(0))
    sine_control: Samples = field(default_factory=lambda: np.empty(0))
    steps: list[Samples] = field(default_factory=list)  # each from one sample ahead of its step
    steady: Samples = field(default_factory=lambda: np.empty(0))  # the carrier at the sine's amplitude, or its centre


@dataclass(frozen=True)
class Sine:
    """Fitted at a known frequency, to the samples that arrived."""

    centre: float
    phasor: complex
    shape: Samples  # from -1 to 1, at each of those samples
    readings: Samples

    @property
    def residual(self) -> Samples:
        return self.readings - self.centre - abs(self.phasor) * self.shape


def sine_in(record: Samples, turns: float) -> Sine:
    (centre, phasor), places = fit_sine(record, turns), np.flatnonzero(np.isfinite(record))
    return Sine(centre, phasor, np.cos(2 * np.pi * turns * places + np.angle(phasor)), record[places])


def arrived(*records: Samples) -> Samples:
    return (values := np.concatenate(records))[np.isfinite(values)]


class ConverterFigures:
    """A figure that the records cannot give is NaN."""

    def __init__(self, records: LoopbackRecords) -> None:
        self.records, hardware = records, records.hardware
        self._adc, self._dac = ADCS[hardware.adc], DACS[hardware.dac]
        self.adc_lsb_v = self._adc.span_volts / 2**self._adc.bits
        enough = len(arrived(records.sine)) >= _LEAST_SAMPLES
        self.sine = sine_in(records.sine, records.sine_turns) if enough else None

    @cached_property
    def gain(self) -> float:
        """A carrier's phase is not known, so with one this is never negative."""
        records = self.records
        if not self.sine:
            return math.nan
        sent = self.sine.phasor if records.carrier_hz else sine_in(records.sine_control, records.sine_turns).phasor
        return (
            math.copysign(abs(self.sine.phasor), (self.sine.phasor * sent.conjugate()).real) / records.sine_amplitude_v
        )

    @property
    def offset_v(self) -> float:
        """What the ADC would read with the DAC at 0 V."""
        return self.sine.centre - self.gain * self.records.sine_centre_v if self.sine else math.nan

    @cached_property
    def departures(self) -> tuple[Samples, Samples]:
        """The DAC's voltage in each band of the sine, and the readings' mean distance from a straight line there."""
        if not self.sine:
            return np.empty(0), np.empty(0)
        order = np.argsort(self.sine.shape)
        bands = np.array_split(order, min(_BINS, len(order) // _LEAST_IN_BIN))
        sent, residual = self.sent_v, self.sine.residual / self.adc_lsb_v
        return np.array([sent[band].mean() for band in bands]), np.array([residual[band].mean() for band in bands])

    @property
    def sent_v(self) -> Samples:
        """The DAC's voltage at each of the sine's readings."""
        shape = self.sine.shape * math.copysign(1, self.gain) if self.sine else np.empty(0)
        return self.records.sine_centre_v + self.records.sine_amplitude_v * shape

    @property
    def linearity_lsb(self) -> float:
        return float(np.abs(self.departures[1]).max()) if self.sine else math.nan

    @property
    def noise_lsb(self) -> float:
        """The RMS noise, with the DAC still and clear of 0 V."""
        still = arrived(self.records.rest if self.records.hardware.centred else self.records.steady)
        return float(still.std()) / self.adc_lsb_v if len(still) else math.nan

    @cached_property
    def adc_bits(self) -> dict[int, bool]:
        """Whether it is stuck, for each bit that changed or should have."""
        codes = np.floor(self.records.sine / self.adc_lsb_v + 1e-3)
        leap = np.abs(arrived(np.diff(codes))).max(initial=0)
        codes, found = arrived(codes).astype(int), {}
        for bit in range(self._adc.bits if self.sine else 0):
            if np.ptp(codes >> bit & 1):
                found[bit] = False
            # If no higher bit changes either, the readings wrap round where this one should have.
            elif np.ptp(codes) > _LEAST_IN_BIN and (np.ptp(codes >> bit) or leap > 0.9 * 2**bit):
                found[bit] = True
        return found

    @cached_property
    def dac_bits(self) -> dict[int, bool]:
        """Whether it is stuck, for each bit whose weight in the readings stands clear of the noise."""
        if not self.sine or any(self.adc_bits.values()):
            return {}
        lsb, records = self._dac.span_volts / 2**self._dac.bits, self.records
        # A stuck top bit can turn the sine over, which a carrier's unknown phase would hide.
        sents = [self.sent_v, 2 * records.sine_centre_v - self.sent_v] if records.carrier_hz else [self.sent_v]
        accounts = [_account_for(self.sine.readings / lsb, np.rint(sent / lsb).astype(int)) for sent in sents]
        return min(accounts, key=lambda account: account[0])[1]

    @cached_property
    def delay_samples(self) -> float:
        """The time from a step until the reading has made half of it. Infinite if it never does."""
        records, delays = self.records, []
        first, second = records.step_v
        for before, *after in records.steps:
            along = (before - self.offset_v - records.zero_v * self.gain) / first if records.carrier_hz else 1.0
            if abs(along) > 0.4:
                share = (np.array(after) - before) / ((second - first) * along)
                ends = np.flatnonzero(~(share < 0.5))  # at a lost sample too
                if not len(ends) or np.isfinite(share[ends[0]]):
                    delays.append(ends[0] if len(ends) else math.inf)
        return float(sorted(delays)[len(delays) // 2]) if delays else math.nan

    @property
    def carrier_gain(self) -> float:
        """The gain at the carrier's own frequency, or at its alias."""
        records = self.records
        turns = records.carrier_hz / records.hardware.sample_rate_hz
        cycles = abs(2 * turns - round(2 * turns)) * len(arrived(records.steady))
        if cycles < _LEAST_CYCLES or records.carrier_hz > _HIGHEST_CARRIER_HZ:
            return math.nan
        return abs(sine_in(records.steady, turns).phasor) / records.sine_amplitude_v

    @property
    def samples(self) -> int:
        return sum(map(len, self._long_records))

    @property
    def lost(self) -> int:
        return self.samples - len(arrived(*self._long_records))

    @property
    def _long_records(self) -> tuple[Samples, ...]:
        return self.records.rest, self.records.ramp, self.records.sine, self.records.steady


def _account_for(readings: Samples, words: NDArray[np.int64]) -> tuple[float, dict[int, bool]]:
    """The RMS that is left unexplained, and the bits as `dac_bits` has them. Both arguments are in the DAC's LSB."""
    # The words are known only to about 1 LSB, so the lowest bit cannot be judged.
    bits = {bit: words & 1 << bit for bit in range(1, int(words.max()).bit_length()) if np.ptp(words & 1 << bit)}
    stuck: list[int] = []
    while True:
        working = words - sum(bits[bit] for bit in stuck)
        fits = {bit: _weight(readings, working, bits[bit]) for bit in bits if bit not in stuck}
        clear = {bit: (weight, error) for bit, (weight, error) in fits.items() if error * _CLEAR < 1}
        if not (dead := [bit for bit, fit in clear.items() if _does_nothing(*fit)]):
            break
        stuck.append(max(dead))  # which hides the rest
        if 2 ** stuck[-1] > np.ptp(words) / 4:  # it has bent the sine so far that the words are no longer known
            bits = {stuck[-1]: bits[stuck[-1]]}
    if not abs((line := np.polyfit(working, readings, 1))[0] - 1) < NEAR_ENOUGH:
        return math.inf, {}
    return float(np.std(readings - np.polyval(line, working))), dict.fromkeys(clear, False) | dict.fromkeys(stuck, True)


def _does_nothing(weight: float, error: float) -> bool:
    """Whether a bit takes its whole weight off a straight line. Noise widens the tolerance, at most halfway to 0."""
    return abs(weight + 1) < min(0.3 + 3 * error, 0.5)


def _weight(readings: Samples, words: NDArray[np.int64], column: NDArray[np.int64]) -> tuple[float, float]:
    """The coefficient of `column` in a least-squares fit beside a straight line, and its standard error."""
    basis, both = np.column_stack([np.ones(len(words)), words]), np.column_stack([column, readings])
    new, unexplained = (both - basis @ np.linalg.lstsq(basis, both)[0]).T
    if (power := new @ new) < 1e-6:
        return 0.0, math.inf
    weight = new @ unexplained / power
    return float(weight), float(np.std(unexplained - weight * new) / math.sqrt(power))
