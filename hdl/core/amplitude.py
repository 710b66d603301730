"""The two guards between the table and the carrier.

The glide moves the amplitude gradually when the table changes under a steady control. The ceiling is the last guard,
and no loaded value moves it.
"""

from typing import Any

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.formats import CODE_BITS, CoreFlag, signed_range

from ..fixed import added, at_least, clamp, difference, flipped, saturate
from ..parts import delayed, flow
from .table import AMPLITUDE_BITS

NEAR_BITS = 3  # two tables of one curve differ only in so many low bits, which needs no glide
Amplitude = data.StructLayout({"magnitude": CODE_BITS, "negative": 1})


class Glide(wiring.Component):
    """Passes the amplitude on, with latency 1. `o.payload` holds its value until `move`.

    In a sample with `new_table`, the amplitude stays as it was. It then moves by the ramp's step each sample, until it
    meets the table's. `move` comes once in each sample, some clocks before `i`.
    """

    LATENCY = 1

    move: In(1)
    new_table: In(1)
    closed: In(1)  # the ramp is closed, so there is no amplitude to keep
    rising: Out(1)
    addend: In(signed(CODE_BITS + 1))  # the ramp's step, in that direction
    i: In(flow(signed(AMPLITUDE_BITS)))
    o: Out(flow(signed(AMPLITUDE_BITS)))

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        # The glide's last move may pass the table's amplitude, so it needs a wider range than the output.
        # The register starts at 0, as an iCE40's flip-flops do. Any other value would cost an inverter a bit.
        not_amplitude, gliding, rising = Signal(signed(AMPLITUDE_BITS + 1), reset_less=True), Signal(), self.rising
        gap = Signal(signed(AMPLITUDE_BITS + 2))
        m.d.comb += [
            gap.eq(difference(self.i.payload, not_amplitude)),
            self.o.payload.eq(~not_amplitude),
            self.o.valid.eq(delayed(m, self.i.valid)),
        ]
        _, far_below, far_above = saturate(gap, NEAR_BITS)
        keeps = ~self.closed & Mux(self.new_table, 1, gliding & (rising == (gap >= 0)))
        with m.If(self.move & gliding & ~self.new_table):
            m.d.sync += not_amplitude.eq(added(not_amplitude, self.addend, ~rising))
        with m.If(self.i.valid):
            m.d.sync += [gliding.eq(keeps & (~self.new_table | far_below | far_above)), rising.eq(gap >= 0)]
            with m.If(~keeps):
                m.d.sync += not_amplitude.eq(~self.i.payload)
        return m


class GlideModel:
    def __init__(self) -> None:
        self._amplitude, self._direction = ~0, 0

    def step(self, wanted: int, new_table: bool, closed: bool, step: int) -> int:
        moved = self._amplitude + self._direction * (step + 1)
        if new_table and not closed:
            gap = wanted - self._amplitude
            self._direction = 0 if gap in signed_range(NEAR_BITS) else 1 if gap > 0 else -1
        elif not closed and self._direction == (1 if wanted >= moved else -1):
            self._amplitude = moved
        else:
            self._amplitude, self._direction = wanted, 0
        return self._amplitude


class Ceiling(wiring.Component):
    """Holds the amplitude's size to the ramp's window, and to `ceiling`. Latency 1.

    A limit that equals the ceiling may round to one LSB more; that is held but not flagged.
    `o.payload` holds its value between samples.
    """

    LATENCY = 1

    not_edge: In(CODE_BITS)
    i: In(flow(signed(AMPLITUDE_BITS)))
    o: Out(flow(Amplitude))
    flags: Out(len(CoreFlag))

    def __init__(self, ceiling: int) -> None:
        super().__init__()
        self.ceiling = ceiling

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        negative = self.i.payload[-1]
        # The amplitude's size is this value, plus one if the amplitude is negative.
        short, size, ceiling = Signal(AMPLITUDE_BITS - 1), Signal(CODE_BITS), self.ceiling
        outside = difference(short, Cat(self.not_edge, 1).as_signed()) >= 0
        m.d.comb += [
            short.eq(flipped(self.i.payload[:-1], negative)),
            # The multiplexer feeds the adder's other operand, so synthesis puts both in one cell.
            size.eq(Mux(outside, ~self.not_edge, added(short[:CODE_BITS], outside.replicate(CODE_BITS), negative))),
        ]
        m.d.sync += [self.o.valid.eq(self.i.valid), self.flags.eq(0)]
        with m.If(self.i.valid):
            m.d.sync += [
                self.o.payload.magnitude.eq(Mux(at_least(size, ceiling), ceiling, size)),
                self.o.payload.negative.eq(negative),
            ]
            with m.If(at_least(size, ceiling + 2)):
                m.d.sync += self.flags.eq(Mux(negative, CoreFlag.CEILING_LOW, CoreFlag.CEILING_HIGH))
        return m


def ceiling_model(amplitude: int, ceiling: int, edge: int) -> tuple[int, int]:
    """The signed amplitude, and the flags."""
    amplitude = clamp(amplitude, -edge, edge).value
    _, low, high = clamp(amplitude, -ceiling - 1, ceiling + 1)
    flags = CoreFlag.CEILING_LOW if low else CoreFlag.CEILING_HIGH if high else 0
    return clamp(amplitude, -ceiling, ceiling).value, flags
