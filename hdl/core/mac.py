"""The multiply-accumulate unit that runs the linear part of any controller."""

from typing import Any

from amaranth import Array, Cat, Module, Mux, Signal, Value, signed
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from coanda.contract import bank
from coanda.contract.formats import (
    COEFFICIENT_FRACTIONS,
    CONTROL_BITS,
    CONTROL_FRACTION,
    LEVEL_BITS,
    RESIDUE_BITS,
    SENSOR_SHIFT,
    WORD_BITS,
    CoreFlag,
    Rail,
    signed_range,
)
from coanda.contract.microprogram import (
    CONDITIONAL,
    DRAIN_CLOCKS,
    LINE_WORD,
    MAX_LINE_DELAY,
    MAX_TERMS,
    NEW,
    OUTPUT_TERMS,
    WORDS,
    Port,
    Term,
)
from coanda.contract.parameters import Parameters

from ..fixed import at_least, saturate
from ..parts import Multiplier, block_ram, delayed, flow
from .banks import Banked, BankPort

LINE_LENGTH = MAX_LINE_DELAY + 1
PRODUCT_SHIFTS = [fraction - RESIDUE_BITS for fraction in COEFFICIENT_FRACTIONS]
ADDEND_BITS = 2 * WORD_BITS - PRODUCT_SHIFTS[0]
SUM_BITS = ADDEND_BITS + MAX_TERMS.bit_length()  # room for a row of any length
UNSATURATED_BITS = SUM_BITS - RESIDUE_BITS
HALF = 1 << RESIDUE_BITS - 1
LOW_BITS = 15

Operation = data.StructLayout(bank.OPERATION_FIELDS)
Operands = data.StructLayout(
    {
        "measured": signed(LEVEL_BITS),
        "reference": signed(LEVEL_BITS),
        "excitation": signed(LEVEL_BITS),
        "hold": 1,  # run the hold microprogram in place of the step microprogram
        "open_loop": 1,
    }
)


