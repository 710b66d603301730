"""The last guard on the amplitude. No loaded value moves the ceiling."""

from typing import Any

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.formats import CODE_BITS, CoreFlag

from ..fixed import added, at_least, clamp, difference, flipped
from ..parts import flow
from .table import AMPLITUDE_BITS

Amplitude = data.StructLayout({"magnitude": CODE_BITS, "negative": 1})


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
