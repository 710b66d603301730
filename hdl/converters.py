"""Drivers for the AD7476A, the AD5541A and the DAC121S101, on the 16-bit serial frame that they share."""

import math
from typing import Any

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.converters import Converter
from coanda.contract.formats import CODE_BITS, CODES, LEVEL_BITS

from .fixed import clamp, round_off
from .parts import Strobe, flow

BITS = 16
STEPS = 2 * BITS + 2  # half periods of SCLK: select, 32 edges, deselect
AdcPins = wiring.Signature({"cs_n": Out(1), "sclk": Out(1), "data": In(1)})
WAKE_SECONDS = 0.05
DacPins = wiring.Signature({"cs_n": Out(1), "sclk": Out(1), "data": Out(1), "ldac_n": Out(1), "enable": Out(1)})


def half_period_clocks(part: Converter, clock_hz: float) -> int:
    return math.ceil(clock_hz / (2 * part.max_sclk_hz))


def frame_clocks(part: Converter, clock_hz: float) -> int:
    """The clocks from one frame's start to the earliest start of the next."""
    return STEPS * half_period_clocks(part, clock_hz)


class SpiFrame(wiring.Component):
    """Sends `i` and receives `o`, top bit first. `o` follows `i` by frame_clocks, less a half period.

    Both ends take a bit on the edge that leaves SCLK's idle level. The bit received has then had a
    whole period to arrive. `i` is ignored during a frame. All pins come straight from registers.
    """

    i: In(flow(BITS))
    o: Out(flow(BITS))
    cs_n: Out(1)
    sclk: Out(1)
    copi: Out(1)
    cipo: In(1)

    def __init__(self, part: Converter, clock_hz: float) -> None:
        super().__init__()
        self._half = half_period_clocks(part, clock_hz)
        self._idle = not part.takes_on_rising_edge
        self.latency = (STEPS - 1) * self._half + 1

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        cs_n, sclk = Signal(init=1), Signal(init=self._idle)
        step, wait, sending = Signal(range(STEPS)), Signal(range(self._half + 1)), Signal(BITS)
        m.d.comb += [self.cs_n.eq(cs_n), self.sclk.eq(sclk), self.copi.eq(sending[-1])]
        m.d.sync += [self.o.valid.eq(0), wait.eq(self._half - 1)]
        with m.If(cs_n):
            with m.If(self.i.valid):
                m.d.sync += [cs_n.eq(0), step.eq(0), sending.eq(self.i.payload)]
        with m.Elif(wait != 0):
            m.d.sync += wait.eq(wait - 1)
        with m.Elif(step == 2 * BITS):
            m.d.sync += [cs_n.eq(1), self.o.valid.eq(1)]
        with m.Else():
            m.d.sync += [step.eq(step + 1), sclk.eq(~sclk)]
            with m.If(step[0]):
                m.d.sync += sending.eq(Cat(0, sending))
            with m.Else():
                self._take_a_bit(m)
        return m

    def _take_a_bit(self, m: Module) -> None:
        m.d.sync += self.o.payload.eq(Cat(self.cipo, self.o.payload))


class DualSpiFrame(SpiFrame):
    """For two parts on one clock and one chip select. `second` is ready with `o`."""

    second_cipo: In(1)
    second: Out(BITS)

    def _take_a_bit(self, m: Module) -> None:
        super()._take_a_bit(m)
        m.d.sync += self.second.eq(Cat(self.second_cipo, self.second))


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
