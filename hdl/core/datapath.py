"""The core: the stages in order, from an ADC code to a drive.

code > tare > Mac > Limiter > InverseTable > Glide > Ceiling > Carrier > drive
               ^-------+  the limited control, for anti-windup

The Ramp's window bounds both the control, in the Limiter, and the amplitude, in the Ceiling.
A core with a meter also has a Locator, which tells the Mac where to read its gain table.
"""

from typing import Any

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.bank import ADDRESS_BITS, LAST_CHECKSUM, UPPER_HALF, Setting, bank_image
from coanda.contract.formats import (
    CODE_BITS,
    CONTROL_BITS,
    LEVEL_BITS,
    PHASE_BITS,
    SWEEP_BITS,
    CoreFlag,
    Inputs,
    Outputs,
)
from coanda.contract.microprogram import MAX_TERMS
from coanda.contract.parameters import Parameters
from coanda.contract.ramp import DEFICIT_BITS, ramp_settings

from ..parts import delayed
from .amplitude import Ceiling, Glide, GlideModel, ceiling_model
from .banks import Banked, BankPort
from .carrier import Carrier, CarrierModel
from .limiter import Limiter, limiter_model
from .locator import Locator, LocatorModel
from .mac import Mac
from .ramp import Ramp, RampModel
from .scheduled_mac import ScheduledMac, ScheduledMacModel
from .table import InverseTable, table_model

CONTROL_LATENCY = Mac.LATENCY + Limiter.LATENCY
AMPLITUDE_LATENCY = CONTROL_LATENCY + InverseTable.LATENCY + Glide.LATENCY + Ceiling.LATENCY
LATENCY = AMPLITUDE_LATENCY + Carrier.LATENCY
RAIL_FLAGS = CoreFlag.CONTROL_LOW.bit_length() - 1  # a Rail, shifted this far, is its flag

# Each port's direction and shape, and its line in the page that `export` writes.
PORTS = {
    "sample": (In(1), "One clock high starts a sample. The inputs down to `swap` are read in that clock."),
    "adc_code": (In(CODE_BITS), "The ADC's code, left-aligned to 16 bits."),
    "tare": (In(CODE_BITS), "The code of the unforced level."),
    "reference": (In(signed(LEVEL_BITS)), "The deflection wanted, in ADC LSB."),
    "excitation": (In(signed(LEVEL_BITS)), "Added ahead of the limiter, in DAC LSB."),
    "run": (In(1), "High runs the loop. Low brings the drive to zero."),
    "ramp": (In(1), "High makes starts and stops gradual."),
    "open_loop": (In(1), "High makes the excitation the whole control."),
    "bypass_table": (In(1), "High takes the inverse table out."),
    "clear_flags": (In(1), "High clears the sticky flags."),
    "swap": (In(1), "High makes a newly loaded bank the active one, without a bump."),
    "sweep_step": (In(SWEEP_BITS), "If not zero, the carrier's frequency, in 2^-24 of the drive rate."),
    "drive_strobe": (In(1), "One clock high makes one more drive from the latest amplitude."),
    "load_write": (In(1), "High writes `load_data` to `load_address` in the idle bank."),
    "load_address": (In(ADDRESS_BITS), "A word's place in the bank image."),
    "load_data": (In(32), "That word."),
    "drive_valid": (Out(1), "One clock high for each drive."),
    "drive": (Out(signed(LEVEL_BITS)), "The drive, in DAC LSB."),
    "control_valid": (Out(1), "One clock high for each sample."),
    "control": (Out(signed(CONTROL_BITS)), "The control after the limiter, in 1/32 DAC LSB."),
    "rail": (Out(2), "1 at the lower limit, 2 at the upper, else 0."),
    "silent": (Out(1), "High once a stop is complete."),
    "busy": (Out(1), "High while a sample is being worked on. `sample` is ignored then."),
    "active_bank": (Out(1), "Which bank is running."),
    "flags": (Out(len(CoreFlag)), "Sticky, from bit 0: " + ", ".join(str(f.name).lower() for f in CoreFlag) + "."),
}
_METER_PORTS = {
    "second_code": (In(CODE_BITS), "The meter's code, left-aligned to 16 bits. It is read with `sample`."),
    "following": (Out(1), "High while the gains follow the meter, and low while the fallback controller runs."),
}


def ports_of(parameters: Parameters) -> dict[str, tuple[Any, str]]:
    return PORTS | (_METER_PORTS if parameters.has_meter else {})


def core_signature(parameters: Parameters) -> wiring.Signature:
    return wiring.Signature({name: member for name, (member, _) in ports_of(parameters).items()})


