"""How long a stop takes, whatever the ceiling and the loaded limits are."""

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.asserts import AnyConst, AnySeq
from amaranth.hdl import Assert, Cover

from coanda.contract.formats import CODE_BITS
from coanda.contract.ramp import DEFICIT_BITS
from coanda.hdl.core.ramp import Ramp

from .harness import Property, cut


class AStopIsOnTime(Property):
    """For any one bank, the window never passes its peak, and each stopped sample takes exactly its rate off that.

    The time is then the peak over the rate, which is how the bank's `ramp_ms` is held. No sum in the ramp wraps.
    """

    name, claim = "stop_time", "A stop closes the ramp from at most its loaded peak, at exactly its loaded rate"
    fault, induction_depth = "a ramp that moves only by whole LSB", 2 * Ramp.LATENCY + 1

    def state(self, m: Module) -> None:
        m.submodules.ramp = ramp = Ramp()
        if self.faulty:
            cut(ramp, "deficit")
        age = Signal(range(Ramp.LATENCY + 1), init=Ramp.LATENCY)
        at_rest, edge = age == Ramp.LATENCY, ~ramp.not_position
        m.d.sync += age.eq(Mux(ramp.sample, 1, age + ~at_rest))
        m.d.comb += [
            *(setting.eq(AnyConst(len(setting))) for setting in (ramp.peak, ramp.step, ramp.deficit)),
            ramp.sample.eq(AnySeq(1) & at_rest),
            ramp.run.eq(AnySeq(1)),
            ramp.swap.eq(AnySeq(1)),
            ramp.ramp.eq(1),
        ]

        # Where a straight line from the start of the stop has got to.
        due, stopping = Signal(signed(CODE_BITS + DEFICIT_BITS + 2)), Signal()
        rate, place = (ramp.step + 1).shift_left(DEFICIT_BITS) - ramp.deficit, Cat(ramp.fraction, edge).as_signed()
        over = due < 1 << DEFICIT_BITS
        with m.If(ramp.sample):
            m.d.sync += stopping.eq(~ramp.run)
            with m.If(~stopping | ~over):
                m.d.sync += due.eq(Mux(stopping, due, place) - rate)
        m.d.comb += [
            Assert((age >= 1) & (age <= Ramp.LATENCY)),
            Assert(~at_rest | (edge >= 0) & (edge <= ramp.peak) & (ramp.closed == (edge == 0))),
            Assert(~at_rest | ~stopping | Mux(over, edge == 0, place == due)),
            Cover(at_rest & stopping & (edge > 0) & (ramp.step == 0) & (ramp.deficit > 0)),
        ]
