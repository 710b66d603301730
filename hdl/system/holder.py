"""The hold: the loop's control and state stand still, while the carrier goes on."""

from typing import Any

from amaranth import Cat, Module, Signal
from amaranth.lib import cdc, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.formats import CODE_BITS
from coanda.contract.registers import Command

from ..fixed import difference
from ..parts import has

LONG_HOLD_MS = 3  # a shorter hold is blanking. A noisy sensor must not turn each one into a fresh start.


class Holder(wiring.Component):
    """Keeps samples from the core while `holding`. Only a running loop is held, so a stop's ramp always gets them.

    A command holds until the next start. The pin holds each sample whose conversion it sees begin, at `tick`.
    After the pin alone, the controller carries on from its frozen state. After a command, a new reference or a load,
    or if the sensor has moved by about `tolerance` in a long hold, that state is out of date. The first sample is
    then `rejoining`: the core sets its state to match the control.
    """

    command: In(len(Command))
    pin_n: In(1, init=1)
    running: In(1)
    loop_starts: In(1)
    tick: In(1)
    sample: In(1)
    swap_pending: In(1)  # a load needs one sample, in which the core holds the control by itself
    reference_moves: In(1)
    reference_may_jump: In(1)  # the reference may jump after this sample, so the next one rejoins too
    millisecond: In(1)
    code: In(CODE_BITS)
    told: Out(1)  # a command has asked for the hold
    holding: Out(1)
    passed: Out(1)  # `sample`, for the core
    rejoining: Out(1)
    busy: Out(1)

    def __init__(self, tolerance: int = 0) -> None:
        super().__init__()
        self._ignored_bits = min(max(tolerance.bit_length() - 1, 0), CODE_BITS - 2)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        pin_n, pinned, told, out_of_date = Signal(init=1), Signal(), self.told, Signal()
        m.submodules.synchronise = cdc.FFSynchronizer(self.pin_n, pin_n, init=1)
        with m.If(self.tick):
            m.d.sync += pinned.eq(~pin_n)
        m.d.sync += told.eq((told | has(self.command, Command.HOLD)) & self.running & ~self.loop_starts)
        code = self.code[self._ignored_bits :]
        held_ms, not_last_code = Signal(range(LONG_HOLD_MS + 1)), Signal(len(code))
        with m.If(self.holding):
            m.d.sync += out_of_date.eq(out_of_date | told | self.reference_moves | self.swap_pending)
            m.d.sync += held_ms.eq(held_ms + (self.millisecond & (held_ms != LONG_HOLD_MS)))
        with m.Elif(self.sample):
            m.d.sync += [held_ms.eq(0), out_of_date.eq(self.reference_may_jump), not_last_code.eq(~code)]
        move = difference(code, Cat(not_last_code, 1).as_signed())[: len(code) + 1].as_signed()
        sensor_moved = (held_ms == LONG_HOLD_MS) & (move[1:] != 0) & (move != -1)
        m.d.comb += [
            self.busy.eq(pin_n != self.pin_n),
            self.holding.eq(self.running & (told | pinned)),
            self.passed.eq(self.sample & (~self.holding | self.swap_pending)),
            self.rejoining.eq(self.running & (out_of_date | sensor_moved) & ~self.holding),
        ]
        return m
