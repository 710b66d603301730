"""The last guard on the amplitude. No loaded value reaches it."""

from typing import Any

from amaranth import Module, Mux, Signal, signed
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.formats import CODE_BITS, CoreFlag

from ..fixed import at_least, clamp, flipped
from ..parts import flow
from .table import AMPLITUDE_BITS

Amplitude = data.StructLayout({"magnitude": CODE_BITS, "negative": 1})


class Ceiling(wiring.Component):
    """Holds the amplitude's size to `ceiling`, and to zero while `mute`. Latency 1.

    A limit that equals the ceiling may round to one LSB more; that is held but not flagged.
    `o.payload` holds its value between samples.
    """

    LATENCY = 1

    mute: In(1)
    i: In(flow(signed(AMPLITUDE_BITS)))
    o: Out(flow(Amplitude))
    flags: Out(len(CoreFlag))

    def __init__(self, ceiling: int) -> None:
        super().__init__()
        self.ceiling = ceiling

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        negative = self.i.payload[-1]
        # The size is this, plus one if the amplitude is negative.
        short, ceiling = Signal(AMPLITUDE_BITS - 1), self.ceiling
        m.d.comb += short.eq(flipped(self.i.payload[:-1], negative))
        m.d.sync += [self.o.valid.eq(self.i.valid), self.flags.eq(0)]
        with m.If(self.i.valid):
            size = Mux(~self.mute & at_least(short, ceiling), ceiling, Mux(self.mute, 0, short + negative))
            m.d.sync += [self.o.payload.magnitude.eq(size), self.o.payload.negative.eq(negative)]
            with m.If(~self.mute & Mux(negative, at_least(short, ceiling + 1), at_least(short, ceiling + 2))):
                m.d.sync += self.flags.eq(Mux(negative, CoreFlag.CEILING_LOW, CoreFlag.CEILING_HIGH))
        return m


def ceiling_model(amplitude: int, ceiling: int, mute: bool) -> tuple[int, int]:
    """The signed amplitude, and the flags."""
    if mute:
        return 0, 0
    _, low, high = clamp(amplitude, -ceiling - 1, ceiling + 1)
    flags = CoreFlag.CEILING_LOW if low else CoreFlag.CEILING_HIGH if high else 0
    return clamp(amplitude, -ceiling, ceiling).value, flags
