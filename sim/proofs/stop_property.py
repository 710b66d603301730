"""What a stop guarantees, whatever the host goes on sending."""

from typing import Any

from amaranth import Module, Signal
from amaranth.asserts import AnySeq
from amaranth.hdl import Assert, Assume, Cover

from coanda.contract.registers import STOPPING_FAULTS, STOPS_BITS, Command
from coanda.hdl.core.datapath import LATENCY, Core
from coanda.hdl.core.ramp import Ramp
from coanda.hdl.parts import delayed, has
from coanda.hdl.system.exciter import Exciter
from coanda.hdl.system.holder import Holder
from coanda.hdl.system.player import Player
from coanda.hdl.system.repeater import Repeater
from coanda.hdl.system.supervisor import Supervisor, govern

from .core_properties import assert_silence
from .harness import Property, cut, free_inputs


class AStopHolds(Property):
    """The host may send any command in any clock. Its key is the count of stops when it last looked."""

    name, claim = "stop_holds", "After a stop, the drive stays silent until a deliberate start"
    fault, induction_depth = "an exciter that takes commands after a stop", 2 * Ramp.LATENCY + 1

    @property
    def search_depth(self) -> int:
        return 2 * LATENCY + 16

    def state(self, m: Module) -> None:
        m.submodules.supervisor = supervisor = Supervisor()
        m.submodules.exciter = exciter = Exciter()
        m.submodules.player = player = Player()
        m.submodules.repeater = repeater = Repeater()
        m.submodules.holder = holder = Holder()
        m.submodules.core = core = Core(self.parameters)
        free_inputs(m, supervisor, but=("key", "silent"))
        free_inputs(m, exciter, but=("command", "armed", "abort", "loop_starts"))
        free_inputs(m, player, but=("armed", "button_starts"))
        free_inputs(m, repeater, but=("armed", "in_control", "reference_was_set"))
        free_inputs(m, holder, but=("command", "running", "loop_starts"))
        free_inputs(m, core, but=("run", "sample"))
        if self.faulty:
            cut(exciter, "armed", 1)
        driving = govern(m, supervisor, exciter, player, repeater, holder)
        m.d.comb += [
            core.run.eq(driving & AnySeq(1)),  # a board also waits for its DAC
            core.sample.eq(holder.passed),
            supervisor.silent.eq(core.silent),
        ]

        def told(command: Command) -> Any:
            return has(supervisor.command, command)

        at_rest = ~supervisor.running & ~supervisor.armed & core.silent
        faulted = (supervisor.new_faults & STOPPING_FAULTS).any()
        ordered = told(Command.STOP) | supervisor.pressed & ~at_rest
        # The watchdog ends an experiment, and by design leaves a closed loop running.
        stop = ordered | faulted | supervisor.experiment_lost & ~supervisor.running & ~supervisor.loop_starts
        informed = self._host_knows_every_stop(
            m, supervisor, ordered | supervisor.experiment_lost | faulted & ~delayed(m, faulted)
        )
        deliberate = (told(Command.START) | told(Command.ARM)) & informed | supervisor.pressed & at_rest

        held = Signal(init=1)  # from power-on or a stop, until a deliberate start
        m.d.sync += held.eq(stop | held & ~deliberate)
        silent_drive, has_driven = assert_silence(m, core)
        m.d.comb += [
            Assert(~held | ~core.run),
            Assert(~held | (core.sample == holder.sample) & ~holder.rejoining),  # no hold keeps the ramp from closing
            Assert(~delayed(m, held) | ~player.playing),
            Cover(held & has_driven & silent_drive & told(Command.EXCITE) & told(Command.ARM) & ~informed),
        ]
        if not self.searching:  # what the induction needs besides; a seeded fault must break the claim itself
            m.d.comb += [
                Assert(~held | ~supervisor.running & ~supervisor.armed),
                Assert(supervisor.armed | ~exciter.active & ~exciter.pending),
            ]

    @staticmethod
    def _host_knows_every_stop(m: Module, supervisor: Supervisor, new_stop: Any) -> Any:
        seen, missed = Signal(STOPS_BITS), Signal(STOPS_BITS)
        with m.If(AnySeq(1)):  # it looks
            m.d.sync += [seen.eq(supervisor.stops), missed.eq(new_stop)]
        with m.Else():
            m.d.sync += missed.eq(missed + new_stop)
        m.d.comb += [
            supervisor.key.eq(seen),
            Assume(~missed.all()),  # the count does not go all the way round between two looks
            Assert(supervisor.stops == (seen + missed)[:STOPS_BITS]),
        ]
        return missed == 0
