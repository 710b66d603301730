"""COBS and CRC-32, in both directions. contract/frames.py is the host's side."""

import zlib
from typing import Any

from amaranth import Cat, Module, Mux, Signal
from amaranth.lib import data, stream, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.frames import MAX_FRAME_BYTES

from ..fixed import at_least
from ..parts import block_ram, flow

_POLYNOMIAL = 0xEDB88320
_RESIDUE = zlib.crc32(bytes(4))  # of an empty message and its CRC
Byte = data.StructLayout({"data": 8, "last": 1})
Request = wiring.Signature(
    {
        "valid": Out(1),  # a good frame is in the buffer, and stays there until `done`
        "length": Out(8),  # in bytes, without the CRC
        "address": In(8),
        "data": Out(8),  # the byte at last clock's address
        "done": In(1),
    }
)


class ByteCrc(wiring.Component):
    """Takes two bits a clock, which needs half the logic of eight. `i` must wait while `busy`.

    `clear` starts afresh, and may come with the first byte. `matches`: the bytes end with their own CRC.
    """

    i: In(flow(8))
    clear: In(1)
    busy: Out(1)
    crc: Out(32)
    matches: Out(1)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        waiting, pairs, inverse = Signal(8), Signal(4), Signal(32)
        m.d.comb += [self.busy.eq(pairs[0]), self.crc.eq(inverse), self.matches.eq((inverse == _RESIDUE) & ~self.busy)]
        # Amaranth's own processor works bit by bit, which slows the virtual board.
        register = ~inverse
        for bit in waiting[:2]:
            register = register.shift_right(1) ^ Mux(register[0] ^ bit, _POLYNOMIAL, 0)
        with m.If(self.clear):
            m.d.sync += inverse.eq(0)
        with m.Elif(self.busy):
            m.d.sync += inverse.eq(~register)
        m.d.sync += [waiting.eq(waiting[2:]), pairs.eq(pairs[1:])]
        with m.If(self.i.valid):
            m.d.sync += [waiting.eq(self.i.payload), pairs.eq(Cat(1, 1, 1, 1))]
        with m.Elif(self.clear):
            m.d.sync += pairs.eq(0)
        return m


class FrameReceiver(wiring.Component):
    """Holds a frame back until its CRC is known to be good.

    A frame is dropped whole if it is damaged, has a bad length, or arrives while the last is in use.
    """

    i: In(flow(8))
    request: Out(Request)

    def __init__(self) -> None:
        super().__init__()
        self.crc = ByteCrc()
        self.buffer = block_ram(8, 256)
        self.write = self.buffer.write_port()

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.crc, m.submodules.buffer = crc, _ = self.crc, self.buffer
        request, write, read = self.request, self.write, self.buffer.read_port()
        count, run_left, started, spoilt = Signal(8), Signal(8), Signal(), Signal()
        m.d.comb += [
            write.addr.eq(count),
            write.data.eq(Mux(run_left == 0, 0, self.i.payload)),
            crc.i.payload.eq(write.data),
            crc.i.valid.eq(write.en),
            crc.clear.eq(~started),
            read.addr.eq(request.address),
            request.data.eq(read.data),
        ]
        with m.If(request.done):
            m.d.sync += request.valid.eq(0)
        with m.If(self.i.valid & (self.i.payload == 0)):
            m.d.sync += [count.eq(0), run_left.eq(0), started.eq(0), spoilt.eq(0)]
            whole = ~spoilt & (run_left == 0) & at_least(count, 8) & (count[:2] == 0)
            with m.If(whole & crc.matches):
                m.d.sync += [request.valid.eq(1), request.length.eq(count - 4)]
        with m.Elif(self.i.valid):
            m.d.sync += [started.eq(1), run_left.eq(Mux(run_left == 0, self.i.payload, run_left) - 1)]
            with m.If(request.valid | crc.busy | (count == MAX_FRAME_BYTES)):
                m.d.sync += spoilt.eq(1)
            with m.Elif(started):
                m.d.comb += write.en.eq(1)
                m.d.sync += count.eq(count + 1)
        return m


class FrameSender(wiring.Component):
    """Encodes a frame into a buffer at 5 clocks a byte, then sends the buffer."""

    i: In(stream.Signature(Byte))
    o: Out(stream.Signature(8))

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.crc = crc = ByteCrc()
        m.submodules.buffer = buffer = block_ram(8, 256)
        write, read = buffer.write_port(), buffer.read_port()
        place, last_zero, lane, byte = Signal(8, init=1), Signal(8), Signal(2), Signal(8)
        sent, distance, putting = Signal(8), Signal(8, init=1), Signal()
        m.d.comb += [
            crc.i.payload.eq(self.i.payload.data),
            # A zero is not stored; the last zero's place gets the distance to it.
            write.en.eq(putting),
            write.addr.eq(Mux(byte == 0, last_zero, place)),
            write.data.eq(Mux(byte == 0, distance, byte)),
            read.addr.eq(sent),
            self.o.payload.eq(Mux(sent == last_zero, 0, read.data)),
        ]
        with m.If(putting):
            m.d.sync += [place.eq(place + 1), distance.eq(distance + 1)]
            with m.If(byte == 0):
                m.d.sync += [last_zero.eq(place), distance.eq(1)]

        with m.FSM():
            with m.State("bytes"):
                m.d.comb += [
                    byte.eq(self.i.payload.data),
                    self.i.ready.eq(~crc.busy),
                    putting.eq(self.i.valid & self.i.ready),
                    crc.i.valid.eq(putting),
                ]
                with m.If(putting & self.i.payload.last):
                    m.next = "crc"
            with m.State("crc"), m.If(~crc.busy):
                m.d.comb += [byte.eq(crc.crc.word_select(lane, 8)), putting.eq(1)]
                m.d.sync += lane.eq(lane + 1)
                with m.If(lane == 3):
                    m.next = "close"
            with m.State("close"):
                m.d.comb += [putting.eq(1), crc.clear.eq(1)]
                m.next = "fetch"
            with m.State("fetch"):
                m.next = "send"
            with m.State("send"):
                m.d.comb += self.o.valid.eq(1)
                with m.If(self.o.ready & (sent == last_zero)):
                    m.d.sync += [place.eq(1), last_zero.eq(0), sent.eq(0)]
                    m.next = "bytes"
                with m.Elif(self.o.ready):
                    m.d.sync += sent.eq(sent + 1)
                    m.next = "fetch"
        return m
