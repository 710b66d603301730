"""The top level of every board, real or virtual: converters, core, supervision and link."""

from dataclasses import replace
from typing import Any

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract import bank
from coanda.contract.converters import ADCS, DACS
from coanda.contract.formats import CODE_BITS, CONTROL_FRACTION, LEVEL_BITS
from coanda.contract.parameters import Parameters
from coanda.contract.registers import (
    DESCRIPTION_WINDOW,
    EVERY_BUILD,
    KEY_SHIFT,
    MAGIC,
    PROTOCOL,
    STOPPING_FAULTS,
    Command,
    Feature,
    Register,
    State,
)

from ..converters import Adc, AdcPins, Dac, DacPins, DualAdc
from ..core.banks import Banked
from ..core.datapath import AMPLITUDE_LATENCY, CONTROL_LATENCY, RAIL_FLAGS, Core, core_signature
from ..fixed import at_least, clamp, round_off, saturate
from ..link.port import Link
from ..link.server import read_back, stored, written
from ..parts import Strobe, delayed, flag_word, has
from ..timing import max_terms, mean_bits
from ..verilog import CORE_MODULE, VerilogModule, core_verilog, to_verilog
from .capture import SampleSender
from .exciter import Exciter
from .loader import Loader
from .monitor import Monitor
from .player import Player
from .repeater import Repeater
from .second_input import SecondInput
from .supervisor import FrontPanel, Holder, Supervisor, govern

_FIRST_SAMPLE_S = 15e-6  # iCE40 block RAM reads zero for some 3 µs after configuration

SYSTEM_MODULE = "coanda_system"
_PINS = {
    "adc": Out(AdcPins),
    "dac": Out(DacPins),
    "rx": In(1, init=1),
    "tx": Out(1),
    "button": In(1),
    "hold_n": In(1, init=1),
    "trigger": In(1, init=1),
    "sync": Out(1),
    "green": Out(1),
    "red": Out(1),
}


def system_signature(parameters: Parameters) -> wiring.Signature:
    return wiring.Signature(_PINS | ({"adc_second": In(1)} if parameters.second else {}))


