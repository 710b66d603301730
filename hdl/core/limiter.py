"""The limiter, and the ramp that opens and closes it."""

from typing import Any

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.formats import CODE_BITS, CONTROL_BITS, CONTROL_FRACTION, LEVEL_BITS, Rail

from ..fixed import at_least, clamp, difference, flipped, saturate
from ..parts import delayed, flow
from .mac import DEMAND_BITS

_STEPS_BITS = 8  # the window's edge moves in 128 to 256 steps, which keeps its comparator short


def _coarse_bits(ceiling: int) -> int:
    return max(ceiling.bit_length() - _STEPS_BITS, 0)


def _widest(ceiling: int) -> int:
    """The first edge that is clear of any limit within the ceiling."""
    return (ceiling + 1 >> _coarse_bits(ceiling)) + 1


class Limiter(wiring.Component):
    """Holds the control between the limits, and inside a window around 0 V. Latency 3.

    The window opens by `ramp_step` + 1 LSB each sample while `run` is high, until it is past the
    ceiling, and closes likewise; without `ramp` it jumps. Anti-windup sees it as it sees the limits, so
    a start does not wind up. `o.payload` holds its value between samples.
    """

    LATENCY = 3

    sample: In(1)
    run: In(1)
    ramp: In(1)
    ramp_step: In(CODE_BITS)
    not_low: In(signed(CONTROL_BITS))
    not_high: In(signed(CONTROL_BITS))
    i: In(flow(signed(DEMAND_BITS)))
    o: Out(flow(signed(CONTROL_BITS)))
    rail: Out(2)
    closed: Out(1)

    def __init__(self, ceiling: int) -> None:
        super().__init__()
        self._coarse, self._widest = _coarse_bits(ceiling), _widest(ceiling)
        self.window = Signal(LEVEL_BITS + 1)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        window, running = self.window, Signal()
        edge = window[self._coarse :]
        m.d.comb += self.closed.eq(edge == 0)
        with m.If(self.sample):
            step = Cat(self.ramp_step, 0).as_signed()
            moved = Cat(1, window) + Cat(self.run, flipped(step, ~self.run)).as_signed()  # ~step is -(step + 1)
            m.d.sync += running.eq(self.run)
            with m.If(~self.run & (~self.ramp | moved[-1])):
                m.d.sync += window.eq(0)
            with m.Elif(~self.ramp):
                m.d.sync += window.eq(self._widest << self._coarse)
            with m.Elif(~self.run | ~at_least(edge, self._widest)):
                m.d.sync += window.eq(moved[1:])

        # A demand that is too wide for the control is past a limit, whatever its low bits are.
        demand, (_, far_below, far_above) = (
            self.i.payload[:CONTROL_BITS].as_signed(),
            saturate(self.i.payload, CONTROL_BITS),
        )
        below = far_below | (difference(demand, self.not_low) < 0)
        above = far_above | ~far_below & (demand + self.not_high >= 0)
        limited = Signal(signed(CONTROL_BITS))
        with m.If(self.i.valid):
            m.d.sync += [
                limited.eq(Mux(above, ~self.not_high, Mux(below, ~self.not_low, demand))),
                self.rail.eq(Mux(running, Mux(above, Rail.HIGH, Mux(below, Rail.LOW, Rail.NONE)), Rail.NONE)),
            ]

        # Below zero the edge is its own complement, a count further out, which spares a negation.
        ready, fine_bits, negative = delayed(m, self.i.valid, 2), self._coarse + CONTROL_FRACTION, limited[-1]
        outside = flipped(limited, negative)[fine_bits : CONTROL_BITS - 1] >= edge
        at_edge = edge.shift_left(fine_bits)[:CONTROL_BITS]
        with m.If(ready):
            m.d.sync += self.o.payload.eq(Mux(self.closed, 0, Mux(outside, flipped(at_edge, negative), limited)))
        m.d.sync += self.o.valid.eq(ready)
        return m


class LimiterModel:
    def __init__(self, ceiling: int) -> None:
        self._coarse, self._widest = _coarse_bits(ceiling), _widest(ceiling)
        self._window = self.control = 0
        self.rail = Rail.NONE

    @property
    def closed(self) -> bool:
        return self._window >> self._coarse == 0

    def move_window(self, ramp_step: int, run: bool, ramp: bool) -> None:
        widest = self._widest << self._coarse
        if not ramp:
            self._window = widest if run else 0
        elif not run:
            self._window = max(self._window - ramp_step - 1, 0)
        elif self._window < widest:
            self._window += ramp_step + 1

    def limit(self, demand: int, low: int, high: int, run: bool) -> None:
        limited, below, above = clamp(demand, low, high)
        self.rail = Rail.HIGH if run and above else Rail.LOW if run and below else Rail.NONE
        edge = self._window >> self._coarse << self._coarse + CONTROL_FRACTION
        self.control = clamp(limited, ~edge, edge).value if edge else 0
