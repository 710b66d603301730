"""The trigger pin: which edges count, and when the period that each one starts is due."""

from typing import Any

from amaranth import Cat, Module, Mux, Signal
from amaranth.lib import cdc, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.registers import Register

from ..parts import delayed

_DUE_SIXTEENTHS = 12


class Trigger(wiring.Component):
    """`fires` at the first `sample` after an edge, or `delay` samples after that one.

    A bounce is an edge that comes within three quarters of a period of the last, when the pin has only just left its
    level. It is ignored. So is an edge that comes while the last one's delay is running; that is `fast`, as is an edge
    that cuts a period short. Both flags are sticky. Time is counted in sixteenths of a period, to suit any machine.
    """

    pin: In(1, init=1)
    falling: In(1)
    delay: In(Register.DELAY.value.bits)
    enable: In(1)
    sample: In(1)
    sixteenth: In(1)
    mid_period: In(1)
    clear: In(1)
    fires: Out(1)
    fast: Out(1)
    bounced: Out(1)
    busy: Out(1)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        pin = Signal(init=1)
        m.submodules.synchronise = cdc.FFSynchronizer(self.pin, pin, init=1)
        active, changes = pin ^ self.falling, pin != delayed(m, pin)
        edge = self.enable & active & changes

        quiet, since_edge, counting = Signal(2), Signal(4), Signal()
        due = since_edge[2:].all()
        plausible = quiet[-1] | due
        taken = edge & plausible & ~counting
        with m.If(self.sixteenth):
            m.d.sync += [quiet.eq(Cat(1, quiet)), since_edge.eq(since_edge + ~due)]
        with m.If(active):
            m.d.sync += quiet.eq(0)
        with m.If(taken | ~self.enable):
            m.d.sync += since_edge.eq(Mux(taken, 0, _DUE_SIXTEENTHS))

        left = Signal.like(self.delay)
        # The multiplexer feeds the adder's other operand, so loading and counting down share a cell.
        less = left + counting.replicate(len(left))
        with m.If(self.sample | ~counting):
            m.d.sync += left.eq(Mux(counting, less, self.delay))
        m.d.comb += [
            self.fires.eq(self.enable & self.sample & counting & ~less[-1]),
            self.busy.eq((pin != self.pin) | changes),
        ]
        too_fast = edge & plausible & counting | self.fires & self.mid_period
        m.d.sync += [
            counting.eq(self.enable & (counting & ~self.fires | taken)),
            self.fast.eq(self.fast & ~self.clear | too_fast),
            self.bounced.eq(self.bounced & ~self.clear | edge & ~plausible),
        ]
        return m
