"""A reference from the second channel."""

from typing import Any

from amaranth import Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.bank import Setting
from coanda.contract.formats import CODE_BITS, LEVEL_BITS
from coanda.contract.second_channel import GAIN_BITS, GAIN_FRACTION, AnalogueScale

from ..core.banks import Banked, BankPort
from ..fixed import at_least, clamp, saturate

_COARSE_BITS = 6  # a move by two steps of so many bits is the demand's, and not noise


class AnalogueReference(wiring.Component):
    """Scales `code`, a bit in each clock. `reference` follows `start` by LATENCY, and holds until the next is ready.

    `bounded` pulses if the code was outside its ends, and `moves` whenever it has gone a few percent of its range.
    """

    LATENCY = CODE_BITS + 2

    bank: In(BankPort)
    start: In(1)
    code: In(CODE_BITS)
    lost: In(1)  # the reference is to be 0
    reference: Out(signed(LEVEL_BITS))
    bounded: Out(1)
    moves: Out(1)
    busy: Out(1)

    def __init__(self, image: list[int]) -> None:
        super().__init__()
        self._image = image

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        setting = Banked(m, self.bank, self._image).setting_in_ram  # an iCEBreaker has no cells to spare
        first, last = (setting(end, CODE_BITS) for end in (Setting.FIRST_CODE, Setting.LAST_CODE))
        gain, lowest = setting(Setting.SCALE, GAIN_BITS), setting(Setting.FIRST_REFERENCE, signed(LEVEL_BITS))
        above = self.code > last
        offset = Mux(above, last, self.code) - first

        # product = offset * gain, less the GAIN_FRACTION bits that the shifts drop
        bits, product, clocks_left = Signal(CODE_BITS), Signal(GAIN_BITS), Signal(range(self.LATENCY))
        with m.If(self.start):
            m.d.sync += [bits.eq(Mux(offset < 0, 0, offset)), product.eq(0), clocks_left.eq(self.LATENCY - 1)]
        with m.Elif(self.busy):
            m.d.sync += [
                bits.eq(bits >> 1),
                product.eq((product + Mux(bits[0], gain, 0)) >> 1),
                clocks_left.eq(clocks_left - 1),
            ]
        with m.If(clocks_left == 1):
            m.d.sync += self.reference.eq(Mux(self.lost, 0, saturate(lowest + product, LEVEL_BITS).value))

        coarse, marked = self.code[-_COARSE_BITS:], Signal(_COARSE_BITS)
        with m.If(self.moves):
            m.d.sync += marked.eq(coarse)
        m.d.comb += [
            self.busy.eq(clocks_left.any()),
            self.bounded.eq(self.start & (above | (offset < 0))),
            self.moves.eq(self.start & at_least(abs(coarse - marked), 2)),
        ]
        return m


def analogue_reference_model(code: int, scale: AnalogueScale) -> int:
    offset = clamp(code, scale.first_code, scale.last_code).value - scale.first_code
    return int(saturate(scale.first_reference + (offset * scale.gain >> GAIN_FRACTION), LEVEL_BITS).value)
