"""The reference: a level that the host or the button sets, or a waveform of straight segments."""

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, signed
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.formats import LEVEL_BITS
from coanda.contract.registers import SEGMENT_FRACTION, SEGMENT_LENGTH_BITS, SEGMENT_WINDOW, SEGMENTS, Register

from ..link.registers import written
from ..link.server import Bus
from ..parts import SinglePortRam, delayed

_HALF_BITS = 16
Segment = data.StructLayout({"last": SEGMENT_LENGTH_BITS, "slope": signed(32 - SEGMENT_LENGTH_BITS)})


class Player(wiring.Component):
    """While `playing`, each `sample` is followed by one step along the oldest segment in the queue.

    It ends when a sample finds the queue empty, when the reference is set, or when `armed` falls. The reference then
    stays where it is. Unless `armed`, the queue is empty and stays so. Samples must be 8 clocks apart.
    """

    bus: In(Bus)
    armed: In(1)
    sample: In(1)
    button_starts: In(1)
    button_reference: In(signed(LEVEL_BITS))
    reference: Out(signed(LEVEL_BITS))
    playing: Out(1)
    queued: Out(range(SEGMENTS + 1))  # with the one that is being played
    was_set: Out(1)  # by the host, in this clock
    turns: Out(1)  # the waveform starts to fall, or stops falling

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        ready, finished = Signal(), Signal()
        segment = self._queue(m, ready, finished)

        level, steps, falling = Signal(signed(LEVEL_BITS + SEGMENT_FRACTION)), Signal.like(segment.last), Signal()
        fraction, whole = level[:SEGMENT_FRACTION], level[SEGMENT_FRACTION:]
        begins, stepping = written(self.bus, Register.PLAY) & self.armed, self.sample & self.playing & ready
        m.d.comb += [
            self.reference.eq(whole),
            self.was_set.eq(written(self.bus, Register.REFERENCE) | begins),
            finished.eq(stepping & (steps == segment.last)),
            self.turns.eq(stepping & (falling != segment.slope[-1])),
        ]
        with m.If(stepping):
            m.d.sync += [level.eq(level + segment.slope), steps.eq(steps + 1), falling.eq(segment.slope[-1])]
        with m.If(finished | ~self.armed):
            m.d.sync += steps.eq(0)
        with m.If(self.was_set | self.button_starts):
            m.d.sync += whole.eq(Mux(self.button_starts, self.button_reference, self.bus.data))
        with m.If(~self.playing):
            m.d.sync += fraction.eq(Const(1 << SEGMENT_FRACTION - 1))  # so that dropping the fraction rounds
        ends = self.was_set | self.sample & ~ready
        m.d.sync += self.playing.eq(begins | self.playing & self.armed & ~ends)
        return m

    def _queue(self, m: Module, ready: Signal, finished: Signal) -> Any:
        """The oldest segment, once `ready`. Each is stored and fetched in two halves, and storing goes first."""
        m.submodules.queue = queue = SinglePortRam(_HALF_BITS, 2 * SEGMENTS)
        head, tail, segment = Signal(range(SEGMENTS)), Signal(range(SEGMENTS)), Signal(Segment)
        window_bits = SEGMENT_WINDOW.bit_length() - 1
        pushing = self.bus.write & (self.bus.address[window_bits:] == 1) & self.armed & ~self.queued[-1]
        pushed = delayed(m, pushing)  # the bus holds a word for 8 clocks
        upper, arriving = Signal(), Signal()
        m.d.comb += [
            queue.write.eq(pushing | pushed),
            queue.write_data.eq(self.bus.data.word_select(pushed, _HALF_BITS)),
            queue.address.eq(Mux(queue.write, Cat(pushed, head), Cat(upper, tail))),
        ]
        m.d.sync += arriving.eq(~ready & (self.queued != 0) & ~queue.write & ~arriving)
        with m.If(arriving):
            shifted = Cat(segment.as_value()[_HALF_BITS:], queue.read_data)
            m.d.sync += [segment.eq(shifted), upper.eq(~upper), ready.eq(upper)]
        with m.If(pushed):
            m.d.sync += head.eq(head + 1)
        with m.If(finished):
            m.d.sync += [tail.eq(tail + 1), ready.eq(0)]
        with m.If(pushed != finished):
            m.d.sync += self.queued.eq(self.queued + Cat(1, finished).as_signed())
        with m.If(~self.armed):
            m.d.sync += [each.eq(0) for each in (head, tail, self.queued, ready, upper, arriving)]
        return segment
