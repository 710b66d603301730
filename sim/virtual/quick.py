"""The top level as the quick board runs it: the same RTL, less the parts that only count clocks or shift bits.

quick.cpp stands in for the timers, the UART and the converters' shifters, to the very clock. So it can skip the clocks
in which nothing else changes, and stop the clock of the core, of the link or of the rest while that is not `busy`.
"""

import re
from typing import Any

from amaranth import Cat, ClockDomain, DomainRenamer, Fragment, Module, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.parameters import Parameters
from coanda.hdl.converters import BITS
from coanda.hdl.core.datapath import core_signature
from coanda.hdl.system.top import TopLevel
from coanda.hdl.timing import max_terms
from coanda.hdl.verilog import CORE_MODULE, VerilogModule, core_verilog, to_verilog

QUICK_MODULE = "quick_board"


class _Hollow(wiring.Component):
    """A part's ports, with nothing behind them."""

    def __init__(self, part: Any) -> None:
        super().__init__(part.signature)
        Fragment.get(part, None)  # or Amaranth would warn that it was never used

    def elaborate(self, platform: Any) -> Module:
        return Module()


class QuickSystem(wiring.Component):
    """The top level for quick.cpp, which names its bits. Inputs other than pins are registered, to save evaluations."""

    input_clock: In(1)
    main_clock: In(1)
    core_clock: In(1)
    link_clock: In(1)
    events: In(6)
    received: In(8)
    adc_word: In(BITS)
    second_word: In(BITS)
    button: In(1)
    hold: In(1)
    trigger: In(1)
    needs: Out(7)
    sent: Out(8)
    dac_word: Out(BITS)
    sync: Out(1)
    green: Out(1)
    red: Out(1)

    def __init__(self, parameters: Parameters, clock_hz: float, ideal: bool) -> None:
        super().__init__()
        self._system = system = TopLevel(
            parameters, clock_hz, VerilogModule(CORE_MODULE, core_signature(parameters)), ideal
        )
        timers = (system.sample_timer, system.drive_timer, system.millisecond, system.link.uart_out.bit)
        # In the order that quick.cpp reads them.
        self.timing = [system.sensor.latency, system.output.frame.latency, system.link.uart_in.latency]
        self.timing += [n for timer in timers for n in (timer.first_clock, *timer.period_clocks.as_integer_ratio())]

    def elaborate(self, platform: Any) -> Module:
        m, system = Module(), self._system
        clocks = {"input": self.input_clock, "sync": self.main_clock, "core": self.core_clock, "link": self.link_clock}
        for name, clock in clocks.items():
            m.domains += (domain := ClockDomain(name, reset_less=True))
            m.d.comb += domain.clk.eq(clock)
        link, core = system.link, system.core
        for holder, names in (
            (system, ("sample_timer", "drive_timer", "millisecond")),
            (link, ("uart_in", "uart_out")),
            *((converter, ("frame",)) for converter in (system.sensor, system.output)),
        ):
            for name in names:
                setattr(holder, name, _Hollow(getattr(holder, name)))
        system.core, system.link = DomainRenamer("core")(core), DomainRenamer("link")(link)
        m.submodules.system = system

        adc, dac, uart_in, uart_out = system.sensor.frame, system.output.frame, link.uart_in.o, link.uart_out.i
        pulses = [timer.pulse for timer in (system.sample_timer, system.drive_timer, system.millisecond)]
        events = Signal.like(self.events)
        m.d.input += [
            events.eq(self.events),
            uart_in.payload.eq(self.received),
            adc.o.payload.eq(self.adc_word),
        ]
        if system.second:
            m.d.input += adc.second.eq(self.second_word)
        core_busy = core.sample | core.busy | core.drive_strobe | core.drive_valid | core.load_write
        m.d.comb += [
            Cat(*pulses, adc.o.valid, uart_in.valid, uart_out.ready).eq(events),
            system.button.eq(self.button),
            system.hold_n.eq(~self.hold),
            system.trigger.eq(self.trigger),
            self.sync.eq(system.sync),
            self.needs.eq(
                Cat(system.busy, core_busy, link.busy, adc.i.valid, dac.i.valid, uart_out.valid, uart_out.ready)
            ),
            self.sent.eq(uart_out.payload),
            self.dac_word.eq(dac.i.payload),
            self.green.eq(system.green),
            self.red.eq(system.red),
        ]
        return m


def quick_sources(parameters: Parameters, clock_hz: float, ideal: bool = False) -> dict[str, str]:
    system = QuickSystem(parameters, clock_hz, ideal)
    verilog = {
        "core.v": core_verilog(parameters, max_terms(parameters.hardware, clock_hz)),
        "system.v": to_verilog(system, QUICK_MODULE),
    }
    # With both edges active, a clock takes one evaluation and not two.
    sources = {
        name: re.sub(r"@\(posedge (\S+?) ?\)", r"@(posedge \1 or negedge \1 )", text) for name, text in verilog.items()
    }
    return sources | {"timing.h": f"constexpr double TIMING[] = {{{', '.join(map(str, system.timing))}}};\n"}
