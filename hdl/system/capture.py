"""Streams the sensor's code and the control to the host, numbered so that no loss can hide."""

from typing import Any

from amaranth import Cat, Const, Module, Signal
from amaranth.lib import fifo, stream, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.formats import CODE_BITS
from coanda.contract.frames import MAX_WORDS, Kind

from ..link.framing import Byte
from ..parts import flow

FRAME_SAMPLES = MAX_WORDS - 1
DEPTH = 256


class Capture(wiring.Component):
    """A frame leaves once it is full, or on `flush`. Each holds consecutive samples, and the first one's number.

    If the queue fills, samples are dropped until it has drained, and the next frame's number shows how many.
    """

    enable: In(1)
    flush: In(1)
    i: In(flow(32))
    number: In(32)
    tare: In(CODE_BITS)
    o: Out(stream.Signature(Byte))

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.queue = queue = fifo.SyncFIFOBuffered(width=32, depth=DEPTH)
        first, sent, broken, due = Signal(32), Signal(range(FRAME_SAMPLES)), Signal(init=1), Signal()
        idle = Signal()
        fresh = idle & (queue.level == 0)
        m.d.comb += [queue.w_data.eq(self.i.payload), queue.w_en.eq(self.i.valid & self.enable & (~broken | fresh))]
        with m.If(self.i.valid):
            m.d.sync += broken.eq(~(queue.w_en & queue.w_rdy))
            with m.If(fresh):
                m.d.sync += first.eq(self.number)
        with m.If(self.flush):
            m.d.sync += due.eq(1)

        word, lane, word_sent = Signal(32), Signal(2), Signal()
        m.d.comb += [
            self.o.payload.data.eq(word.word_select(lane, 8)),
            word_sent.eq(self.o.valid & self.o.ready & lane.all()),
        ]
        with m.If(self.o.valid & self.o.ready):
            m.d.sync += lane.eq(lane + 1)

        with m.FSM():
            with m.State("idle"):
                m.d.comb += idle.eq(1)
                with m.If(queue.r_rdy & (due | broken | (queue.level >= FRAME_SAMPLES))):
                    m.d.sync += [due.eq(0), sent.eq(0)]
                    m.next = "header"
            with m.State("header"):
                m.d.comb += [self.o.valid.eq(1), word.eq(Cat(Const(Kind.SAMPLES, 16), self.tare))]
                with m.If(word_sent):
                    m.next = "number"
            with m.State("number"):
                m.d.comb += [self.o.valid.eq(1), word.eq(first)]
                with m.If(word_sent):
                    m.next = "samples"
            with m.State("samples"):
                m.d.comb += [
                    self.o.valid.eq(queue.r_rdy),
                    word.eq(queue.r_data),
                    self.o.payload.last.eq(lane.all() & ((queue.level == 1) | (sent == FRAME_SAMPLES - 1))),
                    queue.r_en.eq(word_sent),
                ]
                with m.If(word_sent):
                    m.d.sync += [first.eq(first + 1), sent.eq(sent + 1)]  # the number wraps, and the host knows
                    with m.If(self.o.payload.last):
                        m.next = "idle"
        return m
