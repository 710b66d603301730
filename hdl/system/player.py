"""The reference: a level that the host or the button sets, a waveform of straight segments, or a period's table."""

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, signed
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.formats import LEVEL_BITS
from coanda.contract.registers import (
    ENTRY_BITS,
    ENTRY_SHIFT,
    PERIOD_ENTRIES,
    SEGMENT_FRACTION,
    SEGMENT_LENGTH_BITS,
    SEGMENT_WINDOW,
    SEGMENT_WINDOW_WORDS,
    SEGMENTS,
    Register,
)

from ..fixed import difference, flipped
from ..link.server import Bus, stored, written
from ..parts import SinglePortRam, delayed
from .repeater import TablePort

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


class Player(wiring.Component):
    """While `playing`, each `sample` is followed by one step along the oldest segment in the queue.

    It ends when a sample finds the queue empty, when the reference is set, or when `armed` falls. The reference then
    stays where it is. Samples must be 12 clocks apart.

    While the `table` steers it, the reference goes to each entry that it is sent to, but by no more than the slew in
    one sample. So whatever a trigger does, the reference stays within the table's range, and has no jump.
    """

    bus: In(Bus)
    table: In(TablePort)
    armed: In(1)
    sample: In(1)
    button_starts: In(1)
    button_reference: In(signed(LEVEL_BITS))
    reference: Out(signed(LEVEL_BITS))
    playing: Out(1)
    queued: Out(range(SEGMENTS + 1))  # with the one that is being played
    was_set: Out(1)  # by the host, in this clock
    turns: Out(1)  # the segments start to fall, or stop falling
    busy: Out(1)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.memory = memory = WaveformMemory()
        wiring.connect(m, wiring.flipped(self.bus), memory.bus)
        segment, level = memory.segment, Signal(signed(LEVEL_BITS + SEGMENT_FRACTION))
        steps, falling = Signal.like(segment.last), Signal()
        fraction, whole = level[:SEGMENT_FRACTION], level[SEGMENT_FRACTION:]
        begins, stepping = written(self.bus, Register.PLAY) & self.armed, self.sample & self.playing & memory.ready
        m.d.comb += [
            memory.armed.eq(self.armed),
            memory.finished.eq(stepping & (steps == segment.last)),
            self.queued.eq(memory.queued),
            self.reference.eq(whole),
            self.was_set.eq(written(self.bus, Register.REFERENCE) | begins),
            self.turns.eq(stepping & (falling != segment.slope[-1])),
        ]
        rise, arrives = Signal.like(segment.slope), self.table.arrives
        moved = level + rise  # the segments and the table share this adder
        slewing = self._follow_the_table(m, memory, rise, moved)

        with m.If(stepping | slewing):
            m.d.sync += level.eq(moved)
        with m.If(stepping):
            m.d.sync += [steps.eq(steps + 1), falling.eq(segment.slope[-1])]
        with m.If(memory.finished | ~self.armed):
            m.d.sync += steps.eq(0)
        with m.If(arrives):
            m.d.sync += whole.eq(Cat(Const(0, ENTRY_SHIFT), ~memory.entry))
        with m.If(self.was_set | self.button_starts):
            m.d.sync += whole.eq(Mux(self.button_starts, self.button_reference, self.bus.data))
        with m.If(arrives | ~self.playing & ~self.table.steers):
            m.d.sync += fraction.eq(Const(1 << SEGMENT_FRACTION - 1))  # so that dropping the fraction rounds
        ends = self.was_set | self.sample & ~memory.ready | self.table.steers & ~begins
        m.d.sync += self.playing.eq(begins | self.playing & self.armed & ~ends)
        return m

    def _follow_the_table(self, m: Module, memory: WaveformMemory, rise: Signal, moved: Any) -> Any:
        """Whether to take a step of the slew. One comparison finds the way, and the next sees if it overshoots."""
        table, slew = self.table, stored(m, self.bus, Register.SLEW)
        aiming, moving, downward = Signal(), Signal(), Signal()
        above = difference(moved.shift_right(SEGMENT_FRACTION + ENTRY_SHIFT), memory.entry) >= 0
        step = moving & memory.found & table.steers
        m.d.comb += [
            memory.swap.eq(table.swap),
            memory.index.eq(table.index),
            memory.look_up.eq(aiming | moving),
            rise.eq(Mux(table.steers, Mux(moving, flipped(Cat(slew, 0), downward), 0), memory.segment.slope)),
            table.is_whole.eq(memory.queued[-1]),
            table.arrives.eq(step & ((above != downward) | table.at_once)),
            self.busy.eq(memory.look_up),
        ]
        with m.If(memory.found):
            m.d.sync += [aiming.eq(0), moving.eq(aiming), downward.eq(above)]
        with m.If(table.go):
            m.d.sync += aiming.eq(1)
        return step
