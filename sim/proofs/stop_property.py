"""What a stop and a hold guarantee, whatever the host, the sensor, the reference and the loaded limits are."""

from typing import Any

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.asserts import AnyConst, AnySeq
from amaranth.hdl import Assert, Assume, Cover
from amaranth.lib.wiring import Out

from coanda.contract.formats import CODE_BITS
from coanda.contract.ramp import DEFICIT_BITS
from coanda.contract.registers import STOPPING_FAULTS, STOPS_BITS, Command
from coanda.hdl.core.datapath import LATENCY, Core
from coanda.hdl.core.ramp import Ramp
from coanda.hdl.parts import delayed, has
from coanda.hdl.system.exciter import Exciter
from coanda.hdl.system.player import Player
from coanda.hdl.system.repeater import Repeater, TablePort
from coanda.hdl.system.supervisor import Holder, Supervisor, govern

from .core_properties import assert_silence
from .harness import Property, cut, free_inputs


class _Governed:
    """The parts that the supervisor governs. The host may send any command in any clock, and any pin may change.

    The host's key is the count of stops when it last looked. It is `informed` if there has been none since.
    """

    def __init__(self, m: Module, silent: Any) -> None:
        m.submodules.supervisor = self.supervisor = supervisor = Supervisor()
        m.submodules.exciter = self.exciter = exciter = Exciter()
        m.submodules.player = self.player = player = Player()
        m.submodules.repeater = self.repeater = repeater = Repeater()
        m.submodules.holder = self.holder = holder = Holder()
        free_inputs(m, supervisor, but=("key", "silent"))
        free_inputs(m, exciter, but=("command", "armed", "abort", "loop_starts"))
        free_inputs(m, player, but=("armed", "button_starts", "table"))
        free_inputs(m, repeater, but=("armed", "in_control", "reference_was_set", "table"))
        free_inputs(m, holder, but=("command", "running", "loop_starts"))
        for name, member in TablePort.members.items():
            ends = [getattr(part.table, name) for part in (repeater, player)]
            source, sink = ends if member.flow == Out else ends[::-1]
            # A table may count as whole at any time, or a trace would first have to send thousands of words.
            m.d.comb += sink.eq(AnySeq(1) if name == "is_whole" else source)
        m.d.comb += supervisor.silent.eq(silent)
        self.driving = govern(m, supervisor, exciter, player, repeater, holder)

        at_rest = ~supervisor.running & ~supervisor.armed & silent
        faulted = (supervisor.new_faults & STOPPING_FAULTS).any()
        ordered = self.told(Command.STOP) | supervisor.pressed & ~at_rest
        # The watchdog ends an experiment, and by design leaves a closed loop running.
        self.stop = ordered | faulted | supervisor.experiment_lost & ~supervisor.running & ~supervisor.loop_starts
        self.button_starts = supervisor.pressed & at_rest
        self.informed = self._host_knows_every_stop(
            m, ordered | supervisor.experiment_lost | faulted & ~delayed(m, faulted)
        )

    def told(self, command: Command) -> Any:
        return has(self.supervisor.command, command)

    def _host_knows_every_stop(self, m: Module, new_stop: Any) -> Any:
        seen, missed, supervisor = Signal(STOPS_BITS), Signal(STOPS_BITS), self.supervisor
        with m.If(AnySeq(1)):  # the host reads the count of stops
            m.d.sync += [seen.eq(supervisor.stops), missed.eq(new_stop)]
        with m.Else():
            m.d.sync += missed.eq(missed + new_stop)
        m.d.comb += [
            supervisor.key.eq(seen),
            Assume(~missed.all()),  # the count does not go all the way round between two looks
            Assert(supervisor.stops == (seen + missed)[:STOPS_BITS]),
        ]
        return missed == 0


class AStopHolds(Property):
    name, claim = "stop_holds", "After a stop, the drive stays silent until a deliberate start"
    fault, induction_depth = "an exciter that takes commands after a stop", 2 * Ramp.LATENCY + 1

    @property
    def search_depth(self) -> int:
        return 2 * LATENCY + 16

    def state(self, m: Module) -> None:
        m.submodules.core = core = Core(self.parameters)
        free_inputs(m, core, but=("run", "sample"))
        parts = _Governed(m, core.silent)
        supervisor, exciter, holder, told = parts.supervisor, parts.exciter, parts.holder, parts.told
        if self.faulty:
            cut(exciter, "armed", 1)
        m.d.comb += [
            core.run.eq(parts.driving & AnySeq(1)),  # a board also waits for its DAC
            core.sample.eq(holder.passed),
        ]
        deliberate = (told(Command.START) | told(Command.ARM)) & parts.informed | parts.button_starts

        held = Signal(init=1)  # from power-on or a stop, until a deliberate start
        m.d.sync += held.eq(parts.stop | held & ~deliberate)
        silent_drive, has_driven = assert_silence(m, core)
        m.d.comb += [
            Assert(~held | ~core.run),
            Assert(~held | (core.sample == holder.sample) & ~holder.rejoining),  # no hold keeps the ramp from closing
            Assert(~delayed(m, held) | ~parts.player.playing & ~parts.repeater.cycling),
            Cover(held & has_driven & silent_drive & told(Command.EXCITE) & told(Command.ARM) & ~parts.informed),
        ]
        if not self.searching:  # what the induction needs besides; a seeded fault must break the claim itself
            m.d.comb += [
                Assert(~held | ~supervisor.running & ~supervisor.armed),
                Assert(supervisor.armed | ~exciter.active & ~exciter.pending),
            ]


class AStopEndsRepeating(Property):
    """Neither an edge nor a start of the loop brings it back. Only a host that knows of the stop can play again."""

    name, claim = "stop_ends_repeating", "After a stop, no period begins and no sync is sent until a new play"
    fault, induction_depth = "a repeating waveform that does not hear of a stop", 4

    @property
    def search_depth(self) -> int:
        return 20

    def state(self, m: Module) -> None:
        parts = _Governed(m, delayed(m, AnySeq(1)))
        supervisor, repeater = parts.supervisor, parts.repeater
        if self.faulty:
            cut(repeater, "in_control", 1)
        ended, has_synced = Signal(init=1), Signal()
        m.d.sync += [
            ended.eq(parts.stop | ended & ~(parts.told(Command.ARM) & parts.informed)),
            has_synced.eq(has_synced | repeater.sync & repeater.triggered),
        ]
        m.d.comb += [
            Assert(~delayed(m, ended) | ~repeater.cycling),
            Assert(~delayed(m, ended, 2) | ~repeater.sync),
            Cover(ended & has_synced & supervisor.running & (repeater.pin != delayed(m, repeater.pin))),
        ]
        if not self.searching:
            m.d.comb += [Assert(~ended | ~supervisor.armed), Assert(~ended | ~supervisor.running | ~repeater.cycling)]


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
