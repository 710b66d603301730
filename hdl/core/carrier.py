"""Carrier synthesis: a phase accumulator, an interpolated quarter-wave table and a multiplier."""

import math
from itertools import pairwise
from typing import Any

from amaranth import Cat, Module, Mux, Signal, signed, unsigned
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.formats import CODE_BITS, CODES, LEVEL_BITS, PHASE_BITS

from ..fixed import added, flipped, round_off
from ..parts import Multiplier, block_ram, delayed, flow
from .amplitude import Amplitude

INDEX_BITS = 8
ALONG_BITS = 10
ANGLE_BITS = INDEX_BITS + ALONG_BITS
SINE = [round((CODES - 1) * math.sin(math.pi / 2 * n / (1 << INDEX_BITS))) for n in range((1 << INDEX_BITS) + 1)]

SineEntry = data.StructLayout({"base": CODE_BITS, "rise": SINE[1].bit_length()})


class Carrier(wiring.Component):
    """Multiplies each amplitude by the sine of the phase, then advances the phase. Latency 3.

    One multiplier does both jobs: once the drive is out, it interpolates the next sine. So inputs
    must be SPACING clocks apart; closer ones spoil the sine, but not the drive's bound.
    With `enable` low the amplitude passes unchanged. `restart` puts
    the phase back to zero, and must not fall within SPACING clocks of an input.
    """

    LATENCY = 3
    SPACING = 5

    i: Any
    o: Any
    enable: Signal
    restart: Signal
    step: Signal

    def __init__(self, phase_bits: int = PHASE_BITS) -> None:
        super().__init__(
            {
                "i": In(flow(Amplitude)),
                "o": Out(flow(signed(LEVEL_BITS))),
                "enable": In(1, init=1),
                "restart": In(1),
                "step": In(phase_bits),
            }
        )

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        phase, sine = Signal.like(self.step), Signal(CODE_BITS)
        after = {clock: delayed(m, self.i.valid, clock) for clock in (2, 4)}
        negative, passing = Signal(), Signal()
        with m.If(self.i.valid):
            m.d.sync += [
                phase.eq(phase + self.step),  # the phase is meant to wrap
                negative.eq(self.i.payload.negative ^ (self.enable & phase[-1])),
                passing.eq(~self.enable),
            ]

        angle = flipped(phase[-2 - ANGLE_BITS : -2], phase[-2])
        entries = [base | (following - base) << CODE_BITS for base, following in pairwise(SINE)]
        m.submodules.sines = sines = block_ram(SineEntry.size, len(entries), entries)
        read = sines.read_port()
        entry = SineEntry(read.data)

        # drive = amplitude * sine; then sine = base + rise * along, aligned to round at the same bit
        m.submodules.multiplier = multiplier = Multiplier(unsigned(CODE_BITS), unsigned(CODE_BITS))
        along = angle[:ALONG_BITS].shift_left(CODE_BITS - ALONG_BITS)
        m.d.comb += [
            read.addr.eq(angle[ALONG_BITS:]),
            multiplier.a.eq(Mux(self.i.valid, self.i.payload.magnitude, entry.rise)),
            multiplier.b.eq(Mux(self.i.valid, Mux(self.enable, sine, CODES - 1), along)),
        ]
        fraction, whole = multiplier.product[:CODE_BITS], multiplier.product[CODE_BITS:]
        with m.If(after[2]):
            # With no carrier, the amplitude is multiplied by just under 1 and rounded up, which leaves it as it is.
            up = Mux(passing, fraction.any(), fraction[-1])
            # -(whole + up) = ~whole + ~up, so one adder both rounds and negates.
            m.d.sync += self.o.payload.eq(flipped(Cat(whole, 0), negative) + (up ^ negative))
        with m.If(after[4]):
            m.d.sync += sine.eq(added(entry.base, whole, fraction[-1]))
        with m.If(self.restart):
            m.d.sync += [phase.eq(0), sine.eq(0)]
        m.d.sync += self.o.valid.eq(after[2])
        return m


class CarrierModel:
    def __init__(self, phase_bits: int = PHASE_BITS) -> None:
        self._bits = phase_bits
        self.phase = 0

    def step(self, amplitude: int, step: int, enable: bool = True) -> int:
        quadrant, angle = divmod(self.phase >> self._bits - 2 - ANGLE_BITS, 1 << ANGLE_BITS)
        self.phase = (self.phase + step) % (1 << self._bits)
        if not enable:
            return amplitude
        index, along = divmod((1 << ANGLE_BITS) - 1 - angle if quadrant & 1 else angle, 1 << ALONG_BITS)
        sine = SINE[index] + round_off((SINE[index + 1] - SINE[index]) * along, ALONG_BITS)
        size = round_off(abs(amplitude) * sine, CODE_BITS)
        return -size if (amplitude < 0) != (quadrant >= 2) else size
