"""The ramp: a window around 0 V that a start opens, and a stop closes."""

from typing import Any

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.formats import CODE_BITS
from coanda.contract.ramp import DEFICIT_BITS, RampSettings

from ..fixed import added, difference, flipped
from ..parts import delayed


class Ramp(wiring.Component):
    """Moves the window's edge toward `peak` while `run` is high, and toward 0 while it is low. Without `ramp` it jumps.

    A load may bring a lower peak, and with it a slower step. The edge comes down to that peak at its old step. The edge
    stands still in the sample of a bank swap, which may fall in a hold. The outputs are ready LATENCY after `sample`.
    """

    LATENCY = 6

    sample: In(1)
    run: In(1)
    ramp: In(1)
    swap: In(1)
    peak: In(CODE_BITS)
    step: In(CODE_BITS)
    deficit: In(DEFICIT_BITS)
    not_edge: Out(CODE_BITS)  # the complement spares each comparator its inverters
    # The Glide borrows the ramp's step while the ramp is not using it. Adding this, with a carry of `~lend_up`, moves a
    # complemented value by one step.
    lend_up: In(1)
    addend: Out(signed(CODE_BITS + 1))
    running: Out(1)
    closed: Out(1, init=1)

    def __init__(self) -> None:
        super().__init__()
        # Named here for the proofs.
        # The edge's position may overshoot 0 or the peak for one clock.
        self.not_position = Signal(signed(CODE_BITS + 2), init=-1)
        self.fraction = Signal(DEFICIT_BITS, reset_less=True)
        self.step_in_use = Signal(CODE_BITS, reset_less=True)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        not_position, running = self.not_position, self.running
        gradual, still, falls_short, above, was_above = (Signal() for _ in range(5))
        summing = delayed(m, self.sample)
        moving = delayed(m, summing)
        arriving = delayed(m, moving)
        m.d.comb += [self.not_edge.eq(not_position), above.eq(difference(self.peak, not_position) < 0)]

        with m.If(self.sample):
            m.d.sync += [running.eq(self.run), gradual.eq(self.ramp)]
            m.d.sync += still.eq(Mux(self.run, self.swap & self.ramp, self.closed))
        with m.If(~above):
            m.d.sync += self.step_in_use.eq(self.step)
        with m.If(summing):
            m.d.sync += [Cat(self.fraction, falls_short).eq(self.fraction + self.deficit), was_above.eq(above)]

        # To land exactly on the peak, the position is cleared and the peak is added. That saves a multiplexer.
        opening, slowed, landing = running & ~was_above, falls_short & ~was_above, Signal()
        lands = running & Mux(was_above, ~above, above | ~gradual)
        step = flipped(Cat(self.step_in_use, 0), Mux(moving, opening, self.lend_up))  # ~step is -(step + 1)
        m.d.comb += self.addend.eq(Mux(landing, ~Cat(self.peak, 0), step))
        m.d.sync += landing.eq(arriving & lands)
        with m.If(moving & ~still | landing):
            m.d.sync += not_position.eq(added(not_position, self.addend, landing | (slowed == opening)))
        with m.If(arriving & (lands | ~running & (~gradual | (not_position >= 0)))):
            m.d.sync += not_position.eq(-1)
        with m.If(delayed(m, arriving, 2)):
            m.d.sync += self.closed.eq(self.not_edge.all())
        return m


class RampModel:
    def __init__(self) -> None:
        self._fraction = self.edge = self.step_in_use = 0

    def move(self, settings: RampSettings, run: bool, ramp: bool, swap: bool) -> None:
        peak = settings.peak
        falls_short, self._fraction = divmod(self._fraction + settings.deficit, 1 << DEFICIT_BITS)
        above = self.edge > peak
        distance = self.step_in_use + 1 if above else settings.step + 1 - falls_short
        if not run:
            self.edge = max(self.edge - distance, 0) if ramp else 0
        elif not ramp and not above:
            self.edge = peak
        elif not (swap and ramp):
            self.edge = max(self.edge - distance, peak) if above else min(self.edge + distance, peak)
        if self.edge <= peak:
            self.step_in_use = settings.step
