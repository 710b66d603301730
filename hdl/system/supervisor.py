"""Decides what runs or holds, from commands, pins, faults and a lost host, and shows that on the board's lights."""

from typing import Any

from amaranth import Cat, Module, Mux, Signal
from amaranth.lib import cdc, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.formats import CODE_BITS
from coanda.contract.registers import STOPPING_FAULTS, STOPS_BITS, WATCHDOG_MS, Command, Fault

from ..fixed import difference
from ..parts import delayed, has
from .exciter import Exciter
from .player import Player
from .repeater import Repeater

LONG_HOLD_MS = 3  # a shorter hold is blanking. A noisy sensor must not turn each one into a fresh start.
DEBOUNCE_MS = 8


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


class Supervisor(wiring.Component):
    """A stop wins over a start, and it holds. A lost host ends experiments and captures, but not the loop.

    Excitations and waveforms are taken only while `armed`, which a stop ends. START and ARM are taken only if their
    `key` equals `stops`, so one that a host sent before it could know of the latest stop does nothing.
    """

    command: In(len(Command))
    key: In(STOPS_BITS)
    pressed: In(1)
    millisecond: In(1)
    heard: In(1)
    sample: In(1)
    silent: In(1)
    new_faults: In(len(Fault))
    running: Out(1)
    armed: Out(1)
    stops: Out(STOPS_BITS)
    capturing: Out(1)
    means: Out(1)  # the latest CAPTURE_ON asked for them
    button_starts: Out(1)
    loop_starts: Out(1)
    experiment_lost: Out(1)
    abort: Out(1)
    clear_flags: Out(1)  # held until the core's next sample
    restarted: Out(1, init=1)
    faults: Out(len(Fault))
    busy: Out(1)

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
        fed = told(Command.ARM) | told(Command.EXCITE) | told(Command.KEEP_EXCITING)
        capture_lost = self.capturing & starved(self.heard)

        # The button also means stop in an experiment's quiet moments, and while the drive ramps down.
        in_use = self.running | self.armed | ~self.silent
        faulted = (self.new_faults & STOPPING_FAULTS).any()
        asked_to_stop = told(Command.STOP) | self.pressed & in_use
        stop = asked_to_stop | faulted
        # A lasting fault counts as one stop.
        new_stop = asked_to_stop | self.experiment_lost | faulted & ~delayed(m, faulted)
        up_to_date = self.key == self.stops
        clear = self.loop_starts | told(Command.CLEAR_FLAGS)
        opens_loop = self.armed & told(Command.EXCITE) & told(Command.OPEN_LOOP)
        m.d.comb += [
            self.experiment_lost.eq(self.armed & starved(fed)),
            self.button_starts.eq(self.pressed & ~in_use),
            self.loop_starts.eq(told(Command.START) & up_to_date | self.button_starts),
            self.abort.eq(stop | self.loop_starts | self.experiment_lost | told(Command.DISARM)),
            self.busy.eq(self.abort | self.command.any()),
        ]
        with m.If(told(Command.CAPTURE_ON)):
            m.d.sync += self.means.eq(told(Command.MEANS))
        host_lost = Mux(self.experiment_lost | capture_lost, Fault.HOST_LOST, 0)
        m.d.sync += [
            self.running.eq((self.running | self.loop_starts) & ~stop & ~opens_loop),
            self.armed.eq((self.armed | told(Command.ARM) & up_to_date) & ~self.abort),
            self.stops.eq(self.stops + new_stop),
            self.capturing.eq((self.capturing | told(Command.CAPTURE_ON)) & ~told(Command.CAPTURE_OFF) & ~capture_lost),
            self.faults.eq(Mux(clear, 0, self.faults) | self.new_faults | host_lost),
            self.clear_flags.eq(clear | self.clear_flags & ~self.sample),
            self.restarted.eq(self.restarted & ~told(Command.ACKNOWLEDGE_RESTART)),
        ]
        return m


def govern(
    m: Module, supervisor: Supervisor, exciter: Exciter, player: Player, repeater: Repeater, holder: Holder
) -> Any:
    """Whether to drive, once these parts are put under the supervisor. A board and the proof both use it."""
    m.d.comb += [
        player.armed.eq(supervisor.armed),
        player.button_starts.eq(supervisor.button_starts),
        repeater.armed.eq(supervisor.armed),
        repeater.in_control.eq(supervisor.running & ~holder.told),
        repeater.reference_was_set.eq(player.was_set | supervisor.button_starts),
        holder.command.eq(supervisor.command),
        holder.running.eq(supervisor.running),
        holder.loop_starts.eq(supervisor.loop_starts),
        exciter.command.eq(supervisor.command),
        exciter.armed.eq(supervisor.armed),
        exciter.abort.eq(supervisor.abort),
        exciter.loop_starts.eq(supervisor.loop_starts),
    ]
    return supervisor.running | exciter.open_loop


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
