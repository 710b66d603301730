"""The locator: where the meter's code falls in the gain table, and whether the table is to be used at all."""

from typing import Any

from amaranth import Module, Mux, Signal, unsigned
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.bank import Extras, Setting
from coanda.contract.formats import CODE_BITS
from coanda.contract.second_channel import PLACE_FRACTION, POINTS, SWITCH_SAMPLES, GainTable

from ..fixed import at_least
from ..parts import Multiplier, delayed
from .banks import Banked, BankPort

LAST_PLACE = POINTS - 1 << PLACE_FRACTION

Location = wiring.Signature(
    {
        "scheduled": Out(1),  # the bank has a gain table
        "following": Out(1),
        "place": Out(range(LAST_PLACE)),
    }
)


class Locator(wiring.Component):
    """`o` is ready LATENCY after `sample`, and holds until the next.

    SWITCH_SAMPLES in a row off the table end the following, and as many on it bring that back. Meanwhile the place is
    the last that was on the table. After a switch, the next sample `takes_over`: it holds the control, and matches the
    states to it. A sample that holds anyway, and the first of all, go straight to the right controller.
    """

    LATENCY = 2 + Multiplier.LATENCY

    bank: In(BankPort)
    sample: In(1)
    code: In(CODE_BITS)
    hold: In(1)
    o: Out(Location)
    takes_over: Out(1)

    def __init__(self, image: list[int]) -> None:
        super().__init__()
        self._image = image

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        setting, o = Banked(m, self.bank, self._image).setting, self.o
        code, begun, free = Signal(CODE_BITS), Signal(), Signal()
        with m.If(self.sample):
            m.d.sync += [code.eq(self.code), begun.eq(1), free.eq(self.hold | ~begun)]

        # place = (code - first_code) * scale
        offset = code - setting(Setting.FIRST_CODE, CODE_BITS)
        m.submodules.multiplier = multiplier = Multiplier(unsigned(CODE_BITS), unsigned(CODE_BITS))
        m.d.comb += [
            multiplier.a.eq(offset),
            multiplier.b.eq(setting(Setting.SCALE, CODE_BITS)),
            o.scheduled.eq(setting(Setting.TOLERANCE, 1, Extras.GAIN_TABLE.bit)),
        ]

        on_the_table = o.scheduled & (offset >= 0) & ~at_least(multiplier.product, LAST_PLACE)
        waited = Signal(range(SWITCH_SAMPLES))
        follows = Mux(free | waited.all(), on_the_table, o.following)
        with m.If(delayed(m, self.sample, self.LATENCY - 1)):
            m.d.sync += [
                o.following.eq(follows),
                self.takes_over.eq((follows != o.following) & ~free),
                waited.eq(waited + 1),
            ]
            with m.If(on_the_table == follows):
                m.d.sync += waited.eq(0)
            with m.If(on_the_table):
                m.d.sync += o.place.eq(multiplier.product)
        return m


class LocatorModel:
    def __init__(self) -> None:
        self._begun = self._following = self._changed = False
        self._waited = self._place = 0

    def step(self, table: GainTable | None, code: int, hold: bool) -> tuple[bool, int | None]:
        """Whether this sample takes over, and the place if the gains follow the meter."""
        place = (code - table.first_code) * table.scale if table else -1
        on_the_table, free = 0 <= place < LAST_PLACE, hold or not self._begun
        follows = on_the_table if free or self._waited == SWITCH_SAMPLES - 1 else self._following
        self._waited = 0 if on_the_table == follows else self._waited + 1
        self._place = place if on_the_table else self._place
        takes_over, self._changed = self._changed, follows != self._following and not free
        self._begun, self._following = True, follows
        return takes_over, self._place if follows else None
