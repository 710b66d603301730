"""The interpolated table that inverts the actuator's curve."""

from typing import Any

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract import bank
from coanda.contract.formats import (
    CONTROL_BITS,
    CONTROL_FRACTION,
    LEVEL_BITS,
    TABLE_BASE_BITS,
    TABLE_DISTANCE_BITS,
    TABLE_ENTRIES,
    TABLE_FINEST_BITS,
    TABLE_FRACTION,
    TABLE_HALF,
    TABLE_OCTAVES,
    TABLE_RISE_BITS,
    TABLE_SEGMENTS_PER_OCTAVE,
)
from coanda.contract.parameters import Parameters

from ..fixed import added, difference, round_off
from ..parts import Multiplier, delayed, flow
from .banks import Banked, BankPort

PLACE_BITS = TABLE_SEGMENTS_PER_OCTAVE.bit_length() - 1
ALONG_BITS = TABLE_FINEST_BITS + TABLE_OCTAVES - 2  # the widest segment
AMPLITUDE_BITS = LEVEL_BITS + 1  # any base plus any rise

TableEntry = data.StructLayout({"base": signed(TABLE_BASE_BITS), "rise": signed(TABLE_RISE_BITS)})


class InverseTable(wiring.Component):
    """Control in, amplitude out. Latency 5, with no register at the end. `i.payload` must hold for that long.

    The control passes straight through if `enable` is low. Outside the limits, as it is while ramping toward limits
    that exclude 0 V, it gets the nearer limit's amplitude.
    """

    LATENCY = 5

    enable: In(1)
    not_low: In(signed(CONTROL_BITS))
    not_high: In(signed(CONTROL_BITS))
    bank: In(BankPort)
    i: In(flow(signed(CONTROL_BITS)))
    o: Out(flow(signed(AMPLITUDE_BITS)))

    def __init__(self, image: list[int]) -> None:
        super().__init__()
        self._image = image
        self.whole_amplitude = Signal(signed(AMPLITUDE_BITS + 4))  # named here for the proofs

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        control = self.i.payload
        above_low, past_high = (delayed(m, difference(control, self.not_low)), delayed(m, control + self.not_high))

        # ~past_high is the distance below the upper limit.
        upper, distance = Signal(), Signal(TABLE_DISTANCE_BITS + 1)
        nearer_high = above_low + past_high >= 0
        inside = (above_low >= 0) & (past_high < 0)
        m.d.sync += [upper.eq(nearer_high), distance.eq(Mux(inside, Mux(nearer_high, ~past_high, above_low), 0))]

        # Each octave's segments are shifted up to the width of the widest. The first two octaves have the same width.
        octave, aligned = Signal(range(TABLE_OCTAVES)), Signal(ALONG_BITS + PLACE_BITS)
        for candidate in range(1, TABLE_OCTAVES):
            with m.If(distance[TABLE_FINEST_BITS + PLACE_BITS + candidate - 1]):
                m.d.comb += octave.eq(candidate)
        m.d.comb += aligned.eq(distance[: len(aligned)] << ~(octave | (octave == 0)))
        index = Cat(aligned[ALONG_BITS:], octave, upper)
        banked = Banked(m, self.bank, self._image)
        entry = TableEntry(banked.memory("entries", bank.TABLE, TABLE_ENTRIES, TableEntry, index, split=True))

        # amplitude = base + rise * along; or, to pass the control, the same sum with it as the base and along = 0
        looks_up = self.enable & ~distance[-1]
        m.submodules.slope = slope = Multiplier(signed(TABLE_RISE_BITS), signed(ALONG_BITS + 1))
        m.d.comb += [slope.a.eq(entry.rise), slope.b.eq(delayed(m, Mux(looks_up, aligned[:ALONG_BITS], 0)))]
        base = Mux(looks_up, entry.base, control.shift_right(CONTROL_FRACTION - TABLE_FRACTION))
        rounded = added(base, slope.product.shift_right(ALONG_BITS), 1)  # the carry is half of the LSB
        m.d.comb += [
            self.whole_amplitude.eq(rounded.shift_right(TABLE_FRACTION)),
            self.o.payload.eq(self.whole_amplitude),
            self.o.valid.eq(delayed(m, self.i.valid, self.LATENCY)),
        ]
        return m


def table_model(control: int, parameters: Parameters, enable: bool) -> int:
    above_low, below_high = control - parameters.settings.low, parameters.settings.high - control
    distance = max(min(above_low, below_high), 0)
    if not enable or distance >> TABLE_DISTANCE_BITS:
        return round_off(control, CONTROL_FRACTION)
    octave = max(distance.bit_length() - TABLE_FINEST_BITS - PLACE_BITS, 0)
    place, along = divmod(distance << ALONG_BITS - TABLE_FINEST_BITS - max(octave - 1, 0), 1 << ALONG_BITS)
    index = (below_high < above_low) * TABLE_HALF + octave * TABLE_SEGMENTS_PER_OCTAVE
    base, rise = parameters.table[index + place % TABLE_SEGMENTS_PER_OCTAVE]
    return round_off((base << ALONG_BITS) + rise * along, ALONG_BITS + TABLE_FRACTION)
