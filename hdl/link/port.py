"""The whole link, from the UART's pins to the register bus."""

from typing import Any

from amaranth import Module, Mux, Signal
from amaranth.lib import stream, wiring
from amaranth.lib.wiring import In, Out

from .framing import Byte, FrameReceiver, FrameSender
from .server import Bus, Server
from .uart import UartReceiver, UartTransmitter


class Link(wiring.Component):
    """Answers go ahead of `samples`, between frames, so a capture never blocks a command."""

    rx: In(1, init=1)
    tx: Out(1)
    bus: Out(Bus)
    read_data: In(32)  # for the bus's address, within 8 clocks
    samples: In(stream.Signature(Byte))
    heard: Out(1)
    serving: Out(1)  # it is using the bus, or taking samples
    busy: Out(1)  # while this is low, it only waits: for the UART, or for samples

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
