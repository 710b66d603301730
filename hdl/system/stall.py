"""The stall timer: it finds a loop that sits at a limit while its output comes no nearer to the reference."""

from typing import Any

from amaranth import Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.formats import CODE_BITS, STALL_BITS

from ..fixed import added

DUTY = 8  # a loop sits at a limit while more than one sample in this many is there
MEMORY_BITS = 6  # the share at a limit is counted over at most 2 to this power status blocks
STEP_BITS = 7  # the output's progress is counted in steps of 2 to this power LSB, which noise seldom crosses


class StallTimer(wiring.Component):
    """`stalled` is high at a limit, once the loop has sat there for `most_ticks` with no progress.

    An unstable loop leaves its limit in each cycle, and a healthy one touches it with peaks of noise. The share of the
    samples at the limit tells the two apart. Two things count as progress:

    - The mean output is nearer to the target than at any time since the loop began to sit.
    - The target moves across the mean output, as a waveform does that the loop follows. The sensor must have moved
      since the last progress, because the target crosses a stuck sensor's reading too.
    """

    most_ticks: In(STALL_BITS)
    sample: In(1)
    tick: In(1)  # there is a new mean
    at_limit: In(1)
    closed: In(1)
    code: In(CODE_BITS)
    not_mean: In(signed(CODE_BITS + 1))  # the complement of the mean code
    below: In(1)  # the mean is below the target
    stalled: Out(1)

    def __init__(self, block_bits: int) -> None:
        super().__init__()
        self._block_bits = block_bits

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        count = Signal(self._block_bits + MEMORY_BITS + 1)
        sitting = count.any()
        with m.If(~self.closed):
            m.d.sync += count.eq(0)
        with m.Elif(self.sample & Mux(self.at_limit, ~count[-1], sitting)):
            m.d.sync += count.eq(count + Mux(self.at_limit, DUTY - 1, -1))

        not_level, place = self.not_mean[STEP_BITS:].as_signed(), self.code[STEP_BITS:][:2]
        nearest, was_below, first_place, moved = Signal(CODE_BITS - STEP_BITS), Signal(), Signal(2), Signal()
        nearer = self.tick & (added(nearest, not_level, self.below)[-1] == self.below)
        crossed = self.sample & moved & (self.below != was_below)
        restart = nearer | crossed | self.sample & ~sitting
        with m.If(self.sample | self.tick):
            m.d.sync += was_below.eq(self.below)
        # The mean has moved by two steps, which noise around one step cannot do.
        with m.If(self.sample & (place == first_place ^ 0b10)):
            m.d.sync += moved.eq(1)

        ticks_left, expired = Signal(STALL_BITS), Signal()
        # The multiplexer feeds the adder's other operand, so loading and counting down share a cell.
        counting = ~restart
        less = ticks_left + counting.replicate(STALL_BITS)
        with m.If(restart | self.tick):
            m.d.sync += ticks_left.eq(Mux(counting, less, self.most_ticks))
            m.d.sync += expired.eq(counting & (expired | ~less[-1]))
        with m.If(restart):
            m.d.sync += [nearest.eq(~not_level), first_place.eq(place), moved.eq(0)]
        m.d.comb += self.stalled.eq(self.sample & expired & self.at_limit & ~restart)
        return m
