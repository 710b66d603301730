"""The whole link, from the UART's pins to the register bus.

The UART has 8 data bits, no parity and one stop bit. The clock need not be a multiple of the baud rate.
"""

import math
from typing import Any

from amaranth import Cat, Module, Mux, Signal
from amaranth.lib import cdc, stream, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.frames import BAUD

from ..parts import Strobe, flow
from .framing import Byte, FrameReceiver, FrameSender
from .server import Bus, Server


class UartReceiver(wiring.Component):
    """A byte with no stop bit is dropped, and the frame's CRC then fails."""

    rx: In(1, init=1)
    o: Out(flow(8))

    def __init__(self, clock_hz: float) -> None:
        super().__init__()
        # The start edge is seen half a clock late on average, and the strobe restarts a clock later.
        self.middle = Strobe(clock_hz, BAUD, int(clock_hz / BAUD / 2 - 1.25))

    @property
    def latency(self) -> int:
        """The clocks from the first of a start bit until the byte is valid."""
        return 4 + self.middle.first_clock + math.ceil(9 * self.middle.period_clocks)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        rx, bits_left = Signal(init=1), Signal(range(11))
        m.submodules.synchronise = cdc.FFSynchronizer(self.rx, rx, init=1)
        m.submodules.middle = middle = self.middle
        m.d.comb += middle.restart.eq(bits_left == 0)
        m.d.sync += self.o.valid.eq(0)
        with m.If(bits_left == 0):
            with m.If(~rx):
                m.d.sync += bits_left.eq(10)
        with m.Elif(middle.pulse):
            m.d.sync += bits_left.eq(bits_left - 1)
            with m.If((bits_left == 10) & rx):
                m.d.sync += bits_left.eq(0)  # a glitch, not a start bit
            with m.Elif(bits_left == 1):
                m.d.sync += self.o.valid.eq(rx)
            with m.Else():
                m.d.sync += self.o.payload.eq(Cat(self.o.payload[1:], rx))
        return m


class UartTransmitter(wiring.Component):
    """Sends bytes back to back."""

    i: In(stream.Signature(8))
    tx: Out(1, init=1)

    def __init__(self, clock_hz: float) -> None:
        super().__init__()
        self.bit = Strobe(clock_hz, BAUD)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.bit = bit = self.bit
        waiting = Signal(9)  # the data, then the stop bit, which also marks the end
        m.d.comb += self.i.ready.eq(bit.pulse & (waiting == 0))
        with m.If(bit.pulse & (waiting != 0)):
            m.d.sync += [self.tx.eq(waiting[0]), waiting.eq(waiting[1:])]
        with m.Elif(self.i.ready & self.i.valid):
            m.d.sync += [self.tx.eq(0), waiting.eq(Cat(self.i.payload, 1))]
        return m


class Link(wiring.Component):
    """Answers go ahead of `samples`, between frames, so a capture never blocks a command."""

    rx: In(1, init=1)
    tx: Out(1)
    bus: Out(Bus)
    read_data: In(32)  # for the bus's address, within 8 clocks
    samples: In(stream.Signature(Byte))
    heard: Out(1)
    serving: Out(1)  # the link is using the bus, or taking samples
    busy: Out(1)  # while this is low, the link only waits for the UART or for samples

    def __init__(self, clock_hz: float) -> None:
        super().__init__()
        self.uart_in: Any = UartReceiver(clock_hz)
        self.uart_out: Any = UartTransmitter(clock_hz)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.uart_in = uart_in = self.uart_in
        m.submodules.receiver = receiver = FrameReceiver()
        m.submodules.server = server = Server()
        m.submodules.sender = sender = FrameSender()
        m.submodules.uart_out = uart_out = self.uart_out
        wiring.connect(m, uart_in.o, receiver.i)
        wiring.connect(m, receiver.request, server.request)
        wiring.connect(m, server.bus, wiring.flipped(self.bus))
        wiring.connect(m, sender.o, uart_out.i)

        in_frame, answering = Signal(), Signal()
        m.d.comb += [
            uart_in.rx.eq(self.rx),
            self.tx.eq(uart_out.tx),
            server.read_data.eq(self.read_data),
            self.heard.eq(server.heard),
            sender.i.valid.eq(in_frame & Mux(answering, server.o.valid, self.samples.valid)),
            sender.i.payload.eq(Mux(answering, server.o.payload, self.samples.payload)),
            server.o.ready.eq(in_frame & answering & sender.i.ready),
            self.samples.ready.eq(in_frame & ~answering & sender.i.ready),
        ]
        receiving, framing = receiver.i.valid | receiver.crc.busy, ~sender.o.valid & ~sender.i.ready
        m.d.comb += [
            self.serving.eq(
                receiver.request.valid & ~(server.o.valid & ~sender.i.ready)
                | sender.i.ready & (in_frame | self.samples.valid)
            ),
            self.busy.eq(self.serving | receiving | framing | sender.o.valid & sender.o.ready),
        ]
        with m.If(~in_frame):
            m.d.sync += [in_frame.eq(server.o.valid | self.samples.valid), answering.eq(server.o.valid)]
        with m.Elif(sender.i.valid & sender.i.ready & sender.i.payload.last):
            m.d.sync += in_frame.eq(0)
        return m
