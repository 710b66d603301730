"""The hold: the loop's control and state stand still, while the carrier goes on."""

from typing import Any

from amaranth import Module, Signal
from amaranth.lib import cdc, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.registers import Command

from ..parts import has


class Holder(wiring.Component):
    """Keeps samples from the core while `holding`. Only a running loop is held, so a stop's ramp always gets them.

    A command holds until the next start. The pin holds each sample whose conversion it sees begin, at `tick`.
    After the pin alone, the controller carries on from its frozen state. After a command, a new reference or a load,
    that state is out of date, so the first sample is `rejoining`: the core sets its state to match the control.
    """

    command: In(len(Command))
    pin_n: In(1, init=1)
    running: In(1)
    loop_starts: In(1)
    tick: In(1)
    sample: In(1)
    swap_pending: In(1)  # a load needs one sample, in which the core holds the control by itself
    reference_moves: In(1)
    holding: Out(1)
    passed: Out(1)  # `sample`, for the core
    rejoining: Out(1)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        pin_n, pinned, told, out_of_date = Signal(init=1), Signal(), Signal(), Signal()
        m.submodules.synchronise = cdc.FFSynchronizer(self.pin_n, pin_n, init=1)
        with m.If(self.tick):
            m.d.sync += pinned.eq(~pin_n)
        m.d.sync += told.eq((told | has(self.command, Command.HOLD)) & self.running & ~self.loop_starts)
        with m.If(self.holding):
            m.d.sync += out_of_date.eq(out_of_date | told | self.reference_moves | self.swap_pending)
        with m.Elif(self.sample):
            m.d.sync += out_of_date.eq(0)
        m.d.comb += [
            self.holding.eq(self.running & (told | pinned)),
            self.passed.eq(self.sample & (~self.holding | self.swap_pending)),
            self.rejoining.eq(self.running & out_of_date & ~self.holding),
        ]
        return m
