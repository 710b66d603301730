"""Joins the design to a board's pins."""

from typing import Any

from amaranth import Elaboratable, Module
from amaranth.build import Attrs, Pins, Resource, Subsignal
from amaranth.lib import io

from coanda.contract.parameters import Parameters

from .boards import BoardKind
from .system.top import SYSTEM_MODULE, system_signature
from .verilog import VerilogModule


def _resources(board: BoardKind) -> list[Resource]:
    def pins(connector: tuple[str, int], **named: str) -> list[Subsignal]:
        return [Subsignal(name, Pins(pin, conn=connector, dir="o")) for name, pin in named.items()]

    adc, dac, attributes = board.adc_pins, board.dac_pins, Attrs(**board.pin_attributes)
    # Pulled up, a missing ADC reads as ones where it should send zeros.
    adc_data = Subsignal("data", Pins(adc[1], conn=board.adc_connector, dir="i"), Attrs(**board.pull_up))
    pulled_up = Attrs(**board.pin_attributes, **board.pull_up)
    singles = {
        "hold": (*board.hold_pin, "i", pulled_up),
        "trigger": (*board.trigger_pin, "i", pulled_up),
        "adc_second": (board.adc_connector, adc[2], "i", pulled_up),
        "enable": (*board.enable_pin, "o", attributes),
        "sync": (*board.sync_pin, "o", attributes),
    }
    weak = Attrs(**board.pin_attributes, DRIVE="4")
    return [
        *(Resource("coanda_high", number, Pins(pin, dir="o"), weak) for number, pin in enumerate(board.pins_held_high)),
        *(
            Resource(f"coanda_{name}", 0, Pins(pin, conn=connector, dir=direction), electrical)
            for name, (connector, pin, direction, electrical) in singles.items()
        ),
        Resource("coanda_adc", 0, *pins(board.adc_connector, cs_n=adc[0], sclk=adc[3]), adc_data, attributes),
        Resource(
            "coanda_dac",
            0,
            *pins(board.dac_connector, cs_n=dac[0], data=dac[1], ldac_n=dac[2], sclk=dac[3]),
            attributes,
        ),
    ]


def port_names(board: BoardKind, with_second: bool = False) -> dict[str, str]:
    """The synthesised top level's ports, as Amaranth names them, by what each is for. The lights are left out."""
    converters = {"adc": ("cs_n", "sclk", "data"), "dac": ("cs_n", "sclk", "data", "ldac_n")}
    resources = {
        "clk": f"{board.platform().default_clk}_0",
        "rx": "uart_0__rx",
        "tx": "uart_0__tx",
        "button": "{}_{}".format(*board.button),
        "hold_n": "coanda_hold_0",
        "trigger": "coanda_trigger_0",
        "sync": "coanda_sync_0",
        "enable": "coanda_enable_0",
        **({"adc_second": "coanda_adc_second_0"} if with_second else {}),
        **{f"{part}_{pin}": f"coanda_{part}_0__{pin}" for part, pins in converters.items() for pin in pins},
        **{f"high_{number}": f"coanda_high_{number}" for number in range(len(board.pins_held_high))},
    }
    return {name: f"{resource}__io" for name, resource in resources.items()}


class Pinout(Elaboratable):
    def __init__(self, board: BoardKind, parameters: Parameters) -> None:
        self._board, self._parameters = board, parameters

    def elaborate(self, platform: Any) -> Module:
        m, board = Module(), self._board
        system: Any = VerilogModule(SYSTEM_MODULE, system_signature(self._parameters))
        m.submodules.system = system
        platform.add_resources(_resources(board))
        adc, dac, hold, trigger, sync, enable = (
            platform.request(f"coanda_{name}", 0, dir="-")
            for name in ("adc", "dac", "hold", "trigger", "sync", "enable")
        )
        uart = platform.request("uart", 0, dir="-")
        button, green, red = (platform.request(*which, dir="-") for which in (board.button, board.green, board.red))
        outputs = [
            *((adc.cs_n, system.adc.cs_n), (adc.sclk, system.adc.sclk)),
            *((dac.cs_n, system.dac.cs_n), (dac.sclk, system.dac.sclk), (dac.data, system.dac.data)),
            (dac.ldac_n, system.dac.ldac_n),  # on the Pmod DA2, this pin is the unused second channel
            (enable, system.dac.enable),
            *((uart.tx, system.tx), (sync, system.sync), (green, system.green), (red, system.red)),
            *((platform.request("coanda_high", number, dir="-"), 1) for number in range(len(board.pins_held_high))),
        ]
        for port, value in outputs:
            m.submodules += (buffer := io.Buffer("o", port))
            m.d.comb += buffer.o.eq(value)
        inputs = [(adc.data, system.adc.data), (uart.rx, system.rx), (button, system.button)]
        inputs += [(hold, system.hold_n), (trigger, system.trigger)]
        if self._parameters.second:
            inputs.append((platform.request("coanda_adc_second", 0, dir="-"), system.adc_second))
        for port, value in inputs:
            m.submodules += (buffer := io.Buffer("i", port))
            m.d.comb += value.eq(buffer.i)
        return m
