"""CRC-32 over bytes."""

import zlib
from typing import Any

from amaranth import Cat, Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ..parts import flow

_POLYNOMIAL = 0xEDB88320
_RESIDUE = zlib.crc32(bytes(4))  # of an empty message and its CRC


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
