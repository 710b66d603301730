"""Checks a bank as it is loaded, and lets it take effect only if it is whole."""

from typing import Any

from amaranth import Module, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.bank import ADDRESS_BITS, BANK_WORDS, Setting
from coanda.contract.registers import BANK_WINDOW

from ..core.banks import BankPort
from ..fixed import at_least
from ..link.framing import ByteCrc
from ..link.server import Bus


class Loader(wiring.Component):
    """A load starts at word 0 and goes in order. `commit` swaps the banks at the next `sample` if every
    word came, the checksum holds, and the bank is for this hardware; otherwise it sets `rejected`.
    """

    bus: In(Bus)
    commit: In(1)
    sample: In(1)
    active_bank: In(1)
    bank: Out(BankPort)
    pending: Out(1)
    rejected: Out(1)

    def __init__(self, image: list[int]) -> None:
        super().__init__()
        self._hardware, self._longest = image[Setting.HARDWARE], len(image)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.crc = crc = ByteCrc()
        bus, bank = self.bus, self.bank
        expected, intact, mid_word = Signal(ADDRESS_BITS), Signal(), Signal()
        for_bank = at_least(bus.address, BANK_WINDOW)
        m.d.comb += [
            bank.address.eq(bus.address),
            bank.data.eq(bus.data),
            # A committed bank is not touched while it waits.
            bank.write.eq(bus.write & for_bank & ~self.pending),
            bank.swap.eq(self.sample & self.pending),
            bank.active.eq(self.active_bank),
            crc.i.payload.eq(bus.data[-8:]),
            crc.i.valid.eq(bus.byte & for_bank),
            crc.clear.eq(crc.i.valid & (bank.address == 0) & ~mid_word),
        ]
        with m.If(bus.byte):
            m.d.sync += mid_word.eq(~bus.write)
        with m.If(bus.write & for_bank):
            in_order = (bank.address == 0) | intact & (bank.address == expected)
            other_hardware = (bank.address == Setting.HARDWARE) & (bus.data != self._hardware)
            m.d.sync += [intact.eq(in_order & ~other_hardware & ~self.pending), expected.eq(bank.address + 1)]
        with m.If(bank.swap):
            m.d.sync += self.pending.eq(0)
        with m.If(self.commit):
            complete = expected == BANK_WORDS
            if self._longest > BANK_WORDS:  # a board with the second channel takes banks of both lengths
                complete |= expected == self._longest
            whole = intact & complete & crc.matches
            m.d.sync += [self.rejected.eq(~whole), intact.eq(0)]
            with m.If(whole):
                m.d.sync += self.pending.eq(1)
        return m
