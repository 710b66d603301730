"""The multiply-accumulate unit of a core with a meter, whose mantissas and delays can come from a gain table.

It needs no multiplier of its own to interpolate. A microprogram sums a row with the table's point below the place, sums
the rise to the point above in another, and adds that rise times the place's fraction.
"""

from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib.wiring import In

from coanda.contract import bank
from coanda.contract.formats import WORD_BITS, Rail
from coanda.contract.microprogram import LINE_WORD, MAX_TERMS, PAD_WORD, Port, Term
from coanda.contract.parameters import Parameters
from coanda.contract.second_channel import (
    CELL_BITS,
    LOOKUP_BITS,
    MAX_PAD,
    PLACE_FRACTION,
    POINTS,
    SLOT_BITS,
    SLOTS,
    Lookup,
)

from ..fixed import flipped
from ..parts import delayed, has
from .banks import Banked
from .locator import Location
from .mac import LINE_LENGTH, Mac, MacModel

_CELL_SHIFT = PLACE_FRACTION - CELL_BITS
_PAD_BITS = MAX_PAD.bit_length()
_TABLE, _ABOVE, _NEGATED, _FRACTION = map(int, Lookup)  # plain integers are far quicker in the model


class ScheduledMac(Mac):
    """While it is not following, it is a plain Mac, and its pad line has no delay."""

    location: In(Location)

    def _mantissa(self, m: Module, banked: Banked, address: Value) -> Value:
        own, place, following = super()._mantissa(m, banked, address), self.location.place, self.location.following
        lookup = banked.memory("lookups", bank.OPERATIONS, MAX_TERMS, LOOKUP_BITS, address, first_bit=bank.UPPER_HALF)
        index = Cat(lookup[:SLOT_BITS], place[PLACE_FRACTION:] + has(lookup, Lookup.ABOVE))
        entry = banked.memory("gains", bank.GAINS, POINTS * SLOTS, WORD_BITS, index)
        from_table, negated, fraction = (
            delayed(m, following & has(lookup, flag)) for flag in (Lookup.TABLE, Lookup.NEGATED, Lookup.FRACTION)
        )
        return Mux(from_table, flipped(entry, negated), Mux(fraction, place[:PLACE_FRACTION], own))

    def _line(self, m: Module, line_delay: Value, source: Value, target: Value) -> tuple[Value, Value, Value]:
        """Both lines share one head. The pad line lies in the room between the pages and the delay line."""
        location, head, filled = self.location, Signal(range(LINE_LENGTH)), Signal()
        with m.If(self.i.valid):
            m.d.sync += [head.eq(head + 1), filled.eq(filled | head.all())]
            with m.If(self.i.payload.hold):
                m.d.sync += [head.eq(0), filled.eq(0)]
        cell = Banked(m, self.bank, self._image).memory(
            "delays", bank.DELAYS, bank.DELAY_WORDS, len(head) + _PAD_BITS, location.place[_CELL_SHIFT:]
        )
        padded, padding = source[1], target == PAD_WORD  # that bit tells Port.PADDED from Port.LINE
        from_table = Mux(padded, cell[len(head) :], cell[: len(head)])
        back = head - Mux(location.following, from_table, Mux(padded, 0, line_delay))
        tail = Mux((back < 0) & ~filled, 0, back)[: len(head)]  # until the line has filled, it gives the held value

        def within(pad_line: Value, pointer: Value) -> Value:
            return Cat(pointer[:_PAD_BITS], pointer[_PAD_BITS] | pad_line, ~pad_line)

        return within(padded, tail), (target == LINE_WORD) | padding & location.scheduled, within(padding, head)


class ScheduledMacModel(MacModel):
    """Set `place` before each sample. With None, and no gain table, it is the plain model."""

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        self.place: int | None = None

    def update(self, control: int, limited: Rail) -> None:
        if self.place is not None:
            self._terms = tuple(self._looked_up(term, self.place) if term.lookup else term for term in self._terms)
        super().update(control, limited)

    def _looked_up(self, term: Term, place: int) -> Term:
        assert self.parameters.gain_table
        point, fraction = divmod(place, 1 << PLACE_FRACTION)
        source, target, mantissa, exponent, ends_row, lookup = term
        if lookup & _TABLE:
            mantissa = self.parameters.gain_table.mantissas[point + bool(lookup & _ABOVE)][lookup % SLOTS]
            mantissa = ~mantissa if lookup & _NEGATED else mantissa
        elif lookup & _FRACTION:
            mantissa = fraction
        return Term(source, target, mantissa, exponent, ends_row)

    def _line_of(self, target: int) -> tuple[Port, int] | None:
        table = self.parameters.gain_table
        if not table or target < PAD_WORD:
            return super()._line_of(target)
        own = self.parameters.settings.line_delay, 0
        delay, pad = own if self.place is None else table.delays[self.place >> _CELL_SHIFT]
        return (Port.LINE, delay) if target == LINE_WORD else (Port.PADDED, pad)
