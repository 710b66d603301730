"""The AD5541A and the DAC121S101."""

from typing import Any

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.converters import Converter
from coanda.contract.formats import CODE_BITS, CODES, LEVEL_BITS

from ..fixed import clamp, round_off
from ..parts import Strobe, flow
from .spi import SpiFrame

WAKE_SECONDS = 0.05

DacPins = wiring.Signature({"cs_n": Out(1), "sclk": Out(1), "data": Out(1), "ldac_n": Out(1), "enable": Out(1)})


class Dac(wiring.Component):
    """Sends each drive. A `centred` drive rides on mid-scale, which the output ramps to at power-on.

    `sleep` ramps it back to code 0, where the next bitstream will begin, once the drive is `silent`.
    The drive must stay zero while it is not `ready`. A part with fewer bits gets the drive rounded,
    but never past the ceiling; its leading zeros select normal operation.

    The AD5541A's serial register holds anything at power-on, so LDAC stays high until a whole word has replaced that.

    `enable` is high only while the DAC's output stands for the drive. A level shifter grounds its output otherwise.
    """

    i: In(flow(signed(LEVEL_BITS)))
    sleep: In(1)
    silent: In(1)
    ready: Out(1)
    asleep: Out(1)
    pins: Out(DacPins)

    def __init__(self, part: Converter, clock_hz: float, centred: bool, ceiling: int) -> None:
        super().__init__()
        self._part, self._clock_hz, self._centred, self._ceiling = part, clock_hz, centred, ceiling
        self.bias = Signal(range(CODES // 2 + 1))
        self.frame = SpiFrame(part, clock_hz)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.frame = frame = self.frame
        dropped = CODE_BITS - self._part.bits
        bias = self.bias
        m.d.comb += [
            self.ready.eq(~self.sleep & (bias[-1] if self._centred else 1)),
            self.asleep.eq(self.sleep & self.silent & (bias == 0)),
        ]
        if self._centred:
            m.submodules.wake = wake = Strobe(
                self._clock_hz, self._clock_hz / round(self._clock_hz * WAKE_SECONDS * 2 / CODES)
            )
            with m.If(wake.pulse & Mux(self.sleep, self.silent & (bias != 0), ~bias[-1])):
                m.d.sync += bias.eq(bias + Cat(1, self.sleep).as_signed())

        unwritten = Signal(init=self._part.has_ldac)
        m.d.sync += unwritten.eq(unwritten & ~frame.o.valid)
        m.d.comb += self.pins.ldac_n.eq(unwritten)

        # `enable` waits for two more words after the bias arrives, since by then the first is at the DAC's output.
        words_sent = Signal(2)
        with m.If(self.i.valid):
            m.d.sync += words_sent.eq(Cat(1, words_sent))
        with m.If(~bias[-1] if self._centred else 0):
            m.d.sync += words_sent.eq(0)
        m.d.comb += self.pins.enable.eq(words_sent[-1])

        drive, top = self.i.payload, self._ceiling >> dropped
        if dropped or not self._centred:
            drive = clamp(round_off(drive, dropped) if dropped else drive, -top * self._centred, top).value
        m.d.comb += [
            frame.i.valid.eq(self.i.valid),
            # An OR adds the bias to the drive, because the drive is zero until the bias is the top bit alone.
            frame.i.payload.eq((bias[dropped:] ^ drive)[: self._part.bits]),
            self.pins.cs_n.eq(frame.cs_n),
            self.pins.sclk.eq(frame.sclk),
            self.pins.data.eq(frame.copi),
        ]
        return m
