"""The register bus: the server that turns good frames into reads and writes, and the registers at its other end."""

from collections.abc import Mapping
from typing import Any

from amaranth import Cat, Module, Mux, Shape, Signal
from amaranth.lib import stream, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.frames import READ_WORDS, Kind
from coanda.contract.registers import ADDRESS_BITS, Register

from ..fixed import at_least
from .framing import Byte, Request

HEADER_BYTES = 4

Bus = wiring.Signature(
    {
        "address": Out(ADDRESS_BITS),
        "data": Out(32),
        "write": Out(1),
        "byte": Out(1),  # a word arrives low byte first, through the top of `data`; `write` marks the fourth
    }
)


class Server(wiring.Component):
    """Handles a byte every 8 clocks, which leaves time for the buffer, the registers and the loader's CRC.

    A write that repeats the last request's sequence number is answered but not done again, so a host
    may always retry. A frame of an unknown kind, or for an address out of range, is ignored.
    """

    request: In(Request)
    bus: Out(Bus)
    read_data: In(32)
    o: Out(stream.Signature(Byte))
    heard: Out(1)
    waiting: Out(1)  # for a frame

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        request, bus, byte = self.request, self.bus, self.request.data
        reading, repeated, sequence = Signal(), Signal(), Signal(9, init=256)
        place, beat = Signal(8), Signal(3)
        in_header, settled = ~at_least(place, HEADER_BYTES), beat.all()
        m.d.comb += [
            request.address.eq(place),
            self.o.payload.data.eq(Mux(in_header, byte, bus.data[:8])),
            self.o.payload.last.eq(place == Mux(reading, HEADER_BYTES + 4 * READ_WORDS, HEADER_BYTES) - 1),
        ]
        m.d.sync += [bus.write.eq(0), bus.byte.eq(0), beat.eq(Mux(request.valid, beat + 1, 0))]
        shift = bus.data.eq(Cat(bus.data[8:], byte))
        with m.If(bus.write):
            m.d.sync += bus.address.eq(bus.address + 1)

        with m.FSM() as fsm:
            with m.State("header"), m.If(settled):
                m.d.sync += place.eq(place + 1)
                with m.Switch(place[:2]):
                    with m.Case(0):
                        m.d.sync += reading.eq(byte == Kind.READ)
                        with m.If((byte != Kind.READ) & (byte != Kind.WRITE)):
                            m.next = "finish"
                    with m.Case(1):
                        m.d.sync += [repeated.eq(sequence == byte), sequence.eq(byte)]
                    with m.Case(2):
                        m.d.sync += bus.address[:8].eq(byte)
                    with m.Case(3):
                        m.d.sync += bus.address[8:].eq(byte)
                        m.d.comb += self.heard.eq(1)
                        with m.If(byte[ADDRESS_BITS - 8 :].any()):
                            m.next = "finish"
                        with m.Else():
                            m.next = "write"
            with m.State("write"), m.If(settled):
                with m.If(reading | repeated | (place == request.length)):
                    m.d.sync += place.eq(0)
                    m.next = "prepare"
                with m.Else():
                    m.d.sync += [shift, bus.byte.eq(1), bus.write.eq(place[:2].all()), place.eq(place + 1)]
            with m.State("prepare"), m.If(settled):
                with m.If(~in_header & (place[:2] == 0)):
                    m.d.sync += [bus.data.eq(self.read_data), bus.address.eq(bus.address + 1)]
                m.next = "offer"
            with m.State("offer"):
                m.d.comb += self.o.valid.eq(1)
                with m.If(self.o.ready & self.o.payload.last):
                    m.next = "finish"
                with m.Elif(self.o.ready):
                    m.d.sync += [shift, place.eq(place + 1), beat.eq(0)]
                    m.next = "prepare"
            with m.State("finish"):
                m.d.comb += request.done.eq(1)
                m.d.sync += [place.eq(0), beat.eq(0)]
                m.next = "header"
        m.d.comb += self.waiting.eq(fsm.ongoing("header") & (place == 0) & (beat == 0))
        return m


def written(bus: Any, register: Register) -> Any:
    return bus.write & (bus.address == register.address)


def stored(m: Module, bus: Any, register: Register, init: int = 0) -> Signal:
    """A signal that the host writes. Its owner may also assign it, in a later statement."""
    signal = Signal(Shape(register.value.bits, register.value.signed), init=init, name=register.name.lower())
    with m.If(written(bus, register)):
        m.d.sync += signal.eq(bus.data)
    return signal


def read_back(m: Module, bus: Any, values: Mapping[Register, Any]) -> Signal:
    """The value of the register at the bus's address. One that `values` lacks reads as 0."""
    word = Signal(32)
    with m.Switch(bus.address):
        for register in Register:
            if register in values:
                field = Signal(register.value.bits, name=f"read_{register.name.lower()}")
                with m.Case(register.address):
                    m.d.comb += [field.eq(values[register]), word.eq(field)]
    return word
