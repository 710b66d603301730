"""Watches the loop: whether it is on target or has stalled at a limit, and whether its sensor can be trusted."""

from typing import Any

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from coanda.contract.bank import Setting, bank_image, toggled_ticks
from coanda.contract.formats import (
    CODE_BITS,
    CODES,
    CONTROL_BITS,
    CONTROL_FRACTION,
    LEVEL_BITS,
    NEAR_RAIL,
    RAIL_BAND,
    STALL_BITS,
    Rail,
)
from coanda.contract.parameters import Parameters
from coanda.contract.registers import Fault

from ..core.banks import Banked, BankPort
from ..fixed import added, at_least, difference, flipped, saturate
from ..parts import delayed, flag_word, flow

DUTY = 8  # a loop sits at a limit while more than one sample in this many is there
MEMORY_BITS = 6  # the share at a limit is counted over at most 2 to this power status blocks
STEP_BITS = 7  # the output's progress is counted in steps of 2 to this power LSB, which noise seldom crosses
SWINGS = 12  # from rail to rail, with no quiet time between, make an oscillation
QUIET_BLOCKS = 8
ABSENT_SAMPLES = 3
_SILENT_BITS = 5  # a drive that fits in these is 0 V, but for the inverse table's rounding
_WATCHED_BITS = 4  # the lowest of the ADC's code, which show whether it has changed


class StallTimer(wiring.Component):
    """`stalled` is high at a limit, once the loop has sat there for `most_ticks` with no progress.

    An unstable loop leaves its limit in each cycle, and a healthy one touches it with peaks of noise. The share of the
    samples at the limit tells the two apart. Two things count as progress:

    - The mean output is nearer to the target than at any time since the loop began to sit.
    - The target moves across the mean output, as a waveform does that the loop follows. The sensor must have moved
      since the last progress, because the target crosses a stuck sensor's reading too.
    """

    most_ticks: In(STALL_BITS)
    sample: In(1)
    tick: In(1)  # there is a new mean
    at_limit: In(1)
    closed: In(1)
    code: In(CODE_BITS)
    not_mean: In(signed(CODE_BITS + 1))  # the complement of the mean code
    below: In(1)  # the mean is below the target
    stalled: Out(1)

    def __init__(self, block_bits: int) -> None:
        super().__init__()
        self._block_bits = block_bits

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        count = Signal(self._block_bits + MEMORY_BITS + 1)
        sitting = count.any()
        with m.If(~self.closed):
            m.d.sync += count.eq(0)
        with m.Elif(self.sample & Mux(self.at_limit, ~count[-1], sitting)):
            m.d.sync += count.eq(count + Mux(self.at_limit, DUTY - 1, -1))

        not_level, place = self.not_mean[STEP_BITS:].as_signed(), self.code[STEP_BITS:][:2]
        nearest, was_below, first_place, moved = Signal(CODE_BITS - STEP_BITS), Signal(), Signal(2), Signal()
        nearer = self.tick & (added(nearest, not_level, self.below)[-1] == self.below)
        crossed = self.sample & moved & (self.below != was_below)
        restart = nearer | crossed | self.sample & ~sitting
        with m.If(self.sample | self.tick):
            m.d.sync += was_below.eq(self.below)
        # The mean has moved by two steps, which noise around one step cannot do.
        with m.If(self.sample & (place == first_place ^ 0b10)):
            m.d.sync += moved.eq(1)

        ticks_left, expired = Signal(STALL_BITS), Signal()
        # The multiplexer feeds the adder's other operand, so loading and counting down share a cell.
        counting = ~restart
        less = ticks_left + counting.replicate(STALL_BITS)
        with m.If(restart | self.tick):
            m.d.sync += ticks_left.eq(Mux(counting, less, self.most_ticks))
            m.d.sync += expired.eq(counting & (expired | ~less[-1]))
        with m.If(restart):
            m.d.sync += [nearest.eq(~not_level), first_place.eq(place), moved.eq(0)]
        m.d.comb += self.stalled.eq(self.sample & expired & self.at_limit & ~restart)
        return m


