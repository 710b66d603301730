"""The memory behind the player: a queue of segments in one half, and a period's table in the other."""

from typing import Any

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.registers import (
    ENTRY_BITS,
    PERIOD_ENTRIES,
    SEGMENT_LENGTH_BITS,
    SEGMENT_WINDOW,
    SEGMENT_WINDOW_WORDS,
    SEGMENTS,
)

from ..link.server import Bus
from ..parts import SinglePortRam, delayed

Segment = data.StructLayout({"last": SEGMENT_LENGTH_BITS, "slope": signed(32 - SEGMENT_LENGTH_BITS)})


class WaveformMemory(wiring.Component):
    """The host's words join the queue, which is empty unless `armed`. `swap` makes a full queue the table.

    So a new table arrives while the old one plays. Each word is stored and fetched in two halves. Storing goes first,
    then the table, and then the oldest segment.

    A word is taken only at the next address of the window. So a host may send several frames at once: one that comes
    twice, or after a lost one, does nothing.
    """

    bus: In(Bus)
    armed: In(1)
    queued: Out(range(SEGMENTS + 1))  # with the oldest, until it is `finished`
    segment: Out(Segment)  # the oldest, once `ready`
    ready: Out(1)
    finished: In(1)
    swap: In(1)
    look_up: In(1)
    index: In(range(PERIOD_ENTRIES))
    entry: Out(signed(ENTRY_BITS))
    found: Out(1)  # `entry` is the one that was looked up in the last clock

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.ram = ram = SinglePortRam(ENTRY_BITS, 2 * PERIOD_ENTRIES)
        head, tail, table_half = Signal(range(SEGMENTS)), Signal(range(SEGMENTS)), Signal()
        expected = SEGMENT_WINDOW | head[: SEGMENT_WINDOW_WORDS.bit_length() - 1]
        pushing = self.bus.write & (self.bus.address == expected) & self.armed & ~self.queued[-1]
        pushed = delayed(m, pushing)  # the bus holds a word for 8 clocks
        upper, arriving = Signal(), Signal()
        read_address = Mux(self.look_up, Cat(self.index, table_half), Cat(upper, tail, ~table_half))
        m.d.comb += [
            ram.write.eq(pushing | pushed),
            ram.write_data.eq(self.bus.data.word_select(pushed, ENTRY_BITS)),
            ram.address.eq(Mux(ram.write, Cat(pushed, head, ~table_half), read_address)),
            self.entry.eq(ram.read_data),
        ]
        m.d.sync += [
            self.found.eq(self.look_up & ~ram.write),
            arriving.eq(~self.ready & (self.queued != 0) & ~ram.write & ~self.look_up & ~arriving),
            table_half.eq(table_half ^ self.swap),
        ]
        with m.If(arriving):
            shifted = Cat(self.segment.as_value()[ENTRY_BITS:], ram.read_data)
            m.d.sync += [self.segment.eq(shifted), upper.eq(~upper), self.ready.eq(upper)]
        with m.If(pushed):
            m.d.sync += head.eq(head + 1)
        with m.If(self.finished):
            m.d.sync += [tail.eq(tail + 1), self.ready.eq(0)]
        with m.If(pushed != self.finished):
            m.d.sync += self.queued.eq(self.queued + Cat(1, self.finished).as_signed())
        with m.If(~self.armed | self.swap):
            m.d.sync += [each.eq(0) for each in (head, tail, self.queued, self.ready, upper, arriving)]
        return m
