"""The AD7476A."""

from typing import Any

from amaranth import Module, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.converters import Converter
from coanda.contract.formats import CODE_BITS

from ..parts import flow
from .spi import DualSpiFrame, SpiFrame

AdcPins = wiring.Signature({"cs_n": Out(1), "sclk": Out(1), "data": In(1)})


class Adc(wiring.Component):
    """Samples on `start`. The code, left-aligned, follows after `latency` clocks and holds until the next start.

    The part sends zeros ahead of its code. If they are not zeros, nothing is driving the line: `absent`.
    It may power up asleep, so its first conversion is not valid, and is dropped.
    """

    start: In(1)
    o: Out(flow(CODE_BITS))
    absent: Out(1)
    pins: Out(AdcPins)
    _FRAME = SpiFrame

    def __init__(self, part: Converter, clock_hz: float) -> None:
        super().__init__()
        self._bits, self.frame = part.bits, self._FRAME(part, clock_hz)
        self.latency = self.frame.latency

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.frame = frame = self.frame
        awake = Signal()
        m.d.sync += awake.eq(awake | frame.o.valid)
        m.d.comb += [
            frame.i.valid.eq(self.start),
            frame.cipo.eq(self.pins.data),
            self.pins.cs_n.eq(frame.cs_n),
            self.pins.sclk.eq(frame.sclk),
            self.o.valid.eq(frame.o.valid & awake),
            *self._decode(frame.o.payload, self.o.payload, self.absent),
        ]
        return m

    def _decode(self, word: Any, code: Any, absent: Any) -> list[Any]:
        return [
            code.eq(word[: self._bits].shift_left(CODE_BITS - self._bits)),
            absent.eq(word[self._bits :][:-1].any()),  # the data sheet lets a slow reader miss the first zero
        ]


class DualAdc(Adc):
    """Both converters of a Pmod AD1. They share a chip select, so they sample at the same instant."""

    second_pin: In(1)
    second_code: Out(CODE_BITS)
    second_absent: Out(1)
    _FRAME = DualSpiFrame

    def elaborate(self, platform: Any) -> Module:
        m = super().elaborate(platform)
        frame: Any = self.frame
        m.d.comb += [
            frame.second_cipo.eq(self.second_pin),
            *self._decode(frame.second, self.second_code, self.second_absent),
        ]
        return m