class Core(wiring.Component):
    """The whole datapath, with `parameters` as its power-on contents. `drive` follows `sample` by LATENCY."""

    def __init__(self, parameters: Parameters, max_terms: int = MAX_TERMS) -> None:
        super().__init__(core_signature(parameters))
        self._image = bank_image(parameters)
        self._extended = parameters.second is not None
        self.locator = Locator(self._image) if parameters.has_meter else None
        self.mac = (ScheduledMac if self.locator else Mac)(self._image, max_terms)
        self.window = Ramp()
        self.limiter = Limiter()
        self.table = InverseTable(self._image)
        self.glide = Glide()
        self.ceiling = Ceiling(parameters.ceiling)
        self.carrier = Carrier()
        self.in_flight = Signal()  # between a sample and its drive

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        ports: Any = self
        m.submodules.mac = mac = self.mac
        m.submodules.window = window = self.window
        m.submodules.limiter = limiter = self.limiter
        m.submodules.table = table = self.table
        m.submodules.glide = glide = self.glide
        m.submodules.ceiling = ceiling = self.ceiling
        m.submodules.carrier = carrier = self.carrier

        start, in_flight, bypass_table = Signal(), self.in_flight, Signal()
        m.d.comb += [ports.busy.eq(in_flight | mac.busy), start.eq(ports.sample & ~ports.busy)]
        finishing = delayed(m, ceiling.o.valid, Carrier.LATENCY - 1)
        with m.If(start):
            m.d.sync += [in_flight.eq(1), bypass_table.eq(ports.bypass_table)]
        with m.Elif(finishing):
            m.d.sync += in_flight.eq(0)

        port, loaded, active_bank = BankPort.create(), Signal(), Signal(reset_less=True)
        with m.If(ports.load_write):
            at_an_end = ports.load_address == Setting.CHECKSUM
            m.d.sync += loaded.eq(at_an_end | (ports.load_address == LAST_CHECKSUM) if self._extended else at_an_end)
        with m.Elif(port.swap):
            m.d.sync += loaded.eq(0)
        m.d.comb += [
            port.write.eq(ports.load_write),
            port.address.eq(ports.load_address),
            port.data.eq(ports.load_data),
            port.swap.eq(start & ports.swap & loaded & ~ports.load_write),
            port.active.eq(active_bank),
            ports.active_bank.eq(active_bank),
        ]
        m.d.sync += active_bank.eq(active_bank ^ port.swap)
        wiring.connect(m, port, mac.bank, table.bank)
        setting = Banked(m, port, self._image).setting
        not_low, not_high = (setting(limit, signed(CONTROL_BITS)) for limit in (Setting.NOT_LOW, Setting.NOT_HIGH))
        carrier_step = Cat(setting(Setting.CARRIER_STEP_LOW, 32), setting(Setting.CARRIER_STEP_HIGH, PHASE_BITS - 32))
        sweep_step = ports.sweep_step.shift_left(PHASE_BITS - SWEEP_BITS)
        hold = ~ports.run | ports.open_loop | port.swap
        if self.locator:
            hold |= self._follow_the_meter(m, self.locator, port, start, hold)

        wiring.connect(m, mac.o, limiter.i)
        wiring.connect(m, limiter.o, table.i)
        wiring.connect(m, table.o, glide.i)
        wiring.connect(m, glide.o, ceiling.i)
        with m.If(start):  # an experiment sets the amplitude that it wants, with the table or without
            m.d.sync += glide.new_table.eq(port.swap | (ports.bypass_table != bypass_table) & ~ports.open_loop)
        m.d.comb += [
            mac.i.valid.eq(start),
            mac.i.payload.measured.eq(ports.adc_code - ports.tare),
            mac.i.payload.reference.eq(ports.reference),
            mac.i.payload.excitation.eq(ports.excitation),
            mac.i.payload.hold.eq(hold),
            mac.i.payload.open_loop.eq(ports.open_loop),
            mac.control.eq(limiter.o.payload),
            mac.limited.eq(limiter.limited),
            window.sample.eq(start),
            window.run.eq(ports.run),
            window.ramp.eq(ports.ramp),
            window.swap.eq(port.swap),
            window.peak.eq(setting(Setting.LINE_DELAY, CODE_BITS, UPPER_HALF)),
            window.step.eq(setting(Setting.RAMP_STEP, CODE_BITS)),
            window.deficit.eq(setting(Setting.RAMP_STEP, DEFICIT_BITS, UPPER_HALF)),
            limiter.running.eq(window.running),
            limiter.not_edge.eq(window.not_edge),
            limiter.closed.eq(window.closed),
            limiter.not_low.eq(not_low),
            limiter.not_high.eq(not_high),
            table.not_low.eq(not_low),
            table.not_high.eq(not_high),
            table.enable.eq(setting(Setting.USE_TABLE, 1) & ~bypass_table),
            glide.move.eq(limiter.o.valid),
            glide.closed.eq(window.closed),
            glide.addend.eq(window.addend),
            window.lend_up.eq(glide.rising),
            ceiling.not_edge.eq(window.not_edge),
            carrier.i.valid.eq(ceiling.o.valid | ports.drive_strobe),
            carrier.i.payload.eq(ceiling.o.payload),
            carrier.enable.eq(setting(Setting.USE_CARRIER, 1)),
            carrier.step.eq(Mux(ports.sweep_step.any(), sweep_step, carrier_step)),
            ports.drive_valid.eq(carrier.o.valid),
            ports.drive.eq(carrier.o.payload),
            ports.control_valid.eq(limiter.o.valid),
            ports.control.eq(limiter.o.payload),
            ports.rail.eq(limiter.rail),
            ports.silent.eq(window.closed),
        ]

        at_limit = Mux(limiter.o.valid, limiter.rail.shift_left(RAIL_FLAGS), 0)
        kept = Mux(start & ports.clear_flags, 0, ports.flags)
        m.d.sync += ports.flags.eq(kept | mac.flags | at_limit | ceiling.flags)
        return m

    def _follow_the_meter(self, m: Module, locator: Locator, bank: Any, start: Signal, hold: Any) -> Any:
        """Returns whether this sample takes over from the other controller."""
        ports: Any = self
        mac: Any = self.mac
        m.submodules.locator = locator
        wiring.connect(m, bank, locator.bank)
        wiring.connect(m, locator.o, mac.location)
        m.d.comb += [
            locator.sample.eq(start),
            locator.code.eq(ports.second_code),
            locator.hold.eq(hold),
            ports.following.eq(locator.o.following),
        ]
        return locator.takes_over


