"""The clock of a repeating waveform: which entry of its table is due, and which edge starts each period."""

from typing import Any

from amaranth import Cat, Module, Mux, Signal
from amaranth.lib import cdc, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.registers import PERIOD_ENTRIES, PERIOD_PHASE_BITS, Edge, PeriodCommand, Register, TriggerState

from ..link.server import Bus, stored, written
from ..parts import delayed, flag_word, has

_DUE_SIXTEENTHS = 12
TablePort = wiring.Signature(
    {
        "is_whole": In(1),  # a new table has arrived in full
        "swap": Out(1),  # take it
        "steers": Out(1),
        "go": Out(1),  # towards the entry at `index`, which holds until the next sample
        "index": Out(range(PERIOD_ENTRIES)),
        "at_once": Out(1),
        "arrives": In(1),
    }
)


class Trigger(wiring.Component):
    """`fires` at the first `sample` after an edge, or `delay` samples after that one.

    A bounce is an edge that comes within three quarters of a period of the last, when the pin has only just left its
    level. It is ignored. So is an edge that comes while the last one's delay is running; that is `fast`, as is an edge
    that cuts a period short. Both flags are sticky. Time is counted in sixteenths of a period, to suit any machine.
    """

    pin: In(1, init=1)
    falling: In(1)
    delay: In(Register.DELAY.value.bits)
    enable: In(1)
    sample: In(1)
    sixteenth: In(1)
    mid_period: In(1)
    clear: In(1)
    fires: Out(1)
    fast: Out(1)
    bounced: Out(1)
    busy: Out(1)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        pin = Signal(init=1)
        m.submodules.synchronise = cdc.FFSynchronizer(self.pin, pin, init=1)
        active, changes = pin ^ self.falling, pin != delayed(m, pin)
        edge = self.enable & active & changes

        quiet, since_edge, counting = Signal(2), Signal(4), Signal()
        due = since_edge[2:].all()
        plausible = quiet[-1] | due
        taken = edge & plausible & ~counting
        with m.If(self.sixteenth):
            m.d.sync += [quiet.eq(Cat(1, quiet)), since_edge.eq(since_edge + ~due)]
        with m.If(active):
            m.d.sync += quiet.eq(0)
        with m.If(taken | ~self.enable):
            m.d.sync += since_edge.eq(Mux(taken, 0, _DUE_SIXTEENTHS))

        left = Signal.like(self.delay)
        # The multiplexer feeds the adder's other operand, so loading and counting down share a cell.
        less = left + counting.replicate(len(left))
        with m.If(self.sample | ~counting):
            m.d.sync += left.eq(Mux(counting, less, self.delay))
        m.d.comb += [
            self.fires.eq(self.enable & self.sample & counting & ~less[-1]),
            self.busy.eq((pin != self.pin) | changes),
        ]
        too_fast = edge & plausible & counting | self.fires & self.mid_period
        m.d.sync += [
            counting.eq(self.enable & (counting & ~self.fires | taken)),
            self.fast.eq(self.fast & ~self.clear | too_fast),
            self.bounced.eq(self.bounced & ~self.clear | edge & ~plausible),
        ]
        return m


