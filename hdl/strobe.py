"""Pulses at any rate from one clock."""

from fractions import Fraction
from typing import Any

from amaranth import Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out


class Strobe(wiring.Component):
    """Pulses at `rate_hz` on average, each on the first clock not before its exact time.

    The first pulse comes `first_clock` clocks after reset, or after a clock with `restart` high.
    """

    restart: In(1)
    pulse: Out(1)

    def __init__(self, clock_hz: float, rate_hz: float, first_clock: int = 0) -> None:
        super().__init__()
        self.period_clocks = (Fraction(clock_hz) / Fraction(rate_hz)).limit_denominator(1 << 16)
        self.first_clock = first_clock

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        # Counted so that the sign bit alone says that a pulse is due.
        period, clock = self.period_clocks.as_integer_ratio()
        start = self.first_clock * clock - 1
        wait = Signal(range(-clock - 1, max(period, start + 1)), init=start)
        m.d.comb += self.pulse.eq(wait < 0)
        m.d.sync += wait.eq(Mux(self.restart, start, wait + Mux(self.pulse, period - clock, -clock)))
        return m