class Monitor(wiring.Component):
    """Judges blocks of samples, so that noise neither hides an error nor fakes one. `faults` are pulses.

    `tracking` needs a whole block with no rail and no new reference, and a small mean error in its last tick. It falls
    with the first sample that breaks one of the first two. `sample` comes after the core's control is out.
    """

    bank: In(BankPort)
    sample: In(1)
    code: In(CODE_BITS)
    absent: In(1)
    target: In(signed(LEVEL_BITS + 1))  # the code wanted
    tare: In(CODE_BITS)
    loopback: In(1)  # a wire stands in for the rig, so the sensor may be anywhere
    holding: In(1)
    drive: In(flow(signed(LEVEL_BITS)))
    control: In(signed(CONTROL_BITS))
    rail: In(2)
    closed: In(1)  # the loop is running
    driving: In(1)  # the loop or an experiment is running
    disturbed: In(1)  # the reference or the tare has changed
    at_zero: In(1)  # the reference is 0
    new_control: In(1)
    clear: In(1)
    touched: Out(2)  # each Rail that the sensor has touched since `clear`
    tracking: Out(1)
    mean_code: Out(CODE_BITS)
    faults: Out(len(Fault))
    busy: Out(1)

    def __init__(self, parameters: Parameters, adc_bits: int) -> None:
        super().__init__()
        self._parameters, self._unused_bits = parameters, CODE_BITS - adc_bits

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        setting = Banked(m, self.bank, bank_image(self._parameters)).setting
        tolerance, code = setting(Setting.TOLERANCE, CODE_BITS), self.code[self._unused_bits :]
        block_bits, tick_bits = self._parameters.block_bits, self._parameters.hardware.tick_bits

        # Starting the sum at a half rounds the mean.
        half = 1 << tick_bits >> self._unused_bits + 1
        place, total, summed = Signal(block_bits), Signal(len(code) + tick_bits, init=half), Signal()
        # The mean is kept as its complement, which saves inverters.
        not_mean = Signal(signed(CODE_BITS + 1), init=~self._parameters.tare)
        m.d.comb += self.mean_code.eq(~not_mean)
        m.d.sync += summed.eq(self.sample & place[:tick_bits].all())
        with m.If(self.sample):
            m.d.sync += [place.eq(place + 1), total.eq(total + code)]
        with m.If(summed):
            m.d.sync += [total.eq(half), not_mean.eq(~Cat(total[-CODE_BITS:], 0))]
        error = delayed(m, difference(self.target, not_mean))
        tick = delayed(m, summed, 2)
        block_ends = tick & ~place[tick_bits:].any()

        # The drive is watched, because behind a curve a control of 0 need not mean a drive of 0 V.
        driven, (_, below, above) = Signal(), saturate(self.drive.payload, _SILENT_BITS)
        drives = self.drive.valid & (below | above)
        m.d.sync += driven.eq(driven & ~self.sample | drives)
        m.d.comb += self.busy.eq(summed | tick | drives & ~driven)

        def throughout(condition: Any) -> Signal:
            held = Signal()
            m.d.sync += held.eq((held | block_ends) & condition)
            return held

        steady = self.closed & (self.rail == Rail.NONE) & ~self.disturbed
        was_steady = throughout(steady)
        with m.If(~steady):
            m.d.sync += self.tracking.eq(0)
        with m.Elif(block_ends):
            m.d.sync += self.tracking.eq(was_steady & (difference(tolerance, flipped(error, ~error[-1])) >= 0))

        m.submodules.stall = stall = StallTimer(block_bits)
        m.d.comb += [
            stall.most_ticks.eq(toggled_ticks(setting(Setting.USE_TABLE, STALL_BITS, 1), self._parameters.hardware)),
            stall.sample.eq(self.sample),
            stall.tick.eq(tick),
            # Neither a limit of 0 V, which drives nothing, nor a hold counts as sitting at a limit.
            stall.at_limit.eq(self.closed & self.rail.any() & driven & ~self.holding),
            stall.closed.eq(self.closed),
            stall.code.eq(self.code),
            stall.not_mean.eq(not_mean),
            stall.below.eq(~error[-1]),
        ]

        (low, high), absent = self._at_the_rails(), Signal(range(ABSENT_SAMPLES + 1))
        with m.If(self.sample):
            m.d.sync += absent.eq(Mux(self.absent, absent + (absent != ABSENT_SAMPLES), 0))
        railed = throughout(self.driving & (~self.sample | low | high))
        conditions = {
            Fault.SENSOR_LOW: self.sample & low,
            Fault.SENSOR_HIGH: self.sample & high & ~self.absent,
            Fault.SENSOR_RAILED: block_ends & railed,
            Fault.SENSOR_STUCK: block_ends & throughout(self._ignored(m, code[:_WATCHED_BITS])),
            Fault.SENSOR_UNPLUGGED: absent == ABSENT_SAMPLES,
            Fault.OSCILLATION: self._oscillating(m, block_ends),
            Fault.HOST_LOST: 0,
            Fault.STALLED: stall.stalled,
        }
        m.d.sync += self.faults.eq(flag_word(conditions))
        self._note_limits(m, block_ends)
        return m

    def _at_the_rails(self) -> tuple[Any, Any]:
        """Whether the sensor is at the lower rail, and the upper. A band that holds the tare or target is no rail."""
        target, negative = self.target[:-1], self.target[-1]
        belongs_low = ~at_least(self.tare, NEAR_RAIL) | negative | ~at_least(target, NEAR_RAIL)
        belongs_high = at_least(self.tare, CODES - NEAR_RAIL) | ~negative & at_least(target, CODES - NEAR_RAIL)
        low, high = ~at_least(self.code, RAIL_BAND), at_least(self.code, CODES - RAIL_BAND)
        return low & ~belongs_low & ~self.loopback, high & ~belongs_high & ~self.loopback

    def _note_limits(self, m: Module, block_ends: Signal) -> None:
        """Flag each limit that the control touches, but not the one a one-sided drive rests on around reference 0."""
        blocks_left = Signal(2)
        with m.If(~self.closed | self.at_zero):
            m.d.sync += blocks_left.eq(0b11)
        with m.Elif(block_ends):
            m.d.sync += blocks_left.eq(blocks_left >> 1)
        at_rest = self.closed & blocks_left[0] & Mux(self.rail[0], self.control >= 0, self.control <= 0)
        with m.If(self.clear):
            m.d.sync += self.touched.eq(0)
        with m.Elif(self.new_control & ~at_rest):
            m.d.sync += self.touched.eq(self.touched | self.rail)

    def _ignored(self, m: Module, code: Any) -> Any:
        """Whether the sensor's code has stood still while the control moved by about a quarter of the ceiling."""
        coarse = self.control.shift_right(CONTROL_FRACTION + max(self._parameters.ceiling.bit_length() - 4, 0))
        last_code, coarse_then = Signal.like(code), Signal.like(coarse)
        with m.If(self.sample & ((code != last_code) | ~self.closed)):
            m.d.sync += [last_code.eq(code), coarse_then.eq(coarse)]
        return self.closed & at_least(abs(coarse - coarse_then), 3) & ~(self.sample & (code != last_code))

    def _oscillating(self, m: Module, block_ends: Signal) -> Any:
        last_rail, swings, quiet = Signal(2), Signal(range(SWINGS + 1)), Signal(range(QUIET_BLOCKS + 1))
        with m.If(~self.closed | self.disturbed | (quiet == QUIET_BLOCKS)):
            m.d.sync += [swings.eq(0), quiet.eq(0)]
        with m.Elif((self.rail != Rail.NONE) & (self.rail != last_rail) & (swings != SWINGS)):
            m.d.sync += [last_rail.eq(self.rail), swings.eq(swings + 1), quiet.eq(0)]
        with m.Elif(block_ends):
            m.d.sync += quiet.eq(quiet + 1)
        return swings == SWINGS
