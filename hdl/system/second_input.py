"""The second channel's code and its faults; and on a board that is built for it, the reference that it gives."""

from typing import Any

from amaranth import Module, Mux, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.bank import Extras, Setting, bank_image
from coanda.contract.formats import CODE_BITS, LEVEL_BITS
from coanda.contract.parameters import Parameters
from coanda.contract.registers import SecondFault

from ..core.banks import Banked, BankPort
from ..parts import delayed, flag_word
from .analogue_reference import AnalogueReference


class SecondInput(wiring.Component):
    """`code` holds from the clock after `sample`. The core must have set `following` by `sampled`.

    An analogue reference serves the next sample. It stays where it is while the converter is `absent`.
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

    def __init__(self, parameters: Parameters, adc_bits: int) -> None:
        super().__init__()
        self._image, self._has_meter, self._adc_bits = bank_image(parameters), parameters.has_meter, adc_bits

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        extra = Extras.GAIN_TABLE if self._has_meter else Extras.ANALOGUE_REFERENCE
        in_use = Banked(m, self.bank, self._image).setting(Setting.TOLERANCE, 1, extra.bit)
        with m.If(self.sample):
            m.d.sync += self.code.eq(self.new_code)
        answered, code = delayed(m, self.sample & ~self.absent), self.code[-self._adc_bits :]

        lost = bounded = 0
        if self._has_meter:
            lost = self.sampled & in_use & ~self.following
            m.d.comb += self.reference.eq(self.given_reference)
        else:
            m.submodules.analogue = analogue = AnalogueReference(self._image)
            wiring.connect(m, wiring.flipped(self.bank), analogue.bank)
            bounded = in_use & analogue.bounded
            m.d.comb += [
                analogue.start.eq(answered & in_use),
                analogue.code.eq(self.code),
                self.reference.eq(Mux(in_use, analogue.reference, self.given_reference)),
                self.moves.eq(analogue.moves),
                self.busy.eq(analogue.busy),
            ]
        conditions = {
            # A generator at 0 V asks for a reference like any other.
            SecondFault.SECOND_LOW: answered & (code == 0) & self._has_meter,
            SecondFault.SECOND_HIGH: answered & code.all(),
            SecondFault.SECOND_UNPLUGGED: self.sample & self.absent,
            SecondFault.METER_LOST: lost,
            SecondFault.REFERENCE_BOUNDED: bounded,
        }
        m.d.sync += self.faults.eq(Mux(self.clear, 0, self.faults) | flag_word(conditions))
        return m
