"""What a hold guarantees, whatever the sensor and the reference do."""

from amaranth import Module, Signal
from amaranth.hdl import Assert, Cover

from coanda.hdl.core.datapath import LATENCY, Core
from coanda.hdl.parts import delayed
from coanda.hdl.system.holder import Holder

from .harness import Property, cut, free_inputs


class AHoldFreezes(Property):
    """From when the last sample before the hold has come through, and unless a controller is being loaded."""

    name, claim = "hold_freezes", "During a hold, neither the control nor the amplitude moves"
    fault, induction_depth = "a hold that always lets samples through for a load", LATENCY + 4

    @property
    def search_depth(self) -> int:
        return 2 * LATENCY + 10

    def state(self, m: Module) -> None:
        m.submodules.holder = holder = Holder()
        m.submodules.core = core = Core(self.parameters)
        free_inputs(m, holder)
        free_inputs(m, core, but=("sample",))
        if self.faulty:
            cut(holder, "swap_pending", 1)
        held_clocks = Signal(range(LATENCY + 1))
        with m.If(holder.holding & ~holder.swap_pending):
            m.d.sync += held_clocks.eq(held_clocks + (held_clocks < LATENCY))
        with m.Else():
            m.d.sync += held_clocks.eq(0)
        frozen, amplitude = held_clocks == LATENCY, core.ceiling.o.payload.as_value()
        m.d.comb += [
            core.sample.eq(holder.passed),
            Assert(held_clocks <= LATENCY),
            Assert(~frozen | (core.control == delayed(m, core.control)) & (amplitude == delayed(m, amplitude))),
            Cover(frozen & holder.sample & core.drive_valid & (core.drive != 0)),
        ]
