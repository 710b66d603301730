"""Scaling each word, rounding each coefficient, and ordering the terms for the pipeline."""

import math
from dataclasses import dataclass

from coanda.contract.errors import InputError
from coanda.contract.formats import COEFFICIENT_FRACTIONS, SENSOR_SHIFT, WORD_BITS
from coanda.contract.microprogram import (
    CONDITIONAL,
    CONTROL_READY,
    LINE_WORD,
    MAX_TERMS,
    NEW,
    OUTPUT_TERMS,
    PAD_WORD,
    Port,
    Term,
    earliest_position,
)
from coanda.contract.parameters import Hardware
from coanda.contract.second_channel import PLACE_FRACTION, SLOTS, Lookup

from .gain_table import LookedUp, Scheduled
from .program import LINE, PAD, WORD_RANGE, Conditional, Old, Program, Row, Source, rounded, rounded_alike

_LARGEST_COEFFICIENT = 0.99 * WORD_RANGE / (1 << COEFFICIENT_FRACTIONS[0])
_SPARE = 1.25  # range kept above each worst-case bound
# In DAC LSB of control, at the worst case. A term that does less is dropped, and a rounding error
# that does more is given a second term.
_NEGLIGIBLE = 0.002
_NOTICEABLE = 0.03


@dataclass(frozen=True)
class WordFormat:
    name: str
    lsb_volts: float
    bound_volts: float
    bits: int = WORD_BITS

    @property
    def headroom_bits(self) -> float:
        """How far the range is above the worst case. Below zero, some input saturates the word."""
        return math.log2(WORD_RANGE * self.lsb_volts) - math.log2(max(self.bound_volts, self.lsb_volts))

    @property
    def q_format(self) -> str:
        """Integer bits with the sign, then fraction bits, with the value in volts."""
        fraction = -round(math.log2(self.lsb_volts))
        return f"Q{self.bits - fraction}.{fraction}"


