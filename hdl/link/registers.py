"""The register map as gateware."""

from collections.abc import Mapping
from typing import Any

from amaranth import Module, Shape, Signal

from coanda.contract.registers import Register


def written(bus: Any, register: Register) -> Any:
    return bus.write & (bus.address == register.address)


def stored(m: Module, bus: Any, register: Register, init: int = 0) -> Signal:
    """A signal that the host writes. Its owner may also assign it, in a later statement."""
    signal = Signal(Shape(register.value.bits, register.value.signed), init=init, name=register.name.lower())
    with m.If(written(bus, register)):
        m.d.sync += signal.eq(bus.data)
    return signal


def read_back(m: Module, bus: Any, values: Mapping[Register, Any]) -> Signal:
    """The value of the register at the bus's address. One that `values` lacks reads as 0."""
    word = Signal(32)
    with m.Switch(bus.address):
        for register in Register:
            if register in values:
                field = Signal(register.value.bits, name=f"read_{register.name.lower()}")
                with m.Case(register.address):
                    m.d.comb += [field.eq(values[register]), word.eq(field)]
    return word
