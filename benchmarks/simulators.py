"""Fixed-point error, and the speed of each simulator."""

import tempfile
from typing import Any

from amaranth.sim import Simulator
from common import Row, example, stopwatch

from coanda.hdl.system.top import System
from coanda.sim import verify
from coanda.sim.benches.stimuli import random_replay
from coanda.sim.loop import play
from coanda.sim.scenarios import ENGINES, make_engine
from coanda.sim.twin import twin_model
from coanda.sim.virtual.board import VirtualBoard

_CLOCK_HZ, _SAMPLES, _AMARANTH_CLOCKS = 12e6, 50_000, 20_000


def run() -> list[Row]:
    prepared, rows = example(), []
    with tempfile.TemporaryDirectory() as folder:
        for name in ("paper", "robust"):
            found = verify(example(name).design, folder)
            errors = f"{found.control_error_lsb:.2f}; {found.drive_error_lsb:.2f} LSB"
            rows.append(Row(f"Fixed-point error, {name}: control; drive", errors, "at most 1; 4", found.passed))
        with stopwatch() as taken:  # compiled already
            samples = verify(prepared.design, folder).samples
    rows.append(Row("cocotb bench, with both models", f"{samples / taken[0]:,.0f} samples/s"))
    for name in ENGINES:
        engine = make_engine(prepared.design, name)
        with stopwatch() as taken:
            play(random_replay(_SAMPLES), engine)
        rows.append(Row(f"Engine `{name}`", f"{_SAMPLES / taken[0]:,.0f} samples/s"))

    # The same design both ways, with the button pressed so that the loop runs.
    board = VirtualBoard(prepared.parameters, twin_model(prepared.design.rig), _CLOCK_HZ)
    board.run(0.06)
    board.conditions.button = 1
    with stopwatch() as taken:
        board.run(1.0)
    compiled = _CLOCK_HZ / taken[0]

    async def wait(ctx: Any) -> None:
        await ctx.delay(_AMARANTH_CLOCKS / _CLOCK_HZ)

    simulator = Simulator(System(prepared.parameters, _CLOCK_HZ))
    simulator.add_clock(1 / _CLOCK_HZ)
    simulator.add_testbench(wait)
    with stopwatch() as taken:
        simulator.run()
    ratio = compiled / (_AMARANTH_CLOCKS / taken[0])
    return [
        *rows,
        Row("Virtual board", f"{compiled / 1e6:.1f} M clocks/s, {compiled / _CLOCK_HZ:.2f} of real time"),
        Row("Virtual board over Amaranth's simulator", f"{ratio:.0f} times", "at least 100", ratio >= 100),
    ]
