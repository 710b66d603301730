"""What the core guarantees, whatever is loaded and whatever its inputs do."""

from typing import Any

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.asserts import AnySeq
from amaranth.hdl import Assert, Assume, Cover

from coanda.contract.converters import DACS
from coanda.contract.formats import CODE_BITS, CODES, CoreFlag
from coanda.contract.microprogram import DRAIN_CLOCKS
from coanda.hdl.converters import Dac
from coanda.hdl.core.carrier import Carrier
from coanda.hdl.core.datapath import LATENCY, Core
from coanda.hdl.core.mac import ADDEND_BITS
from coanda.hdl.core.ramp import Ramp
from coanda.hdl.parts import delayed, has
from coanda.hdl.timing import max_terms

from .harness import Property, cut, free_inputs


class CoreProperty(Property):
    @property
    def max_terms(self) -> int:
        return max_terms(self.parameters.hardware, self.clock_hz)

    def state(self, m: Module) -> None:
        m.submodules.core = core = Core(self.parameters, self.max_terms)
        free_inputs(m, core)
        if self.faulty:
            self.seed(core)
        self.check(m, core)

    def seed(self, core: Any) -> None:
        raise NotImplementedError

    def check(self, m: Module, core: Any) -> None:
        raise NotImplementedError

    @staticmethod
    def age(m: Module, core: Any, most: int) -> Signal:
        """Clocks since the core took a sample, up to `most`."""
        age = Signal(range(most + 1), init=most)
        m.d.sync += age.eq(Mux(core.sample & ~core.busy, 1, age + (age < most)))
        m.d.comb += [Assert((age >= 1) & (age <= most)), Assert(core.in_flight == (age < LATENCY))]
        return age