class Mac(wiring.Component):
    """Walks a microprogram, one term a clock. The first row leaves on `o` after LATENCY clocks.

        clock  0      1          2        3         4              5    6
        term   fetch  read word  operand  multiply  add up, shift  sum  saturate, write

    Each word keeps the fraction that its last write dropped, and its next sum starts from there.
    That rounds without bias, so slow poles have no dead band and the integrator loses nothing.

    A microprogram is cut off after `max_terms`, with the OVERRUN flag. `i` must wait while `busy`.
    """

    LATENCY = OUTPUT_TERMS + DRAIN_CLOCKS - 1

    i: In(flow(Operands))
    control: In(signed(CONTROL_BITS))
    limited: In(2)  # the Rail on whose side `control` is held, by a limit or by the ramp
    bank: In(BankPort)
    o: Out(flow(signed(UNSATURATED_BITS)))  # not saturated, which the limiter does anyway
    busy: Out(1)
    flags: Out(len(CoreFlag))

    def __init__(self, image: list[int], max_terms: int = MAX_TERMS) -> None:
        super().__init__()
        self._image, self.max_terms = image, max_terms
        # Named here for the proofs.
        self.position = Signal(range(MAX_TERMS))
        self.running = Signal(DRAIN_CLOCKS)  # bit n: a term is at clock n + 1
        self.product = Signal(signed(2 * WORD_BITS))
        self.whole_product = Signal(signed(2 * WORD_BITS + 2))
        self.addend = Signal(signed(ADDEND_BITS + 1))
        self.total = Signal(signed(SUM_BITS))
        self.next_total = Signal(signed(SUM_BITS + 2))

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        banked = Banked(m, self.bank, self._image)
        operands = Signal(Operands)
        with m.If(self.i.valid):
            m.d.sync += operands.eq(self.i.payload)

        mantissa, operation = self._fetch(m, banked, operands)
        at = {clock: Signal(Operation, name=f"operation_{clock}") for clock in range(2, 7)}
        for clock, register in at.items():
            m.d.sync += register.eq(at.get(clock - 1, operation))
        row_done = Signal()
        m.d.comb += row_done.eq(self.running[5] & at[6].ends_row)

        result = Signal(signed(WORD_BITS))
        word = self._words(m, banked, operation.source, at[6].target, row_done, result)
        operand = self._operand(m, at[2].source, word, mantissa, operands)
        self._multiply(m, mantissa, operand, at[4].exponent)

        m.submodules.residues = residues = block_ram(RESIDUE_BITS, WORDS, [HALF] * WORDS)
        read, write = residues.read_port(), residues.write_port()
        starts_row = ~self.running[5] | at[6].ends_row
        # The addend's lowest bit is the half that rounds the product, so it enters as a carry.
        carried_in = Cat(self.addend[0], Mux(starts_row, read.data, self.total)).as_signed()
        narrowed = saturate(self.total.shift_right(RESIDUE_BITS), WORD_BITS)
        m.d.comb += [
            read.addr.eq(at[4].target),
            self.next_total.eq((carried_in + self.addend).shift_right(1)),
            result.eq(narrowed.value),
            write.addr.eq(at[6].target),
            write.data.eq(self.total[:RESIDUE_BITS]),
            write.en.eq(row_done),
        ]
        with m.If(self.running[4]):
            m.d.sync += self.total.eq(self.next_total)

        overrun = self.running[0] & ~operation.last & (self.position == self.max_terms - 1)
        m.d.sync += self.flags.eq(
            Mux(row_done & narrowed.low, CoreFlag.STATE_LOW, 0)
            | Mux(row_done & narrowed.high, CoreFlag.STATE_HIGH, 0)
            | Mux(overrun, CoreFlag.OVERRUN, 0)
        )
        m.d.comb += [
            self.o.valid.eq(delayed(m, self.i.valid, self.LATENCY)),
            self.o.payload.eq(self.total.shift_right(RESIDUE_BITS)),
            self.busy.eq(self.running[:-1].any()),
        ]
        return m

    def _fetch(self, m: Module, banked: Banked, operands: Any) -> tuple[Value, Any]:
        following, address = Signal.like(self.position), Signal.like(self.position)
        mantissa = self._mantissa(m, banked, address)
        operation = Operation(banked.memory("operations", bank.OPERATIONS, MAX_TERMS, Operation, address))
        more = self.running[0] & ~operation.last & (self.position != self.max_terms - 1)
        hold = Mux(self.i.valid, self.i.payload.hold, operands.hold)
        m.d.comb += [following.eq(Mux(more, self.position + 1, 0)), address.eq(Mux(hold, ~following, following))]
        m.d.sync += [self.position.eq(following), self.running.eq(Cat(self.i.valid | more, self.running))]
        return mantissa, operation

    def _mantissa(self, m: Module, banked: Banked, address: Value) -> Value:
        return banked.memory("mantissas", bank.MANTISSAS, MAX_TERMS, WORD_BITS, delayed(m, address))

    def _words(self, m: Module, banked: Banked, source: Value, target: Value, done: Value, result: Value) -> Value:
        """One memory: two pages of words that change places each sample, then the delay line."""
        line_delay, page = banked.setting(bank.Setting.LINE_DELAY, range(LINE_LENGTH)), Signal()
        with m.If(self.i.valid):
            m.d.sync += page.eq(~page)
        tail, to_line, head = self._line(m, line_delay, source, target)
        m.submodules.words = words = block_ram(WORD_BITS, 2 * LINE_LENGTH)
        read, write = words.read_port(), words.write_port()
        m.d.comb += [
            read.addr.eq(Mux(source[6] & ~source[5], tail, Cat(source[:5], page ^ source[5]))),
            write.addr.eq(Mux(to_line, head, Cat(target, ~page))),
            write.data.eq(result),
            write.en.eq(done),
        ]
        return read.data.as_signed()

    def _line(self, m: Module, line_delay: Value, source: Value, target: Value) -> tuple[Value, Value, Value]:
        """Where a port reads in that memory, whether the target is a line, and where that is written."""
        filled, head, tail = Signal(), Signal(range(LINE_LENGTH)), Signal(range(LINE_LENGTH))
        with m.If(self.i.valid):
            # After a hold, the line's tail stays on the held value, as though the line were full of that value.
            with m.If(self.i.payload.hold):
                m.d.sync += [head.eq(0), tail.eq(0), filled.eq(0)]
            with m.Else():
                m.d.sync += head.eq(head + 1)
                with m.If(filled | (head == line_delay)):
                    m.d.sync += [tail.eq(tail + 1), filled.eq(1)]
        return Cat(tail, 1), target == LINE_WORD, Cat(head, 1)

    def _operand(self, m: Module, source: Value, word: Value, mantissa: Value, operands: Any) -> Value:
        operand = Signal(signed(WORD_BITS))
        held, pushes_on = source == Port.HELD, Mux(word[-1] ^ mantissa[-1], self.limited[0], self.limited[1])
        with m.If(at_least(source, CONDITIONAL) & pushes_on):
            m.d.comb += operand.eq(0)
        with m.Elif(source == Port.MEASURED):
            m.d.comb += operand.eq(operands.measured.shift_left(SENSOR_SHIFT))
        with m.Elif(source == Port.REFERENCE):
            m.d.comb += operand.eq(operands.reference.shift_left(SENSOR_SHIFT))
        with m.Elif((source == Port.EXCITATION) | held & operands.open_loop):
            m.d.comb += operand.eq(operands.excitation.shift_left(CONTROL_FRACTION))
        with m.Elif((source == Port.CONTROL) | held):
            m.d.comb += operand.eq(self.control)
        with m.Else():
            m.d.comb += operand.eq(word)
        return operand

    def _multiply(self, m: Module, mantissa: Value, operand: Value, exponent: Value) -> None:
        def halves(word: Value) -> dict[str, Value]:
            return {"low": word[:LOW_BITS], "high": word[LOW_BITS:].as_signed()}

        partial = {}
        for a_name, a in halves(mantissa).items():
            for b_name, b in halves(operand).items():
                m.submodules[f"{a_name}_{b_name}"] = multiplier = Multiplier(signed(16), signed(16))
                m.d.comb += [multiplier.a.eq(a), multiplier.b.eq(b)]
                partial[a_name, b_name] = multiplier.product
        outer = Cat(partial["low", "low"][: 2 * LOW_BITS], partial["high", "high"]).as_signed()
        upper = outer.shift_right(LOW_BITS) + (partial["low", "high"] + partial["high", "low"])
        product = self.product
        m.d.comb += [self.whole_product.eq(Cat(outer[:LOW_BITS], upper).as_signed()), product.eq(self.whole_product)]
        m.d.sync += self.addend.eq(Array(product.shift_right(shift - 1) for shift in PRODUCT_SHIFTS)[exponent])