class CoreModel:
    """Core in integers, one sample at a time."""

    def __init__(self, parameters: Parameters) -> None:
        self._ceiling = parameters.ceiling
        self._active, self._ramp_settings = parameters, ramp_settings(parameters)
        self._loaded: Parameters | None = None
        self._locator = LocatorModel()
        self._mac = ScheduledMacModel(parameters)
        self._window = RampModel()
        self._glide = GlideModel()
        self._carrier = CarrierModel()
        self._control = self._flags = 0
        self._bypass_table = False

    def load(self, parameters: Parameters) -> None:
        self._loaded = parameters

    def step(self, inputs: Inputs) -> Outputs:
        mac, window, swap = self._mac, self._window, False
        if inputs.swap and self._loaded:
            mac.parameters = self._active = self._loaded
            self._ramp_settings, self._loaded, swap = ramp_settings(self._loaded), None, True
        settings, hold = self._active.settings, swap or not inputs.run or inputs.open_loop
        new_table = swap or (inputs.bypass_table != self._bypass_table and not inputs.open_loop)
        self._bypass_table = inputs.bypass_table

        measured = inputs.adc_code - inputs.tare
        takes_over, mac.place = self._locator.step(self._active.gain_table, inputs.second_code, hold)
        hold = hold or takes_over
        unsaturated = mac.unsaturated(
            measured, inputs.reference, inputs.excitation, self._control, hold, inputs.open_loop
        )
        window.move(self._ramp_settings, inputs.run, inputs.ramp, swap)
        self._control, rail, limited = limiter_model(unsaturated, settings.low, settings.high, window.edge, inputs.run)
        mac.update(self._control, limited)
        amplitude = table_model(self._control, self._active, settings.use_table and not inputs.bypass_table)
        amplitude = self._glide.step(amplitude, new_table, window.edge == 0, window.step_in_use)
        amplitude, ceiling_flags = ceiling_model(amplitude, self._ceiling, window.edge)
        step = inputs.sweep_step << PHASE_BITS - SWEEP_BITS or settings.carrier_step
        drives = tuple(
            self._carrier.step(amplitude, step, settings.carrier_step != 0)
            for _ in range(self._active.hardware.drives_per_sample)
        )
        kept = 0 if inputs.clear_flags else self._flags
        self._flags = kept | int(mac.flags) | rail << RAIL_FLAGS | int(ceiling_flags)
        return Outputs(self._control, drives, int(rail), self._flags, mac.place is not None)
