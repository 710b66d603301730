"""CRC-32 over bytes."""

from typing import Any

from amaranth import Cat, Module, Signal
from amaranth.lib import wiring
from amaranth.lib.crc.catalog import CRC32_ISO_HDLC
from amaranth.lib.wiring import In, Out

from ..parts import flow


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
        m.submodules.processor = processor = CRC32_ISO_HDLC(data_width=2).create()
        waiting, pairs = Signal(8), Signal(4)
        m.d.comb += [
            processor.start.eq(self.clear),
            processor.valid.eq(self.busy & ~self.clear),
            processor.data.eq(waiting[:2]),
            self.busy.eq(pairs[0]),
            self.crc.eq(processor.crc),
            self.matches.eq(processor.match_detected & ~self.busy),
        ]
        m.d.sync += [waiting.eq(waiting[2:]), pairs.eq(pairs[1:])]
        with m.If(self.i.valid):
            m.d.sync += [waiting.eq(self.i.payload), pairs.eq(Cat(1, 1, 1, 1))]
        with m.Elif(self.clear):
            m.d.sync += pairs.eq(0)
        return m