class MacModel:
    """Mac in integers. `unsaturated` runs the first row, and `update` the rest."""

    def __init__(self, parameters: Parameters) -> None:
        self._old, self._new = [0] * WORDS, [0] * WORDS
        self._residues = [HALF] * WORDS
        self._lines = {port: [0] * LINE_LENGTH for port in (Port.LINE, Port.PADDED)}
        self._age = 0  # samples since a hold
        self._ports: dict[int, int] = {}
        self._terms: tuple[Term, ...] = ()
        self._limited = Rail.NONE
        self.parameters = parameters
        self.flags = 0

    def unsaturated(
        self, measured: int, reference: int, excitation: int, control: int, hold: bool, open_loop: bool
    ) -> int:
        self._old, self._new = self._new, self._old
        self._age = 0 if hold else self._age + 1
        self._ports = {
            Port.MEASURED: measured << SENSOR_SHIFT,
            Port.REFERENCE: reference << SENSOR_SHIFT,
            Port.EXCITATION: excitation << CONTROL_FRACTION,
            Port.HELD: excitation << CONTROL_FRACTION if open_loop else control,
        }
        self._terms = self.parameters.hold if hold else self.parameters.step
        self.flags = 0
        return self._run(self._terms[:OUTPUT_TERMS])

    def update(self, control: int, limited: Rail) -> None:
        self._ports[Port.CONTROL], self._limited = control, limited
        self._run(self._terms[OUTPUT_TERMS:])

    def _line_of(self, target: int) -> tuple[Port, int] | None:
        """The port that gives back what is written to `target`, and how much later."""
        return (Port.LINE, self.parameters.settings.line_delay) if target == LINE_WORD else None

    def _run(self, terms: tuple[Term, ...]) -> int:
        old, new, ports, word_range = self._old, self._new, self._ports, signed_range(WORD_BITS)
        total = result = 0
        for source, target, mantissa, exponent, ends_row, _ in terms:
            if source < 2 * NEW:
                operand = old[source] if source < NEW else new[source - NEW]
            elif source < CONDITIONAL:
                operand = ports[source]
            else:
                operand = new[source - CONDITIONAL]
                operand *= self._limited != (Rail.LOW if operand * mantissa < 0 else Rail.HIGH)
            total += (mantissa * operand >> PRODUCT_SHIFTS[exponent] - 1) + 1 >> 1  # round_off, without its call
            if not ends_row:
                continue
            result, self._residues[target] = divmod(total + self._residues[target], 1 << RESIDUE_BITS)
            total = 0
            if result not in word_range:
                result, low, _ = saturate(result, WORD_BITS)
                self.flags |= CoreFlag.STATE_LOW if low else CoreFlag.STATE_HIGH
            if line := self._line_of(target):
                port, delay = line
                self._lines[port][self._age % LINE_LENGTH] = result
                ports[port] = self._lines[port][max(self._age - delay, 0) % LINE_LENGTH]
            else:
                new[target] = result
        return result
