"""Fixed-point error, and the speed of each simulator."""

import ctypes
import statistics
import tempfile
from collections.abc import Callable
from typing import Any

from amaranth.sim import Simulator
from common import Row, example, served, stopwatch

from coanda.contract.bank import pack_words
from coanda.contract.frames import Frame, Kind
from coanda.contract.parameters import Parameters
from coanda.contract.registers import Command, Register
from coanda.hdl.system.top import TopLevel
from coanda.host import Board
from coanda.sim import verify
from coanda.sim.benches.stimuli import random_replay
from coanda.sim.loop import play
from coanda.sim.scenarios import ENGINES, make_engine
from coanda.sim.twin import twin_model
from coanda.sim.virtual.board import VirtualBoard, compile_board, compile_quick_board
from coanda.workflows.controller.preparation import Prepared

_TURNS = 3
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

    quick, exact = (_pace(prepared, compile_) for compile_ in (compile_quick_board, compile_board))

    as_served = statistics.median(_served_pace() for _ in range(_TURNS))

    async def wait(ctx: Any) -> None:
        await ctx.delay(_AMARANTH_CLOCKS / _CLOCK_HZ)

    simulator = Simulator(TopLevel(prepared.parameters, _CLOCK_HZ))
    simulator.add_clock(1 / _CLOCK_HZ)
    simulator.add_testbench(wait)
    with stopwatch() as taken:
        simulator.run()
    ratio = exact * _CLOCK_HZ / (_AMARANTH_CLOCKS / taken[0])
    return [
        *rows,
        Row("Virtual board alone: quick; clock by clock", f"{quick:.2f}; {exact:.2f} of real time"),
        Row("Virtual board, served", f"{as_served:.2f} of real time"),
        Row("Clock by clock over Amaranth's simulator", f"{ratio:.0f} times", "at least 100", ratio >= 100),
    ]


def _pace(prepared: Prepared, compile_: Callable[[Parameters, float], ctypes.CDLL]) -> float:
    """Simulated seconds for each real one, with the loop running and a capture on."""
    library = compile_(prepared.parameters, _CLOCK_HZ)
    board = VirtualBoard(prepared.parameters, twin_model(prepared.design.rig), _CLOCK_HZ, library=library)
    board.run(0.06)
    words = pack_words([Command.START | Command.CAPTURE_ON])
    with stopwatch() as taken:
        sent = sum(
            len(board.run(0.2, Frame(Kind.WRITE, n, Register.COMMAND.address, words).encode())) for n in range(10)
        )
    assert sent > 2 * 4 * prepared.parameters.hardware.sample_rate_hz
    return 2 / taken[0]


def _served_pace() -> float:
    """The same, as a host sees it. The server never runs faster than real time."""
    with served() as url, Board(url) as board:
        board.start()
        board.set_reference(50)
        board.capture(0.2)
        with stopwatch() as taken:
            assert board.capture(3).lost == 0
    return 3 / taken[0]
