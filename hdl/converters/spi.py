"""The 16-bit serial frame that all the converters share."""

import math
from typing import Any

from amaranth import Cat, Module, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.converters import Converter

from ..parts import flow

BITS = 16
STEPS = 2 * BITS + 2  # half periods of SCLK: select, 32 edges, deselect


def half_period_clocks(part: Converter, clock_hz: float) -> int:
    return math.ceil(clock_hz / (2 * part.max_sclk_hz))


def frame_clocks(part: Converter, clock_hz: float) -> int:
    """The clocks from one frame's start to the earliest start of the next."""
    return STEPS * half_period_clocks(part, clock_hz)


class SpiFrame(wiring.Component):
    """Sends `i` and receives `o`, top bit first. `o` follows `i` by frame_clocks, less a half period.

    Both ends take a bit on the edge that leaves SCLK's idle level. The bit received has then had a
    whole period to arrive. `i` is ignored during a frame. All pins come straight from registers.
    """

    i: In(flow(BITS))
    o: Out(flow(BITS))
    cs_n: Out(1)
    sclk: Out(1)
    copi: Out(1)
    cipo: In(1)

    def __init__(self, part: Converter, clock_hz: float) -> None:
        super().__init__()
        self._half = half_period_clocks(part, clock_hz)
        self._idle = not part.takes_on_rising_edge
        self.latency = (STEPS - 1) * self._half + 1

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        cs_n, sclk = Signal(init=1), Signal(init=self._idle)
        step, wait, sending = Signal(range(STEPS)), Signal(range(self._half + 1)), Signal(BITS)
        m.d.comb += [self.cs_n.eq(cs_n), self.sclk.eq(sclk), self.copi.eq(sending[-1])]
        m.d.sync += [self.o.valid.eq(0), wait.eq(self._half - 1)]
        with m.If(cs_n):
            with m.If(self.i.valid):
                m.d.sync += [cs_n.eq(0), step.eq(0), sending.eq(self.i.payload)]
        with m.Elif(wait != 0):
            m.d.sync += wait.eq(wait - 1)
        with m.Elif(step == 2 * BITS):
            m.d.sync += [cs_n.eq(1), self.o.valid.eq(1)]
        with m.Else():
            m.d.sync += [step.eq(step + 1), sclk.eq(~sclk)]
            with m.If(step[0]):
                m.d.sync += sending.eq(Cat(0, sending))
            with m.Else():
                self._take_a_bit(m)
        return m

    def _take_a_bit(self, m: Module) -> None:
        m.d.sync += self.o.payload.eq(Cat(self.cipo, self.o.payload))


class DualSpiFrame(SpiFrame):
    """For two parts on one clock and one chip select. `second` is ready with `o`."""

    second_cipo: In(1)
    second: Out(BITS)

    def _take_a_bit(self, m: Module) -> None:
        super()._take_a_bit(m)
        m.d.sync += self.second.eq(Cat(self.second_cipo, self.second))