class Assembler:
    def __init__(self, program: Program, hardware: Hardware, scheduled: bool = False) -> None:
        self._program, self._dac_lsb = program, hardware.dac_lsb_volts
        self._sensor_lsb = hardware.adc_lsb_volts / (1 << SENSOR_SHIFT)
        sensor = (self._sensor_lsb, hardware.adc_span_volts)
        control = (hardware.control_count_volts, hardware.dac_span_volts)
        in_sensor_units = (Port.MEASURED, Port.REFERENCE, Port.LINE, Port.PADDED)
        self._ports = dict.fromkeys(Port, control) | dict.fromkeys(in_sensor_units, sensor)
        lines = {LINE: LINE_WORD} | ({PAD: PAD_WORD} if scheduled else {})
        names = ["unsaturated", *(name for name in program.words if name not in ("unsaturated", *lines))]
        if len(names) > (most := min(lines.values())):
            raise self._too_large(f"{len(names)} words, and the datapath has {most}")
        self._numbers = {name: number for number, name in enumerate(names)} | lines
        self._slots: dict[Scheduled, list[int]] = {}
        self._lsb = {
            name: word.lsb or self._fitting(word.bound * _SPARE / WORD_RANGE) for name, word in program.words.items()
        }
        self._coarsen()
        for rise, name in program.rises.items():  # the two rows share their mantissas
            self._lsb[rise] = self._lsb[name]

    @property
    def slots(self) -> list[list[int]]:
        """Each slot's mantissa at every point, once the microprograms are made."""
        return list(self._slots.values())

    def formats(self) -> list[WordFormat]:
        words = self._program.words
        return [WordFormat(name, self._lsb[name], words[name].bound) for name in self._numbers if name in words]

    def microprograms(self) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
        step, hold = self._schedule(self._program.step), self._schedule(self._program.hold)
        if len(step) + len(hold) > MAX_TERMS:
            raise self._too_large(f"{len(step) + len(hold)} terms, and a bank holds {MAX_TERMS}")
        if len(self._slots) > SLOTS:
            raise self._too_large(f"{len(self._slots)} gains that follow the meter, and a bank holds {SLOTS}")
        return step, hold

    @staticmethod
    def _too_large(need: str) -> InputError:
        return InputError(
            f"controller: does not fit the datapath: it needs {need}. Give it fewer states or notches. LQG has a "
            "state for each of the plant's."
        )

    def _fitting(self, lsb: float) -> float:
        """The least LSB from `lsb` up that is a power of two times the sensor's, so the integrator adds exactly."""
        return self._sensor_lsb * 2.0 ** math.ceil(math.log2(min(max(lsb / self._sensor_lsb, 2.0**-60), 2.0**60)))

    def _scale(self, source: Source) -> tuple[float, float]:
        """A source's LSB, and the most that it can hold."""
        if isinstance(source, Port):
            return self._ports[source]
        name = source if isinstance(source, str) else source[0]
        return self._lsb[name], min(self._program.words[name].bound, self._lsb[name] * WORD_RANGE)

    def _coarsen(self) -> None:
        """Make a word's LSB coarser where its inputs would otherwise need coefficients that are out of range."""
        for _ in self._program.words:
            for name, terms in (*self._program.step, *self._program.hold):
                sizes = [abs(gain) * self._scale(source)[0] for source, gain in terms if gain is not Lookup.FRACTION]
                if sizes and self._program.words[name].lsb is None:
                    largest = max(sizes)
                    self._lsb[name] = max(self._lsb[name], self._fitting(largest / _LARGEST_COEFFICIENT))

    def _number(self, source: Source) -> int:
        if isinstance(source, Port):
            return int(source)
        if isinstance(source, Conditional):
            return CONDITIONAL + self._numbers[source.word]
        return self._numbers[source.name] if isinstance(source, Old) else NEW + self._numbers[source]

    def _terms(self, row: Row, may_split: bool) -> list[Term]:
        name, gains = row
        word, terms = self._program.words[name], []
        for source, gain in gains:
            lsb, most = self._scale(source)
            if isinstance(gain, LookedUp | Lookup):
                terms.append(self._looked_up(self._number(source), self._numbers[name], gain, lsb / self._lsb[name]))
                continue
            assert not isinstance(gain, Scheduled)
            effect = most / lsb * self._lsb[name] * word.influence / self._dac_lsb  # of a coefficient of 1
            left = gain * lsb / self._lsb[name]
            if left == 0 or (name.startswith(("state", "shaper", "prepared")) and abs(left) * effect < _NEGLIGIBLE):
                continue
            for _ in range(2 if may_split else 1):
                terms.append(Term(self._number(source), self._numbers[name], *rounded(left), False))
                left -= terms[-1].coefficient
                if abs(left) * effect < _NOTICEABLE:
                    break
        return terms

    def _looked_up(self, source: int, target: int, gain: LookedUp | Lookup, scale: float) -> Term:
        """A term that reads the gain table. Its own mantissa is the fallback controller's, whose gains do not move."""
        if isinstance(gain, Lookup):
            return Term(source, target, 0, COEFFICIENT_FRACTIONS.index(PLACE_FRACTION), False, int(gain))
        (own, *points), exponent = rounded_alike([scale * each for each in (gain.gain.fallback, *gain.gain.points)])
        self._slots[gain.gain] = points
        slot = list(self._slots).index(gain.gain)
        return Term(source, target, own * (gain.lookup == Lookup.TABLE), exponent, False, int(gain.lookup) + slot)

    def _schedule(self, rows: list[Row]) -> tuple[Term, ...]:
        microprogram: list[Term] = []
        row_ends: dict[int, int] = {}
        for row in rows:
            idle = Term(0, self._numbers[row[0]], 0, 0, False)
            length = len(microprogram) + (1 if microprogram else OUTPUT_TERMS)
            terms = self._terms(row, may_split=bool(microprogram))
            readiness = [max(earliest_position(t.source, row_ends) or 0, CONTROL_READY * bool(t.lookup)) for t in terms]
            for ready, term in sorted(zip(readiness, terms, strict=True)):
                microprogram += [idle] * (ready - len(microprogram)) + [term]
            microprogram += [idle] * (length - len(microprogram))
            microprogram[-1] = microprogram[-1]._replace(ends_row=True)
            row_ends[idle.target] = len(microprogram) - 1
        return tuple(microprogram)
