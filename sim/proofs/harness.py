"""What every property shares: free inputs, an abstract multiplier, and a way to seed a fault."""

from typing import Any, ClassVar

from amaranth import ClockDomain, Const, Elaboratable, Module, Signal, Value
from amaranth.asserts import AnySeq
from amaranth.hdl import Assume

from coanda.contract.parameters import Parameters


class Abstraction:
    """Passed as the platform. A product is any value that is no larger than a real one could be."""

    @staticmethod
    def multiply(m: Module, a: Signal, b: Signal) -> Value:
        width = len(a) + len(b)
        if not a.shape().signed:
            product = AnySeq(width)
            m.d.comb += Assume(product <= a.shift_left(len(b)) - a)
            return product
        product = AnySeq(width).as_signed()
        m.d.comb += Assume(abs(product) <= 1 << width - 2)
        return product


class Property(Elaboratable):
    """A harness around shipped components. With `faulty`, one of them is broken on purpose."""

    name: ClassVar[str]
    claim: ClassVar[str]
    fault: ClassVar[str]
    induction_depth: ClassVar[int]

    def __init__(
        self, parameters: Parameters, clock_hz: float, *, faulty: bool = False, searching: bool = False
    ) -> None:
        """`searching` is set when looking for a trace from power-on, where a property may steer the inputs."""
        self.parameters, self.clock_hz, self.faulty, self.searching = parameters, clock_hz, faulty, searching
        self.clock = Signal()

    @property
    def search_depth(self) -> int:
        return 40

    @property
    def search_start(self) -> int:
        """The length of the shortest trace of interest."""
        return 0

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.domains.sync = domain = ClockDomain(reset_less=True)  # a board has no reset but power-on
        m.d.comb += domain.clk.eq(self.clock)
        self.state(m)
        return m

    def state(self, m: Module) -> None:
        raise NotImplementedError


def free_inputs(m: Module, component: Any, but: tuple[str, ...] = ()) -> None:
    """Every input takes any value in every clock, `but` for those that the harness wires."""
    for path, member, value in component.signature.flatten(component):
        if member.flow.name == "In" and not isinstance(value, Const) and path[0] not in but:
            m.d.comb += Value.cast(value).eq(AnySeq(len(Value.cast(value))))


def cut(component: Any, port: str, stuck_at: int = 0) -> None:
    """Break a port's wire inside `component`: the side that reads it sees `stuck_at`."""
    outer, elaborate = getattr(component, port), component.elaborate

    def broken(platform: Any) -> Module:
        setattr(component, port, Signal.like(outer, init=stuck_at))
        m = elaborate(platform)
        setattr(component, port, outer)
        if component.signature.members[port].flow.name == "Out":
            m.d.comb += outer.eq(stuck_at)
        return m

    component.elaborate = broken