class Repeater(wiring.Component):
    """A phase goes round by `period_step` in each sample, so a period need be no whole number of samples.

    Under a trigger the phase starts afresh at each edge. A period that is over stays at its last entry but one. A
    sixteenth of a period later it goes to the last, which is the level to rest at.

    It is `cycling` from a restart until an end, and then steers the reference to rest. It ends when `armed` falls,
    unless it was released. It ends whenever the loop is not `in_control`, and as nothing follows the reference then,
    that goes to rest at once. A freeze or a new reference ends it and leaves the reference alone.

    A whole table that is left in the queue at a release is the period's plain demand. The period is then `learnt`, and
    the command PLAIN changes to that table, so that a later host can drop the correction without knowing the demand.
    """

    bus: In(Bus)
    table: Out(TablePort)
    sample: In(1)
    armed: In(1)
    in_control: In(1)  # the loop runs, and no command holds it
    reference_was_set: In(1)
    clear_flags: In(1)
    pin: In(1, init=1)
    cycling: Out(1)
    begins: Out(1)
    triggered: Out(1)
    learnt: Out(1)
    trigger_state: Out(len(TriggerState))
    sync: Out(1)  # for one sample, from the start of each period
    parity: Out(1)  # of the periods begun so far
    busy: Out(1)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.trigger = trigger = Trigger()
        step, edge = (stored(m, self.bus, register) for register in (Register.PERIOD_STEP, Register.EDGE))
        phase, over, resting, waiting, last_step = Signal(PERIOD_PHASE_BITS), Signal(), Signal(), Signal(), Signal()
        self._obey(m, last_step)

        starts = self.begins & ~self.triggered | trigger.fires
        advancing, started, advanced = delayed(m, self.sample), delayed(m, starts), phase + step
        wraps, sixteenths = advanced[-1], phase[-4:]
        with m.If(self.begins | trigger.fires):
            m.d.sync += phase.eq(0)
        with m.Elif(advancing):
            m.d.sync += phase.eq(advanced)

        new_period = self.cycling & (started | wraps & ~self.triggered)
        with m.If(advancing):
            m.d.sync += [self.sync.eq(new_period), self.parity.eq(self.parity ^ new_period)]
            m.d.sync += resting.eq(resting | over & sixteenths[0])
            with m.If(wraps & self.triggered):
                m.d.sync += [over.eq(1), waiting.eq(over)]
        with m.If(self.sample):
            m.d.sync += last_step.eq(~self.cycling & ~self.begins)
            with m.If(starts | self.begins | ~self.cycling):
                m.d.sync += [each.eq(~starts) for each in (over, resting, waiting)]
        with m.If(~self.cycling):
            m.d.sync += self.sync.eq(0)

        index = phase[-len(self.table.index) :]
        pair = Mux(over, PERIOD_ENTRIES // 2 - 1, index[1:])[: len(index) - 1]
        state = {
            TriggerState.WAITING: waiting & self.cycling,
            TriggerState.FAST: trigger.fast,
            TriggerState.BOUNCE: trigger.bounced,
        }
        m.d.comb += [
            self.table.index.eq(Cat(Mux(pair.all(), resting, index[0]), pair)),
            self.table.go.eq(advancing & self.table.steers),
            self.triggered.eq(edge != Edge.NONE),
            self.trigger_state.eq(flag_word(state)),
            self.busy.eq(trigger.busy),
            trigger.pin.eq(self.pin),
            trigger.falling.eq(has(edge, Edge.FALLING)),
            trigger.delay.eq(stored(m, self.bus, Register.DELAY)),
            trigger.enable.eq(self.cycling & self.triggered),
            trigger.sample.eq(self.sample),
            trigger.sixteenth.eq(sixteenths[0] != delayed(m, sixteenths[0])),
            trigger.mid_period.eq(~over & ~sixteenths.all()),
            trigger.clear.eq(self.clear_flags | self.begins),
        ]
        return m

    def _obey(self, m: Module, last_step: Signal) -> None:
        """A new table waits for the next sample, so that no step of the reference sees two tables."""
        command = Mux(written(self.bus, Register.PERIOD_COMMAND), self.bus.data[: len(PeriodCommand)], 0)
        table, swap_due, restart_due, released = self.table, Signal(), Signal(), Signal()
        for due, flag in ((swap_due, PeriodCommand.SWAP), (restart_due, PeriodCommand.RESTART)):
            m.d.sync += due.eq((due & ~self.sample | has(command, flag)) & self.armed)
        plain_due, releasing = Signal(), has(command, PeriodCommand.RELEASE) & self.armed
        m.d.sync += [
            self.learnt.eq((self.learnt | releasing & table.is_whole) & self.cycling & ~table.swap),
            plain_due.eq((plain_due | has(command, PeriodCommand.PLAIN)) & self.learnt),
        ]
        m.d.comb += [
            table.swap.eq(self.sample & (swap_due & self.armed & table.is_whole | plain_due)),
            table.at_once.eq(~self.in_control),
            self.begins.eq(table.swap & restart_due & self.in_control),
        ]
        lets_go = self.reference_was_set | has(command, PeriodCommand.FREEZE)
        ends = lets_go | ~self.in_control | has(command, PeriodCommand.END) | ~self.armed & ~released
        m.d.sync += [
            self.cycling.eq((self.cycling | self.begins) & ~ends),
            table.steers.eq((table.steers & ~(table.arrives & last_step) | self.begins) & ~lets_go),
            released.eq((released | releasing) & ~self.begins),
        ]
