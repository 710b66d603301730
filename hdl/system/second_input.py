"""The second channel's code and its faults; and on a board that is built for it, the reference that it gives."""

from typing import Any

from amaranth import Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.bank import Extras, Setting, bank_image
from coanda.contract.formats import CODE_BITS, CODES, LEVEL_BITS, RAIL_BAND
from coanda.contract.parameters import Parameters
from coanda.contract.registers import SecondFault
from coanda.contract.second_channel import GAIN_BITS, GAIN_FRACTION, AnalogueScale

from ..core.banks import Banked, BankPort
from ..fixed import at_least, clamp, saturate
from ..parts import delayed, flag_word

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


class SecondInput(wiring.Component):
    """`code` holds from the clock after `sample`. The core must have set `following` by `sampled`.

    An analogue reference serves the next sample. It stays where it is while the converter is `absent`. With a live
    zero, it is 0 while the input is at the lower rail, as a pulled wire is.
    """

    bank: In(BankPort)
    sample: In(1)
    new_code: In(CODE_BITS)
    absent: In(1)
    sampled: In(1)
    following: In(1)
    clear: In(1)
    given_reference: In(signed(LEVEL_BITS))  # by the host or the button
    code: Out(CODE_BITS)
    faults: Out(len(SecondFault))
    reference: Out(signed(LEVEL_BITS))
    moves: Out(1)
    busy: Out(1)

    def __init__(self, parameters: Parameters) -> None:
        super().__init__()
        self._image, self._has_meter = bank_image(parameters), parameters.has_meter

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        extra = Extras.GAIN_TABLE if self._has_meter else Extras.ANALOGUE_REFERENCE
        setting = Banked(m, self.bank, self._image).setting
        in_use = setting(Setting.TOLERANCE, 1, extra.bit)
        with m.If(self.sample):
            m.d.sync += self.code.eq(self.new_code)
        answered, low = delayed(m, self.sample & ~self.absent), ~at_least(self.code, RAIL_BAND)

        lost = bounded = 0
        if self._has_meter:
            lost = self.sampled & in_use & ~self.following
            m.d.comb += self.reference.eq(self.given_reference)
        else:
            m.submodules.analogue = analogue = AnalogueReference(self._image)
            wiring.connect(m, wiring.flipped(self.bank), analogue.bank)
            # Without a live zero, a generator at 0 V asks for a reference like any other.
            bounded, low = in_use & analogue.bounded, low & setting(Setting.TOLERANCE, 1, Extras.LIVE_ZERO.bit)
            m.d.comb += [
                analogue.start.eq(answered & in_use),
                analogue.code.eq(self.code),
                analogue.lost.eq(low),
                self.reference.eq(Mux(in_use, analogue.reference, self.given_reference)),
                self.moves.eq(analogue.moves),
                self.busy.eq(analogue.busy),
            ]
        conditions = {
            SecondFault.SECOND_LOW: answered & low,
            SecondFault.SECOND_HIGH: answered & at_least(self.code, CODES - RAIL_BAND),
            SecondFault.SECOND_UNPLUGGED: self.sample & self.absent,
            SecondFault.METER_LOST: lost,
            SecondFault.REFERENCE_BOUNDED: bounded,
        }
        m.d.sync += self.faults.eq(Mux(self.clear, 0, self.faults) | flag_word(conditions))
        return m
