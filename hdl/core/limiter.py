"""The limiter, and the ramp that opens and closes it."""

from typing import Any

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.formats import CODE_BITS, CONTROL_BITS, CONTROL_FRACTION, LEVEL_BITS, WORD_BITS, Rail

from ..fixed import clamp, saturate
from ..parts import delayed, flow


class Limiter(wiring.Component):
    """Holds the control between the limits, and inside a window around 0 V. Latency 2.

    The window opens by `ramp_step` + 1 each sample while `run` is high, up to just past the ceiling,
    and closes likewise; without `ramp` it jumps. Anti-windup sees it as it sees the limits, so a
    start does not overshoot. `o.payload` holds its value between samples.
    """

    LATENCY = 2

    sample: In(1)
    run: In(1)
    ramp: In(1)
    ramp_step: In(CODE_BITS)
    low: In(signed(CONTROL_BITS))
    high: In(signed(CONTROL_BITS))
    i: In(flow(signed(WORD_BITS)))
    o: Out(flow(signed(CONTROL_BITS)))
    rail: Out(2)
    window: Out(LEVEL_BITS)

    def __init__(self, ceiling: int) -> None:
        super().__init__()
        self._widest = ceiling + 1

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        running = Signal()
        with m.If(self.sample):
            step = Cat(self.ramp_step, 0).as_signed()
            moved = self.window + Mux(self.run, step, ~step) + self.run  # ~step is -(step + 1)
            m.d.sync += [
                running.eq(self.run),
                self.window.eq(Mux(self.ramp, clamp(moved, 0, self._widest).value, Mux(self.run, self._widest, 0))),
            ]

        limited = Signal(signed(CONTROL_BITS))
        with m.If(self.i.valid):
            # One bit wider than the limits, so that saturating here still shows as a rail.
            value, below, above = clamp(saturate(self.i.payload, CONTROL_BITS + 1).value, self.low, self.high)
            rail = Mux(above, Rail.HIGH, Mux(below, Rail.LOW, Rail.NONE))
            m.d.sync += [limited.eq(value), self.rail.eq(Mux(running, rail, Rail.NONE))]

        ready = delayed(m, self.i.valid)
        edge = self.window.shift_left(CONTROL_FRACTION)
        with m.If(ready):
            m.d.sync += self.o.payload.eq(clamp(limited, -edge, edge).value)
        m.d.sync += self.o.valid.eq(ready)
        return m


class LimiterModel:
    def __init__(self, ceiling: int) -> None:
        self._widest = ceiling + 1
        self.window = self.control = 0
        self.rail = Rail.NONE

    def move_window(self, ramp_step: int, run: bool, ramp: bool) -> None:
        move = ramp_step + 1 if ramp else self._widest
        self.window = clamp(self.window + (move if run else -move), 0, self._widest).value

    def limit(self, demand: int, low: int, high: int, run: bool) -> None:
        limited, below, above = clamp(demand, low, high)
        self.rail = Rail.HIGH if run and above else Rail.LOW if run and below else Rail.NONE
        edge = self.window << CONTROL_FRACTION
        self.control = clamp(limited, -edge, edge).value
