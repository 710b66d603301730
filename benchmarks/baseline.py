"""The same linear controller written the obvious way, with one multiplier for each coefficient."""

from typing import Any

import numpy as np
from amaranth import Module, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.formats import WORD_BITS
from coanda.design.controller.lqg import Lqg
from coanda.hdl.fixed import clamp

_FRACTION = 24


class ParallelLqg(wiring.Component):
    """The Kalman filter and LQR as their matrices stand, at the core's word length.

    It is here to be counted. It has no table and no carrier, which only flatters it.
    """

    sample: In(1)
    measured: In(signed(17))
    reference: In(signed(17))
    control: Out(signed(WORD_BITS))

    def __init__(self, lqg: Lqg, limits: tuple[float, float]) -> None:
        super().__init__()
        self._lqg, self._limits = lqg, limits
        self.multipliers = 0

    def _sum(self, coefficients: Any, signals: list[Any]) -> Any:
        products = [
            round(float(c) * 2**_FRACTION) * signal for c, signal in zip(coefficients, signals, strict=True) if c
        ]
        self.multipliers += len(products)
        return sum(products).shift_right(_FRACTION)

    def elaborate(self, platform: Any) -> Module:
        m, lqg = Module(), self._lqg
        estimate = [Signal(signed(WORD_BITS)) for _ in lqg.b]
        integral, feedback, demand, excess, applied = (Signal(signed(WORD_BITS)) for _ in range(5))
        error = self.measured - self.reference
        m.d.comb += [
            feedback.eq(self._sum(-lqg.regulator, estimate)),
            demand.eq(feedback + self._sum([lqg.feedforward], [self.reference])),
            self.control.eq(clamp(demand, *(round(limit * 2**20) for limit in self._limits)).value),
            excess.eq(demand - self.control),
            applied.eq(feedback - excess),
        ]
        rows = np.column_stack([lqg.a - lqg.observer @ lqg.c, lqg.b, lqg.observer])
        with m.If(self.sample):
            m.d.sync += integral.eq(integral + error + self._sum([lqg.anti_windup], [excess]))
            m.d.sync += [
                state.eq(self._sum(row, [*estimate, applied, error, integral]))
                for state, row in zip(estimate, rows, strict=True)
            ]
        return m
