"""Decides what runs: it takes commands and the button, and stops things on a fault or a lost host."""

from typing import Any

from amaranth import Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.registers import STOPPING_FAULTS, WATCHDOG_MS, Command, Fault

from ..parts import has


class Supervisor(wiring.Component):
    """A stop always wins over a start. A lost host ends experiments and captures, but not the loop."""

    command: In(len(Command))
    pressed: In(1)
    millisecond: In(1)
    heard: In(1)
    sample: In(1)
    exciting: In(1)
    new_faults: In(len(Fault))
    running: Out(1)
    capturing: Out(1)
    button_starts: Out(1)
    abort: Out(1)
    clear_flags: Out(1)  # held until the core's next sample
    restarted: Out(1, init=1)
    faults: Out(len(Fault))

    def elaborate(self, platform: Any) -> Module:
        m = Module()

        def told(command: Command) -> Any:
            return has(self.command, command)

        def starved(fed: Any) -> Any:
            waited_ms = Signal(range(WATCHDOG_MS + 1))
            with m.If(fed):
                m.d.sync += waited_ms.eq(0)
            with m.Elif(self.millisecond & (waited_ms != WATCHDOG_MS)):
                m.d.sync += waited_ms.eq(waited_ms + 1)
            return (waited_ms == WATCHDOG_MS) & ~fed

        # Only the host that runs an experiment keeps it going, and not one that comes later to look.
        experiment_lost = self.exciting & starved(told(Command.EXCITE) | told(Command.KEEP_EXCITING))
        capture_lost = self.capturing & starved(self.heard)

        driving = self.running | self.exciting
        start = told(Command.START) | self.button_starts
        stop = told(Command.STOP) | self.pressed & driving | (self.new_faults & STOPPING_FAULTS).any()
        clear = start | told(Command.CLEAR_FLAGS)
        m.d.comb += [self.button_starts.eq(self.pressed & ~driving), self.abort.eq(stop | start | experiment_lost)]
        m.d.sync += [
            self.running.eq((self.running | start) & ~stop & ~(told(Command.EXCITE) & told(Command.OPEN_LOOP))),
            self.capturing.eq((self.capturing | told(Command.CAPTURE_ON)) & ~told(Command.CAPTURE_OFF) & ~capture_lost),
            self.faults.eq(
                Mux(clear, 0, self.faults) | self.new_faults | Mux(experiment_lost | capture_lost, Fault.HOST_LOST, 0)
            ),
            self.clear_flags.eq(clear | self.clear_flags & ~self.sample),
            self.restarted.eq(self.restarted & ~told(Command.ACKNOWLEDGE_RESTART)),
        ]
        return m
