"""Small pieces that many components share."""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

from amaranth import Cat, Module, Mux, Shape, Signal, Value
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

    Saying so spares the logic that synthesis would add to define that case. Unless told, synthesis would also make
    flip-flops of a memory with only a word for each bank.
    """
    attributes = {"no_rw_check": 1} | ({"ram_style": "block"} if depth <= 2 else {})
    return memory.Memory(shape=shape, depth=depth, init=list(init), attrs=attributes)


class SinglePortRam(wiring.Component):
    """Either writes or reads in each clock. `read_data` is valid only in the clock after a read.

    It has no initial contents, so on an iCE40 UltraPlus it can take the large RAMs, and spare the block RAMs.
    """

    MARK = "single_port"  # the attribute by which verilog.py and toolchain.py find it
    address: Signal
    write: Signal
    write_data: Signal
    read_data: Signal

    def __init__(self, width: int, depth: int) -> None:
        super().__init__(
            {"address": In(range(depth)), "write": In(1), "write_data": In(width), "read_data": Out(width)}
        )
        self._words = memory.Memory(shape=width, depth=depth, init=[], attrs={self.MARK: 1})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.words = self._words
        write, read = self._words.write_port(), self._words.read_port()
        m.d.comb += [
            write.addr.eq(self.address),
            write.en.eq(self.write),
            write.data.eq(self.write_data),
            read.addr.eq(self.address),
            read.en.eq(~self.write),
            self.read_data.eq(read.data),
        ]
        return m


class Multiplier(wiring.Component):
    """One DSP block. Latency 2.

    Inputs and output are registered, because nextpnr does not time paths through an iCE40 DSP.
    """

    LATENCY = 2
    BLOCK = "dsp"  # the name of the module that verilog.py keeps whole
    a: Signal
    b: Signal
    product: Signal

    def __init__(self, a: Shape, b: Shape) -> None:
        super().__init__({"a": In(a), "b": In(b), "product": Out(Shape(a.width + b.width, a.signed))})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules[self.BLOCK] = block = Module()
        # Amaranth would move a constant bit into the block, and Yosys then leaves the registers outside the DSP.
        # An operator in between hides the constant from Amaranth.
        whole_a, whole_b = Signal.like(self.a), Signal.like(self.b)
        m.d.comb += [whole_a.eq(self.a | 0), whole_b.eq(self.b | 0)]
        # The DSP's own registers have no synchronous reset.
        a, b, product = (Signal.like(port, reset_less=True) for port in (self.a, self.b, self.product))
        block.d.sync += [a.eq(whole_a), b.eq(whole_b), product.eq(self.multiply(block, a, b, platform))]
        m.d.comb += self.product.eq(product)
        return m

    @staticmethod
    def multiply(m: Module, a: Signal, b: Signal, platform: Any) -> Value:
        # Proofs pass a platform that stands an abstraction in for the product.
        return platform.multiply(m, a, b) if hasattr(platform, "multiply") else a * b


class Strobe(wiring.Component):
    """Pulses at `rate_hz` on average, each on the first clock not before its exact time.

    The first pulse comes `first_clock` clocks after reset, or after a clock with `restart` high.
    """

    restart: In(1)
    pulse: Out(1)

    def __init__(self, clock_hz: float, rate_hz: float, first_clock: int = 0) -> None:
        super().__init__()
        self.period_clocks = (Fraction(clock_hz) / Fraction(rate_hz)).limit_denominator(1 << 16)
        self.first_clock = first_clock

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        # Counted so that the sign bit alone says that a pulse is due.
        period, clock = self.period_clocks.as_integer_ratio()
        start = self.first_clock * clock - 1
        wait = Signal(range(-clock - 1, max(period, start + 1)), init=start)
        m.d.comb += self.pulse.eq(wait < 0)
        m.d.sync += wait.eq(Mux(self.restart, start, wait + Mux(self.pulse, period - clock, -clock)))
        return m
