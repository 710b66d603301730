"""The excitation for experiments: a level, with a ramp, a sine or a carrier sweep."""

from typing import Any

from amaranth import Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.formats import LEVEL_BITS, SWEEP_BITS
from coanda.contract.registers import RAMP_FRACTION, SWEEP_FRACTION, Command, Register

from ..core.carrier import Carrier
from ..fixed import saturate
from ..link.server import Bus, stored, written
from ..parts import delayed, has


class Exciter(wiring.Component):
    """Starts at the first `tick` after the command, with ramp and phase at zero, and ends after its length.

        excitation = level + slope * n + amplitude * sin(step * n)
        or, sweeping:  excitation = level,  carrier = step + slope * n

    Each sample's `excitation` is ready 5 clocks after its `tick`, well before the ADC's code. A new
    command takes over with no gap, and is ignored unless `armed`. `abort` ends it at once, and so does a
    length of 0. The table stays in or out until the loop next starts, so that the ramp down does not jump.
    """

    bus: In(Bus)
    command: In(len(Command))
    tick: In(1)
    armed: In(1)
    abort: In(1)
    loop_starts: In(1)
    begins: Out(1)
    active: Out(1)
    open_loop: Out(1)
    bypass_table: Out(1)
    excitation: Out(signed(LEVEL_BITS))
    sweep_step: Out(SWEEP_BITS)
    busy: Out(1)

    def __init__(self) -> None:
        super().__init__()
        self.pending = Signal()  # between a command and the next tick

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.tone = tone = Carrier(phase_bits=SWEEP_BITS)
        level, slope, amplitude, step = (
            stored(m, self.bus, register)
            for register in (Register.LEVEL, Register.SLOPE, Register.AMPLITUDE, Register.STEP)
        )
        length = Signal(Register.LENGTH.value.bits)
        pending, mode = self.pending, Signal.like(self.command)
        # A new length belongs to the excitation that follows, and the one still running must not use it up.
        reserved, new_length = Signal(), written(self.bus, Register.LENGTH)
        m.d.sync += reserved.eq(new_length | reserved & ~self.begins)
        open_loop, sweeping = Signal(), Signal()
        ramp = Signal(signed(LEVEL_BITS + RAMP_FRACTION + 1))
        going = self.tick & (self.active | pending)
        m.d.comb += [
            self.begins.eq(self.tick & pending),
            self.open_loop.eq(self.active & open_loop),
            tone.restart.eq(self.begins),
            tone.step.eq(step),
            tone.i.valid.eq(delayed(m, going)),
            tone.i.payload.magnitude.eq(amplitude),
            self.busy.eq(tone.i.valid | tone.o.valid),
        ]
        with m.If(new_length | going & (length != 0) & (pending | ~reserved)):
            # The multiplexer feeds the adder's other operand, so loading and counting down share a cell.
            m.d.sync += length.eq(Mux(new_length, self.bus.data, length + (~new_length).as_signed()))
        with m.If(going):
            m.d.sync += [self.active.eq(length != 0), pending.eq(0)]
            with m.If(ramp[-1] == ramp[-2]):  # the ramp stops once it has covered every level
                m.d.sync += ramp.eq(ramp + slope)
        with m.If(self.begins):
            m.d.sync += [
                ramp.eq(0),
                open_loop.eq(has(mode, Command.OPEN_LOOP)),
                sweeping.eq(has(mode, Command.SWEEP)),
                self.bypass_table.eq(has(mode, Command.BYPASS_TABLE)),
            ]

        ramped = delayed(m, Mux(sweeping, level, level + ramp.shift_right(RAMP_FRACTION)))
        with m.If(tone.o.valid):
            m.d.sync += [
                self.excitation.eq(saturate(ramped + tone.o.payload, LEVEL_BITS).value),
                # Overflow is harmless, since a frequency aliases.
                self.sweep_step.eq(step + ramp.shift_right(SWEEP_FRACTION)),
            ]
        with m.If(~self.active):
            m.d.sync += self.excitation.eq(0)
        with m.If(~self.active | ~sweeping):
            m.d.sync += self.sweep_step.eq(0)

        with m.If(has(self.command, Command.EXCITE) & self.armed):
            m.d.sync += [pending.eq(1), mode.eq(self.command)]
        with m.If(self.abort):
            m.d.sync += [self.active.eq(0), pending.eq(0)]
        with m.If(self.loop_starts):
            m.d.sync += self.bypass_table.eq(0)
        return m
