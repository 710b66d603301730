"""The period's table and the trigger, sample by sample, against the host's model of them."""

import numpy as np
import pytest
from amaranth import Module
from amaranth.lib import wiring
from amaranth.sim import Simulator

from coanda.contract.registers import (
    PERIOD_ENTRIES,
    SEGMENT_FRACTION,
    SEGMENT_WINDOW,
    Edge,
    PeriodCommand,
    Register,
    TriggerState,
)
from coanda.hdl.system.player import Player
from coanda.hdl.system.repeater import Repeater
from coanda.signals.periodic.period import ENTRY_PHASES, Timeline, slew_limited

pytestmark = pytest.mark.slow

REST = -100
TABLE = np.append(np.round(3000 * np.sin(2 * np.pi * ENTRY_PHASES[:-1])), REST // 2).astype(int)
SAMPLES = 37.3  # in a period
ANY_SLEW, SLEW = 60_000, 1300


class Bench:
    def __init__(self, context, player, repeater):
        self.context, self.player, self.repeater = context, player, repeater

    async def write(self, address, word):
        context, buses = self.context, (self.player.bus, self.repeater.bus)
        for bus in buses:
            context.set(bus.address, getattr(address, "address", address))
            context.set(bus.data, word)
        for level in (1, 0):
            for bus in buses:
                context.set(bus.write, level)
            await context.tick()

    async def begin(self, slew=ANY_SLEW, edge=Edge.NONE, delay=0, words=PERIOD_ENTRIES // 2):
        self.set(armed=1, in_control=1)
        for place, word in enumerate((~TABLE).astype("<i2").view("<u4").tolist()[:words]):
            await self.write(SEGMENT_WINDOW + place % 1024, word)
        self.timeline = Timeline(1, SAMPLES, bool(edge))
        settings = {
            Register.REFERENCE: REST,
            Register.PERIOD_STEP: self.timeline.step_count,
            Register.SLEW: slew << SEGMENT_FRACTION,
            Register.DELAY: delay,
            Register.EDGE: edge,
            Register.PERIOD_COMMAND: PeriodCommand.SWAP | PeriodCommand.RESTART,
        }
        for register, value in settings.items():
            await self.write(register, value)

    def set(self, **levels):
        for name, level in levels.items():
            self.context.set(getattr(self.repeater, name), level)

    def get(self, name):
        return self.context.get(getattr(self.repeater, name))

    async def run(self, pin):
        """For each sample, the reference that it uses, and the sync and the parity that it leaves."""
        rows = []
        for level in pin:
            reference = self.context.get(self.player.reference)
            self.set(sample=1)
            await self.context.tick()
            self.set(sample=0, pin=int(level))
            await self.context.tick().repeat(11)
            rows.append((reference, self.get("sync"), self.get("parity")))
        return np.array(rows).T


def on_a_bench(test):
    def run():
        m = Module()
        m.submodules.player, m.submodules.repeater = player, repeater = Player(), Repeater()
        wiring.connect(m, repeater.table, player.table)
        m.d.comb += [player.armed.eq(repeater.armed), player.sample.eq(repeater.sample)]
        m.d.comb += repeater.reference_was_set.eq(player.was_set)
        simulator = Simulator(m)
        simulator.add_clock(1e-6)

        async def bench(context):
            await test(Bench(context, player, repeater))

        simulator.add_testbench(bench)
        simulator.run()

    return run


def pulses(samples, *edges):
    """High for three samples, from just after each of these."""
    return np.isin(np.arange(samples), np.add.outer(edges, np.arange(3)))


@on_a_bench
async def test_it_follows_the_hosts_timeline_and_glides_to_rest(bench):
    await bench.begin(SLEW)
    reference, sync, _ = await bench.run(np.zeros(200))
    phase = bench.timeline.advance(np.zeros(201))
    expected = 2.0 * TABLE[np.minimum(phase[1:-1] * PERIOD_ENTRIES, PERIOD_ENTRIES - 2).astype(int)]
    assert reference.tolist() == [REST, *slew_limited(expected, REST, SLEW)]
    assert np.flatnonzero(sync).tolist() == [0, *np.flatnonzero(np.diff(phase) < 0)]

    await bench.write(Register.PERIOD_COMMAND, PeriodCommand.END)
    resting, sync, _ = await bench.run(np.zeros(50))
    assert (np.abs(np.diff(resting)).max(), resting[-1], sync.any()) == (SLEW, REST, False)
    assert not bench.context.get(bench.repeater.table.steers)


@on_a_bench
async def test_each_period_starts_at_an_edge_and_none_jumps(bench):
    await bench.begin(SLEW, Edge.RISING, delay=4)
    edges = np.array([10, 47, 85, 140])
    reference, sync, parity = await bench.run(pulses(260, *edges))
    assert np.flatnonzero(sync).tolist() == (starts := edges + 1 + 4).tolist()
    assert np.flatnonzero(bench.timeline.advance(parity.astype(float)) == 0).tolist() == starts.tolist()
    assert (set(reference[: starts[0] + 1]), set(reference[131:146]), set(reference[190:])) == ({REST},) * 3
    assert [reference[start + 9] for start in starts] == [2 * TABLE[int(9 / SAMPLES * PERIOD_ENTRIES)]] * 4
    assert bench.get("trigger_state") == TriggerState.WAITING

    reference, sync, _ = await bench.run(pulses(40, 0, 10))  # the second cuts a period short at its peak
    assert (sync.sum(), np.abs(np.diff(reference)).max(), bench.get("trigger_state")) == (2, SLEW, TriggerState.FAST)

    bench.set(clear_flags=1)
    await bench.run(np.zeros(40))
    bench.set(clear_flags=0)
    _, sync, _ = await bench.run([1, 0, 1, 0, 1, *[1] * 10, 0, 1, *[0] * 10])  # it bounces as it closes and opens
    assert (sync.sum(), bench.get("trigger_state")) == (1, TriggerState.BOUNCE)


@on_a_bench
async def test_only_a_whole_table_plays_and_only_a_released_one_outlasts_the_arming(bench):
    await bench.begin(words=PERIOD_ENTRIES // 2 - 1)
    assert set((await bench.run(np.zeros(5)))[0]) == {REST}
    await bench.write(SEGMENT_WINDOW + 1023, ~(REST // 2) << 16)
    await bench.write(Register.PERIOD_COMMAND, PeriodCommand.SWAP | PeriodCommand.RESTART)
    await bench.run(np.zeros(2))
    await bench.write(Register.PERIOD_COMMAND, PeriodCommand.RELEASE)
    bench.set(armed=0)
    assert (await bench.run(np.zeros(80)))[1].sum() == 2
    bench.set(in_control=0)
    await bench.run(np.zeros(3))
    bench.set(in_control=1)
    reference, sync, _ = await bench.run(np.zeros(80))
    assert (set(reference), sync.any()) == ({REST}, False)