class TopLevel(wiring.Component):
    def __init__(self, parameters: Parameters, clock_hz: float, core: Any = None, ideal: bool = False) -> None:
        """`ideal` is for a simulated board whose converters have 16 bits."""
        super().__init__(system_signature(parameters))
        self._parameters = parameters
        self._image = bank.bank_image(parameters)
        self._max_terms = max_terms(parameters.hardware, clock_hz)
        hardware, ceiling = parameters.hardware, parameters.ceiling
        self.core: Any = core or Core(parameters, self._max_terms)
        adc, dac = (
            replace(part, bits=CODE_BITS) if ideal else part for part in (ADCS[hardware.adc], DACS[hardware.dac])
        )
        self.sensor: Any = (DualAdc if parameters.second else Adc)(adc, clock_hz)
        self.second = SecondInput(parameters) if parameters.second else None
        self.output = Dac(dac, clock_hz, hardware.centred, ceiling)
        self.link: Any = Link(clock_hz)
        self.loader = Loader(self._image)
        self.exciter = Exciter()
        self.player = Player()
        self.repeater = Repeater()
        self.holder = Holder(parameters.settings.tolerance)
        self.capture = SampleSender(mean_bits(hardware), hardware.centred, with_second=bool(parameters.second))
        self.monitor = Monitor(parameters, adc.bits)
        self.supervisor = Supervisor()
        self.front_panel = FrontPanel()
        first = round(_FIRST_SAMPLE_S * clock_hz)
        self.millisecond: Any = Strobe(clock_hz, 1000)
        self.sample_timer: Any = Strobe(clock_hz, hardware.drive_rate_hz, first)
        lag = first + self.sensor.latency + AMPLITUDE_LATENCY
        self.drive_timer: Any = Strobe(clock_hz, hardware.drive_rate_hz, lag)
        self.sampled = Signal()  # the sample's control is out, or would be but for a hold
        self.busy = Signal()  # outside the core and the link. While no part is busy, a simulator may skip clocks.

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        for name in (
            *("core", "sensor", "output", "link", "loader", "exciter", "player", "repeater", "holder"),
            *("capture", "monitor", "supervisor", "front_panel", "millisecond"),
        ):
            m.submodules[name] = getattr(self, name)
        pins: Any = self
        wiring.connect(m, self.sensor.pins, wiring.flipped(pins.adc))
        wiring.connect(m, self.output.pins, wiring.flipped(pins.dac))
        wiring.connect(m, self.loader.bank, self.monitor.bank)
        wiring.connect(m, self.repeater.table, self.player.table)
        wiring.connect(m, self.capture.o, self.link.samples)
        m.d.comb += [
            self.link.rx.eq(pins.rx),
            pins.tx.eq(self.link.tx),
            self.front_panel.button.eq(pins.button),
            self.holder.pin_n.eq(pins.hold_n),
            self.repeater.pin.eq(pins.trigger),
            pins.sync.eq(self.repeater.sync),
            pins.green.eq(self.front_panel.green),
            pins.red.eq(self.front_panel.red),
        ]

        bus, banked = self.link.bus, Banked(m, self.loader.bank, self._image)
        wiring.connect(m, bus, self.loader.bus, self.exciter.bus, self.player.bus, self.repeater.bus)
        command = Signal(len(Command))
        m.d.sync += command.eq(Mux(written(bus, Register.COMMAND), bus.data, 0))
        reference, tare = self.player.reference, stored(m, bus, Register.TARE, self._parameters.tare)
        m.d.comb += self.player.button_reference.eq(banked.setting(bank.Setting.REFERENCE, signed(LEVEL_BITS)))
        if self.second:
            reference = self._read_the_second_channel(m, self.second, reference)

        self._keep_time(m)
        self._close_the_loop(m, reference, tare)
        self._supervise(m, command, reference, tare)
        self._report(m, banked, reference, tare)
        self._tell_when_busy(m)
        return m

    def _read_the_second_channel(self, m: Module, second: SecondInput, given_reference: Signal) -> Signal:
        """Returns the reference that is in force."""
        pins: Any = self
        m.submodules.second = second
        wiring.connect(m, self.loader.bank, second.bank)
        m.d.comb += [
            self.sensor.second_pin.eq(pins.adc_second),
            second.sample.eq(self.sensor.o.valid),
            second.new_code.eq(self.sensor.second_code),
            second.absent.eq(self.sensor.second_absent),
            second.sampled.eq(self.sampled),
            second.clear.eq(self.supervisor.clear_flags),
            second.given_reference.eq(given_reference),
            self.capture.second.eq(second.code),
        ]
        if self._parameters.has_meter:
            m.d.comb += [self.core.second_code.eq(self.sensor.second_code), second.following.eq(self.core.following)]
        else:
            m.d.comb += self.holder.reference_may_jump.eq(self.loader.pending)  # a load may change its scale or limits
        return second.reference

    def _or_the_generator(self, reference_moves: Any) -> Any:
        return reference_moves | self.second.moves if self.second else reference_moves

    def _keep_time(self, m: Module) -> None:
        """Make the strobes. A sample's later drives, and those in a hold, keep the same lag as its first drive."""
        hardware = self._parameters.hardware
        m.submodules.sample_timer = timer = self.sample_timer
        m.submodules.drive_timer = self.drive_timer
        tick, sample = timer.pulse, self.sensor.o.valid
        if hardware.drives_per_sample > 1:
            drive = Signal(range(hardware.drives_per_sample))
            with m.If(timer.pulse):
                m.d.sync += drive.eq(Mux(drive == hardware.drives_per_sample - 1, 0, drive + 1))
            tick &= drive == 0
        m.d.comb += [
            *(each.eq(tick) for each in (self.sensor.start, self.exciter.tick, self.holder.tick)),
            *(
                each.eq(sample)
                for each in (self.holder.sample, self.player.sample, self.repeater.sample, self.loader.sample)
            ),
            self.core.drive_strobe.eq(self.drive_timer.pulse),
            self.sampled.eq(delayed(m, sample, CONTROL_LATENCY)),
        ]

    def _close_the_loop(self, m: Module, reference: Signal, tare: Signal) -> None:
        core, exciter, loader, holder, player = self.core, self.exciter, self.loader, self.holder, self.player
        sleep = stored(m, self.link.bus, Register.SLEEP)
        m.d.comb += [
            holder.swap_pending.eq(loader.pending),
            holder.reference_moves.eq(self._or_the_generator(player.was_set | player.playing | player.table.steers)),
            holder.millisecond.eq(self.millisecond.pulse),
            holder.code.eq(self.sensor.o.payload),
            core.sample.eq(holder.passed),
            core.adc_code.eq(self.sensor.o.payload),
            core.tare.eq(tare),
            core.reference.eq(reference),
            # To rejoin, the core is told the control for one sample, as in an experiment, and matches its state to it.
            core.excitation.eq(Mux(holder.rejoining, core.control.shift_right(CONTROL_FRACTION), exciter.excitation)),
            core.open_loop.eq(exciter.open_loop | holder.rejoining),
            core.run.eq(govern(m, self.supervisor, exciter, player, self.repeater, holder) & self.output.ready),
            core.ramp.eq(1),
            core.bypass_table.eq(exciter.bypass_table),
            core.sweep_step.eq(exciter.sweep_step),
            core.clear_flags.eq(self.supervisor.clear_flags),
            core.swap.eq(loader.pending),
            core.load_write.eq(loader.bank.write),
            core.load_address.eq(loader.bank.address),
            core.load_data.eq(loader.bank.data),
            loader.active_bank.eq(core.active_bank),
            self.output.i.valid.eq(core.drive_valid),
            self.output.i.payload.eq(core.drive),
            self.output.sleep.eq(sleep),
            self.output.silent.eq(core.silent & ~core.busy),
        ]
        with m.If(self.supervisor.running | self.supervisor.armed):
            m.d.sync += sleep.eq(0)

    def _supervise(self, m: Module, command: Signal, reference: Signal, tare: Signal) -> None:
        core, monitor, supervisor, front_panel = self.core, self.monitor, self.supervisor, self.front_panel
        bus, sample, player = self.link.bus, self.sensor.o, self.player
        new_demand = self._or_the_generator(player.was_set | player.turns | self.repeater.sync)
        with m.If(sample.valid):
            m.d.sync += [monitor.code.eq(sample.payload), monitor.absent.eq(self.sensor.absent)]
        m.d.sync += monitor.target.eq(reference + tare)
        loopback = stored(m, bus, Register.LOOPBACK)
        with m.If(~supervisor.armed):
            m.d.sync += loopback.eq(0)
        m.d.comb += [
            monitor.sample.eq(self.sampled),
            monitor.tare.eq(tare),
            monitor.loopback.eq(loopback),
            monitor.holding.eq(self.holder.holding),
            monitor.drive.valid.eq(core.drive_valid),
            monitor.drive.payload.eq(core.drive),
            monitor.control.eq(core.control),
            monitor.rail.eq(core.rail),
            monitor.closed.eq(supervisor.running & self.output.ready),
            monitor.driving.eq(core.run),
            monitor.disturbed.eq(new_demand | written(bus, Register.TARE)),
            monitor.at_zero.eq(reference == 0),
            monitor.new_control.eq(core.control_valid),
            monitor.clear.eq(supervisor.clear_flags),
            self.repeater.clear_flags.eq(supervisor.clear_flags),
            supervisor.command.eq(command),
            supervisor.key.eq(bus.data[KEY_SHIFT:]),  # the bus holds a word for 8 clocks
            supervisor.pressed.eq(front_panel.pressed),
            supervisor.millisecond.eq(self.millisecond.pulse),
            supervisor.heard.eq(self.link.heard),
            supervisor.sample.eq(core.sample),
            supervisor.silent.eq(core.silent),
            supervisor.new_faults.eq(monitor.faults),
            self.loader.commit.eq(has(command, Command.COMMIT)),
            front_panel.millisecond.eq(self.millisecond.pulse),
            front_panel.driving.eq(core.run),
            front_panel.tracking.eq(monitor.tracking),
            front_panel.railed.eq(core.rail.any()),
            front_panel.faulted.eq((supervisor.faults & STOPPING_FAULTS).any()),
        ]

    def _report(self, m: Module, banked: Banked, reference: Signal, tare: Signal) -> None:
        core, capture, supervisor, bus = self.core, self.capture, self.supervisor, self.link.bus
        count, event, event_due = capture.number, Signal(32), Signal()
        with m.If(self.sensor.o.valid & event_due):
            m.d.sync += [event.eq(count), event_due.eq(0)]
        with m.If(self.exciter.begins | self.repeater.begins | self.player.was_set):
            m.d.sync += event_due.eq(1)

        flush = Signal(2)
        m.d.sync += flush.eq(flush + self.millisecond.pulse)
        m.d.comb += [
            capture.enable.eq(supervisor.capturing),
            capture.flush.eq(self.millisecond.pulse & (flush == 0)),
            capture.means.eq(supervisor.means),
            capture.i.valid.eq(self.sampled),
            capture.i.payload.eq(Cat(self.monitor.code, self._marked(self._captured_control()))),
            capture.tare.eq(tare),
        ]

        state = {
            State.RUNNING: supervisor.running,
            State.TRACKING: self.monitor.tracking,
            State.RAIL_LOW: core.rail[0],
            State.RAIL_HIGH: core.rail[1],
            State.EXCITING: self.exciter.active,
            State.CAPTURING: supervisor.capturing,
            State.SILENT: core.silent,
            State.SWAP_PENDING: self.loader.pending,
            State.LOAD_REJECTED: self.loader.rejected,
            State.RESTARTED: supervisor.restarted,
            State.ARMED: supervisor.armed,
            State.HOLDING: self.holder.holding,
            State.PLAYING: self.player.playing | self.player.table.steers,
            State.DAC_ASLEEP: self.output.asleep,
            State.REPEATING: self.repeater.cycling,
            State.TRIGGERED: self.repeater.triggered,
            State.LEARNT: self.repeater.learnt,
        }
        saturations = Cat(core.flags[:RAIL_FLAGS], self.monitor.touched, core.flags[RAIL_FLAGS + len(core.rail) :])
        values = {
            Register.IDENTITY: MAGIC << 16 | PROTOCOL,
            Register.CEILING: self._parameters.ceiling,
            Register.MAX_TERMS: self._max_terms,
            Register.BLOCK_BITS: self._parameters.block_bits,
            Register.STATE: flag_word(state),
            # A core that is on hold has not cleared its flags yet.
            Register.SATURATIONS: Mux(supervisor.clear_flags, 0, saturations),
            Register.FAULTS: supervisor.faults,
            Register.MEAN_CODE: self.monitor.mean_code,
            Register.CONTROL: core.control,
            Register.SAMPLE_COUNT: count,
            Register.EVENT_SAMPLE: event,
            Register.REFERENCE: reference,
            Register.TARE: tare,
            Register.FEATURES: features_of(self._parameters),
            Register.STOPS: supervisor.stops,
            Register.QUEUED: self.player.queued,
            Register.LOOPS: 1,
            Register.TRIGGER: self.repeater.trigger_state,
        }
        if second := self.second:
            values |= {
                Register.SECOND_CODE: second.code,
                Register.SECOND_FAULTS: second.faults,
                Register.FOLLOWING: second.following,
            }
        description = banked.memory("description", bank.DESCRIPTION, 2 * bank.DESCRIPTION_WORDS, 32, bus.address)
        in_description = delayed(m, at_least(bus.address, DESCRIPTION_WINDOW))
        m.d.comb += self.link.read_data.eq(Mux(in_description, description, read_back(m, bus, values)))

    def _tell_when_busy(self, m: Module) -> None:
        """Drive `busy`, which only a simulator reads. Synthesis drops it."""
        sampling = Signal()
        m.d.sync += sampling.eq(self.sensor.o.valid | sampling & ~self.sampled)
        events = (self.sample_timer.pulse, self.millisecond.pulse, self.sensor.frame.o.valid, self.link.serving)
        parts: list[Any] = [self.exciter, self.player, self.repeater, self.holder]
        parts += [self.capture, self.monitor, self.supervisor, self.front_panel, *filter(None, [self.second])]
        m.d.comb += self.busy.eq(Cat(*events, sampling, ~self.output.ready, *(part.busy for part in parts)).any())

    def _marked(self, control: Any) -> Any:
        """The captured control.

        Under a trigger its lowest bit toggles at each period, so the host can find the edges.
        """
        marking = self.supervisor.armed & self.repeater.cycling & self.repeater.triggered
        return Cat(Mux(marking, self.repeater.parity, control[0]), control[1:])

    def _captured_control(self) -> Any:
        """The control in DAC LSB, in 16 bits that are signed only for a centred drive."""
        control, ceiling = round_off(self.core.control, CONTROL_FRACTION), self._parameters.ceiling
        if self._parameters.hardware.centred:
            return saturate(control, CODE_BITS).value
        return clamp(control, 0, ceiling).value[:CODE_BITS]


def features_of(parameters: Parameters) -> Feature:
    """The features of a board that is built with these parameters."""
    if not parameters.second:
        return EVERY_BUILD
    use = Feature.SCHEDULE if parameters.has_meter else Feature.ANALOGUE_REFERENCE
    return EVERY_BUILD | Feature.SECOND_CHANNEL | use


def system_sources(parameters: Parameters, clock_hz: float, ideal: bool = False) -> dict[str, str]:
    """The Verilog of the whole design, with the core as a file of its own."""
    system = TopLevel(parameters, clock_hz, VerilogModule(CORE_MODULE, core_signature(parameters)), ideal)
    return {
        "core.v": core_verilog(parameters, max_terms(parameters.hardware, clock_hz)),
        "system.v": to_verilog(system, SYSTEM_MODULE),
    }
