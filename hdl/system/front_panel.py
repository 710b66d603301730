"""The board's own button and lights."""

from typing import Any

from amaranth import Module, Signal
from amaranth.lib import cdc, wiring
from amaranth.lib.wiring import In, Out

DEBOUNCE_MS = 8


class FrontPanel(wiring.Component):
    """Green blinks while driving, and is steady once tracking. Red blinks at a rail, and is steady after a fault."""

    millisecond: In(1)
    button: In(1)
    driving: In(1)
    tracking: In(1)
    railed: In(1)
    faulted: In(1)
    pressed: Out(1)
    green: Out(1)
    red: Out(1)
    busy: Out(1)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        # Taken to be down at power-on, so that a button that is held or stuck starts nothing.
        button, down, settled_ms, blink = (Signal(init=1), Signal(init=1), Signal(range(DEBOUNCE_MS + 1)), Signal(8))
        m.submodules.synchronise = cdc.FFSynchronizer(self.button, button, init=1)
        m.d.comb += self.busy.eq(button != self.button)
        with m.If(button == down):
            m.d.sync += settled_ms.eq(0)
        with m.Elif(settled_ms == DEBOUNCE_MS):
            m.d.sync += down.eq(button)
            m.d.comb += self.pressed.eq(button)
        with m.Elif(self.millisecond):
            m.d.sync += settled_ms.eq(settled_ms + 1)
        with m.If(self.millisecond):
            m.d.sync += [
                blink.eq(blink + 1),
                self.green.eq(self.tracking | self.driving & blink[-1]),
                self.red.eq(self.faulted | self.railed & blink[-1]),
            ]
        return m
