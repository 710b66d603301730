"""The second channel's code and its faults; and on a board that is built for it, the reference that it gives."""

from typing import Any

from amaranth import Module, Mux, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.bank import Extras, Setting, bank_image
from coanda.contract.formats import CODE_BITS, CODES, LEVEL_BITS, RAIL_BAND
from coanda.contract.parameters import Parameters
from coanda.contract.registers import SecondFault

from ..core.banks import Banked, BankPort
from ..fixed import at_least
from ..parts import delayed, flag_word
from .analogue_reference import AnalogueReference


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