class UnderTheCeiling(CoreProperty):
    name, claim = "ceiling", "The drive never passes the ceiling"
    fault, induction_depth = "a ceiling that is one LSB too high", 6

    @property
    def search_depth(self) -> int:
        return 2 * LATENCY + 10

    def seed(self, core: Any) -> None:
        core.ceiling.ceiling += 1

    def check(self, m: Module, core: Any) -> None:
        hardware, ceiling = self.parameters.hardware, self.parameters.ceiling
        part = DACS[hardware.dac]
        m.submodules.dac = dac = Dac(part, self.clock_hz, hardware.centred, ceiling)
        level = dac.frame.i.payload.shift_left(CODE_BITS - part.bits) - hardware.centred * CODES // 2
        m.d.comb += [
            dac.i.valid.eq(core.drive_valid),
            dac.i.payload.eq(core.drive),
            dac.sleep.eq(AnySeq(1)),
            dac.silent.eq(AnySeq(1)),
            Assert(abs(core.drive) <= ceiling),
            Assert(~dac.ready | (abs(level) <= ceiling)),
            # What the induction needs besides.
            Assert(core.ceiling.o.payload.magnitude <= ceiling),
            Assert(dac.bias <= CODES // 2),
            Cover(core.drive_valid & (abs(core.drive) == ceiling) & has(core.flags, CoreFlag.CEILING_HIGH)),
        ]


class SilentWhenStopped(CoreProperty):
    name, claim = "silence", "The drive is silent when stopped"
    fault, induction_depth = "a ramp that does not bound the amplitude", 2 * Ramp.LATENCY + 1

    @property
    def search_depth(self) -> int:
        return 2 * LATENCY + 10

    def seed(self, core: Any) -> None:
        cut(core.ceiling, "not_edge")

    def check(self, m: Module, core: Any) -> None:
        silent_drive, has_driven = assert_silence(m, core)
        m.d.comb += Cover(silent_drive & has_driven)


def assert_silence(m: Module, core: Any) -> tuple[Any, Signal]:
    """Once the ramp has closed with `run` low, the drive is zero until `run` is high again.

    Returns when such a zero is being put out, and whether the drive has ever been anything else.
    """
    taken, window = core.sample & ~core.busy, core.window
    # From power-on, or from the end of a stop, until a sample is taken with `run` high.
    stopped, run, has_driven = Signal(init=1), Signal(), Signal()
    with m.If(taken):
        m.d.sync += run.eq(core.run)
    with m.If(taken & core.run):
        m.d.sync += stopped.eq(0)
    with m.Elif(core.ceiling.i.valid & core.silent & ~run):
        m.d.sync += stopped.eq(1)
    m.d.sync += has_driven.eq(has_driven | (core.drive != 0))
    ramp_moving = Cat(delayed(m, taken, clocks) for clocks in range(1, Ramp.LATENCY)).any()
    settled = delayed(m, stopped, Carrier.LATENCY) & core.drive_valid
    m.d.comb += [
        Assert(~settled | (core.drive == 0)),
        Assert(~stopped | core.silent & (core.ceiling.o.payload.magnitude == 0)),
        # What the induction needs besides.
        Assert(window.running == run),
        Assert(~stopped | ~run),
        Assert(ramp_moving | (window.not_position == ~Cat(~window.not_edge, 0).as_signed())),
        Assert(ramp_moving | (window.closed == window.not_edge.all())),
    ]
    return settled, has_driven


class NoSumWraps(CoreProperty):
    name, claim = "no_wrap", "No sum wraps"
    fault, induction_depth = "an accumulator with no guard bits", 9

    def seed(self, core: Any) -> None:
        core.mac.total = Signal(signed(ADDEND_BITS - 2))

    def check(self, m: Module, core: Any) -> None:
        mac, table = core.mac, core.table

        def fits(value: Signal, register: Signal) -> Any:
            return value == value[: len(register)].as_signed()

        terms = delayed(m, mac.position, DRAIN_CLOCKS - 1) + 1
        m.d.comb += [
            Assert(fits(mac.whole_product, mac.product)),
            Assert(~mac.running[4] | fits(mac.next_total, mac.total)),
            Assert(fits(table.whole_amplitude, table.o.payload)),
            # Each term adds at most one addend, and there are only so many terms.
            Assert(mac.position < self.max_terms),
            Assert(~mac.running[5] | (abs(mac.total) <= terms.shift_left(ADDEND_BITS - 1) + CODES + terms)),
            Cover(has(core.flags, CoreFlag.STATE_HIGH) & (mac.total > 1 << ADDEND_BITS - 1)),
        ]


class SwapsBetweenSamples(CoreProperty):
    name, claim = "bank_swap", "A bank swap never falls inside a sample"
    fault, induction_depth = "a multiply-accumulate unit that never says it is busy", LATENCY + 4

    def seed(self, core: Any) -> None:
        cut(core.mac, "busy")

    def check(self, m: Module, core: Any) -> None:
        age, port = self.age(m, core, LATENCY), core.mac.bank
        m.d.comb += [
            Assert((core.active_bank != delayed(m, core.active_bank)) == delayed(m, port.swap)),
            # No term is being fetched or summed, the last drive is out, and no write is half done.
            Assert(~port.swap | core.sample & (age == LATENCY) & ~core.mac.running[:-1].any() & ~port.write),
            Cover(port.swap & core.active_bank),
        ]


class InsideThePeriod(CoreProperty):
    name, claim = "deadline", "Every sample finishes inside its period, at a fixed latency"
    fault, induction_depth = "a schedule that is cut off too late", LATENCY + 4

    @property
    def search_depth(self) -> int:
        return self.max_terms + DRAIN_CLOCKS + 4

    @property
    def search_start(self) -> int:
        return self.max_terms

    def seed(self, core: Any) -> None:
        core.mac.max_terms += DRAIN_CLOCKS

    def check(self, m: Module, core: Any) -> None:
        period, mac = self.max_terms + DRAIN_CLOCKS, core.mac  # no board's period is shorter
        age = self.age(m, core, period)
        m.d.comb += [
            Assume(~core.sample | (age == period)),
            Assert((age < period) | ~core.busy),
            Assert(~delayed(m, core.sample, LATENCY) | core.drive_valid),
            Assert(~mac.running[0] | (mac.position + 1 == age) & (mac.position < self.max_terms)),
            Cover(delayed(m, mac.position == self.max_terms - 1, DRAIN_CLOCKS) & core.sample),
        ]
        if self.searching:
            m.d.comb += Assume(core.sample == (age == period))
