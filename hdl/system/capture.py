"""Streams the sensor's code and the control to the host, numbered so that no loss can hide."""

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import stream, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.formats import CODE_BITS
from coanda.contract.frames import GROUP_SAMPLES, MAX_WORDS, WITH_SECOND, Kind
from coanda.contract.registers import FIRST_SAMPLE

from ..fixed import at_least
from ..link.framing import Byte
from ..parts import SinglePortRam, flow

FRAME_SAMPLES = MAX_WORDS - 1
_GROUPED_FRAME_SAMPLES = FRAME_SAMPLES // (GROUP_SAMPLES + 1) * GROUP_SAMPLES
DEPTH = 256
_HALF_BITS, _HALVES = 16, 4  # a queued sample is two words, its number and its payload, kept in halves


class SampleSender(wiring.Component):
    """A frame leaves once it is full, or on `flush`. Each holds consecutive samples, and the first one's number.

    `i.payload` must hold for 4 clocks after `i.valid`; then `number` counts the sample. If the queue fills, samples
    are dropped until it has drained, and the next frame's number shows how many.

    With `means`, it sends the mean of each block of 2 to the power `mean_bits` samples in place of the samples.

    Built `with_second`, it takes twice as long to store a sample. Its frames have `second` ahead of each group of
    samples.
    """

    enable: In(1)
    means: In(1)
    flush: In(1)
    i: In(flow(32))
    tare: In(CODE_BITS)
    second: In(CODE_BITS)
    number: Out(32, init=FIRST_SAMPLE)
    o: Out(stream.Signature(Byte))
    busy: Out(1)  # storing a sample

    def __init__(self, mean_bits: int, signed_control: bool, with_second: bool = False) -> None:
        super().__init__()
        self._mean_bits, self._signed_control, self._with_second = mean_bits, signed_control, with_second

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        halves, frame_samples = (2 * _HALVES, _GROUPED_FRAME_SAMPLES) if self._with_second else (_HALVES, FRAME_SAMPLES)
        m.submodules.queue = queue = SinglePortRam(_HALF_BITS, halves * DEPTH)
        head, tail, level = Signal(range(DEPTH)), Signal(range(DEPTH)), Signal(range(DEPTH + 1))
        idle, broken, pushed, popped = Signal(), Signal(init=1), Signal(), Signal()

        storing, half = self.busy, Signal(range(halves))
        # A change between samples and means waits for an empty queue.
        averaging, drained = Signal(), idle & (level == 0)
        place = self.number[: self._mean_bits]
        wanted, is_due = self.means & bool(self._mean_bits), ~averaging | place.all()
        with m.If(self.i.valid):
            m.d.sync += storing.eq(1)
            with m.If(wanted != averaging):
                m.d.sync += [broken.eq(1), averaging.eq(averaging ^ drained)]
            with m.Elif(is_due):
                m.d.sync += broken.eq(~(self.enable & Mux(broken, drained, level != DEPTH)))
        entry = Cat(self.number, self.i.payload)
        if self._mean_bits:
            first = Cat(Const(0, len(place)), self.number[len(place) :])
            entry = Mux(averaging, Cat(first, self._block_means(m, place)), entry)
        if self._with_second:
            entry = Cat(entry, self.second.replicate(_HALVES))
        with m.If(storing):
            m.d.sync += half.eq(half + 1)
            with m.If(half.all()):
                # The sample count wraps, and the host allows for that.
                m.d.sync += [storing.eq(0), self.number.eq(self.number + 1)]
        m.d.comb += [
            queue.write.eq(storing & ~broken & is_due),
            queue.write_data.eq(entry.word_select(half, _HALF_BITS)),
            pushed.eq(queue.write & half.all()),
        ]
        with m.If(pushed):
            m.d.sync += head.eq(head + 1)
        with m.If(popped):
            m.d.sync += tail.eq(tail + 1)
        with m.If(pushed != popped):
            m.d.sync += level.eq(level + Cat(1, popped).as_signed())

        lane, sent, due, fetched, taken = Signal(2), Signal(range(FRAME_SAMPLES)), Signal(), Signal(), Signal()
        word_sent = taken & lane.all()
        m.d.sync += fetched.eq(~queue.write & ~taken)
        with m.If(self.flush):
            m.d.sync += due.eq(1)
        with m.If(taken):
            m.d.sync += lane.eq(lane + 1)
        with m.FSM() as fsm:
            with m.State("idle"):
                with m.If((level != 0) & (due | broken | at_least(level, frame_samples))):
                    m.d.sync += [due.eq(0), sent.eq(0)]
                    m.next = "header"
            with m.State("header"), m.If(word_sent):
                m.next = "number"
            with m.State("number"), m.If(word_sent):
                m.next = "second" if self._with_second else "samples"
            if self._with_second:
                with m.State("second"), m.If(word_sent):
                    m.next = "samples"
            with m.State("samples"):
                m.d.comb += self.o.payload.last.eq(lane.all() & ((level == 1) | (sent == frame_samples - 1)))
                with m.If(word_sent):
                    m.d.comb += popped.eq(1)
                    m.d.sync += sent.eq(sent + 1)
                    with m.If(self.o.payload.last):
                        m.next = "idle"
                    if self._with_second:
                        with m.Elif(sent[: GROUP_SAMPLES.bit_length() - 1].all()):
                            m.next = "second"

        sequence = Mux(averaging, Const(self._mean_bits, 8), 0) | Const(WITH_SECOND * self._with_second, 8)
        header = Cat(Const(Kind.SAMPLES, 8), sequence, self.tare).word_select(lane, 8)
        word = Cat(fsm.ongoing(state) for state in (("samples", "second") if self._with_second else ("samples",)))
        m.d.comb += [
            idle.eq(fsm.ongoing("idle")),
            queue.address.eq(Mux(queue.write, Cat(half, head), Cat(lane[1], word, tail))),
            self.o.valid.eq(~idle & fetched),
            self.o.payload.data.eq(Mux(fsm.ongoing("header"), header, queue.read_data.word_select(lane[0], 8))),
            taken.eq(self.o.valid & self.o.ready),
        ]
        return m

    def _block_means(self, m: Module, place: Value) -> Value:
        """The rounded means of the code and the control. They are whole from the clock after a block's last sample."""
        code, control, means = self.i.payload[:CODE_BITS], self.i.payload[CODE_BITS:], []
        for value in (code, control.as_signed() if self._signed_control else control):
            total = Signal(CODE_BITS + len(place))
            with m.If(self.i.valid):
                m.d.sync += total.eq(Mux(place == 0, 1 << len(place) - 1, total) + value)
            means.append(total[len(place) :])
        return Cat(means)
