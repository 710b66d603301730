"""The limiter, which keeps the control within the rig file's limits."""

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.formats import CODE_BITS, CONTROL_BITS, CONTROL_FRACTION, Rail

from ..fixed import clamp, difference, exceeds, flipped, saturate
from ..parts import delayed, flow
from .mac import UNSATURATED_BITS


class Limiter(wiring.Component):
    """Holds the control between the limits, and inside the ramp's window. Latency 3.

    Anti-windup sees the window as it sees the limits, so a start does not wind up. `o.payload` holds its value
    between samples.
    """

    LATENCY = 3

    running: In(1)
    not_edge: In(CODE_BITS)
    closed: In(1)
    not_low: In(signed(CONTROL_BITS))
    not_high: In(signed(CONTROL_BITS))
    i: In(flow(signed(UNSATURATED_BITS)))
    o: Out(flow(signed(CONTROL_BITS)))
    rail: Out(2)
    limited: Out(2)  # as `rail`, but with the window's edges counted too

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        # An unsaturated control that is too wide for the control is past a limit, whatever its low bits are.
        unsaturated, (_, far_below, far_above) = (
            self.i.payload[:CONTROL_BITS].as_signed(),
            saturate(self.i.payload, CONTROL_BITS),
        )
        below = far_below | (difference(unsaturated, self.not_low) < 0)
        above = far_above | ~far_below & (unsaturated + self.not_high >= 0)
        limited, rail = Signal(signed(CONTROL_BITS)), Mux(above, Rail.HIGH, Mux(below, Rail.LOW, Rail.NONE))
        with m.If(self.i.valid):
            m.d.sync += [
                limited.eq(Mux(above, ~self.not_high, Mux(below, ~self.not_low, unsaturated))),
                self.rail.eq(Mux(self.running, rail, Rail.NONE)),
            ]

        # The window's lower edge is taken as the upper one's complement. That is one count wider, and saves a negation.
        ready, negative = delayed(m, self.i.valid, 2), limited[-1]
        outside = exceeds(flipped(limited, negative)[CONTROL_FRACTION:-1], self.not_edge)
        at_edge = Cat(Const(-1, CONTROL_FRACTION), ~self.not_edge, 0)
        with m.If(ready):
            m.d.sync += self.o.payload.eq(Mux(self.closed, 0, Mux(outside, flipped(at_edge, negative), limited)))
            m.d.sync += self.limited.eq(Mux(outside, Mux(negative, Rail.LOW, Rail.HIGH), self.rail))
        m.d.sync += self.o.valid.eq(ready)
        return m


def limiter_model(unsaturated: int, low: int, high: int, edge: int, run: bool) -> tuple[int, Rail, Rail]:
    """The control, its rail, and that rail with the window's edges counted too."""
    limited, below, above = clamp(unsaturated, low, high)
    rail = Rail.HIGH if run and above else Rail.LOW if run and below else Rail.NONE
    widest = (edge + 1 << CONTROL_FRACTION) - 1
    control, below, above = clamp(limited, ~widest, widest)
    return control if edge else 0, rail, Rail.HIGH if above else Rail.LOW if below else rail
