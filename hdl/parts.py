"""Small pieces that many components share."""

from collections.abc import Iterable, Mapping
from typing import Any

from amaranth import Cat, Module, Shape, Signal, Value
from amaranth.lib import memory, stream, wiring
from amaranth.lib.wiring import In, Out


def flow(shape: Any) -> stream.Signature:
    """A stream that cannot stall, as nothing in a control loop may."""
    return stream.Signature(shape, always_ready=True)


def delayed(m: Module, value: Any, clocks: int = 1) -> Any:
    for _ in range(clocks):
        register = Signal.like(value, name="delayed")
        m.d.sync += register.eq(value)
        value = register
    return value


def has(word: Any, flag: int) -> Any:
    return word[flag.bit_length() - 1]


def flag_word(conditions: Mapping[Any, Any]) -> Value:
    """Each flag's condition at that flag's bit. `conditions` must hold every flag of its kind."""
    return Cat(conditions[flag] for flag in type(next(iter(conditions))))


def block_ram(shape: Any, depth: int, init: Iterable[int] = ()) -> memory.Memory:
    """A memory whose users never rely on a word read in the clock that writes it.

    Saying so spares the logic that synthesis would add to define that case.
    """
    return memory.Memory(shape=shape, depth=depth, init=list(init), attrs={"no_rw_check": 1})


class Multiplier(wiring.Component):
    """One DSP block. Latency 2.

    Inputs and output are registered, because nextpnr does not time paths through an iCE40 DSP.
    Give it a name that ends in `_dsp`: see verilog.py.
    """

    LATENCY = 2
    a: Signal
    b: Signal
    product: Signal

    def __init__(self, a: Shape, b: Shape) -> None:
        super().__init__({"a": In(a), "b": In(b), "product": Out(Shape(a.width + b.width, a.signed))})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        # The DSP's own registers have no synchronous reset.
        a, b, product = (Signal.like(port, reset_less=True) for port in (self.a, self.b, self.product))
        m.d.sync += [a.eq(self.a), b.eq(self.b), product.eq(self.multiply(m, a, b, platform))]
        m.d.comb += self.product.eq(product)
        return m

    @staticmethod
    def multiply(m: Module, a: Signal, b: Signal, platform: Any) -> Value:
        # Proofs pass a platform that stands an abstraction in for the product.
        return platform.multiply(m, a, b) if hasattr(platform, "multiply") else a * b
