"""Rounding and saturation. Every narrowing in the gateware, and in its models, goes through here."""

from itertools import groupby
from typing import Any, NamedTuple

from amaranth import Cat, Const, Mux, Value, signed

from coanda.contract.formats import signed_range


class Saturated(NamedTuple):
    value: Any
    low: Any
    high: Any


def round_off(value: Any, bits: int) -> Any:
    """An int or a Value without its `bits` low bits, rounded half up."""
    if isinstance(value, Value):
        return (value.shift_right(bits - 1) + 1).shift_right(1)
    return (value >> bits - 1) + 1 >> 1


def saturate(value: Any, bits: int) -> Saturated:
    """A signed int or Value fitted into `bits` bits, and which way it overflowed."""
    allowed = signed_range(bits)
    if not isinstance(value, Value):
        return clamp(value, allowed[0], allowed[-1])
    # Testing the top bits is far smaller than two comparisons.
    negative, top = value[-1], value[bits - 1 :]
    outside = top.any() & ~top.all()
    rail = Mux(negative, Const(allowed[0], signed(bits)), Const(allowed[-1], signed(bits)))
    return Saturated(Mux(outside, rail, value[:bits].as_signed()), outside & negative, outside & ~negative)


def clamp(value: Any, low: Any, high: Any) -> Saturated:
    """An int or a Value held between two limits, and which one it passed."""
    below, above = value < low, value > high
    if isinstance(value, Value):
        return Saturated(Mux(above, high, Mux(below, low, value)), below, above)
    return Saturated(high if above else low if below else value, below, above)


def added(first: Value, second: Value, carry: Any) -> Value:
    """Their sum, plus a bit, in one carry chain."""
    wide = [Cat(carry, each).as_signed() if each.shape().signed else Cat(carry, each) for each in (first, second)]
    return (wide[0] + wide[1]).shift_right(1)


def difference(value: Value, complement: Value) -> Value:
    """`value` less the number whose complement is given, with no inverters."""
    return added(value, complement, 1)


def exceeds(value: Value, complement: Value) -> Value:
    """Whether `value` is above the number whose complement is given. Both are unsigned, and equally wide."""
    return (value + complement)[-1]


def flipped(value: Value, flip: Value) -> Value:
    """`value`, or with `flip` its complement. Adding `flip` then negates it, in half the cells of a `Mux`."""
    return Mux(flip, ~value, value)


def at_least(value: Value, bound: int) -> Value:
    """Whether an unsigned value reaches a constant, in plain logic. A carry chain would take a cell for each bit."""
    if not 0 < bound < 1 << len(value):
        return Const(bound <= 0)
    result, low = Const(1), 0
    for is_one, run in groupby(bound >> place & 1 for place in range(len(value))):
        bits = value[low : (low := low + len(list(run)))]
        result = bits.all() & result if is_one else bits.any() | result
    return result
