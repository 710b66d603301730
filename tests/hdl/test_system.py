"""A board with no host, and its converters' timing."""

from itertools import groupby

import numpy as np
import pytest
from amaranth.sim import Simulator

from coanda.contract.converters import DACS
from coanda.contract.registers import Command, Register, State
from coanda.design.rig.reader import changed
from coanda.hdl.converters import Dac
from coanda.hdl.system.supervisor import Holder
from coanda.sim.twin import twin_model
from coanda.sim.virtual.board import Sensor, VirtualBoard
from coanda.workflows.controller.preparation import prepare
from support import example_design, example_parameters, parameters_of
from virtual import Wire, compiled, make_board

pytestmark = pytest.mark.slow


def press(board):
    # A bouncing press and release.
    for level, seconds in [(1, 0.001), (0, 0.001), (1, 0.015), (0, 0.001), (1, 0.001), (0, 0.015)]:
        board.conditions.button = level
        board.run(seconds)


def mean_pascals(board):
    return 500 * np.mean([board.run(0.0007) or board.probes.deflection for _ in range(100)])


def test_it_wakes_gently_and_the_button_starts_and_stops_it():
    board = make_board()
    codes = [board.run(0.001) or board.probes.dac_code for _ in range(70)]
    assert codes[-1] == 32768
    assert 0 <= np.diff(codes).min() <= np.diff(codes).max() < 1000
    assert (board.probes.peak_drive, board.probes.green, board.probes.red) == (0, 0, 0)

    press(board)
    board.run(0.08)
    assert (board.probes.green, board.probes.red) == (1, 0)
    assert mean_pascals(board) == pytest.approx(50, abs=1)

    press(board)
    board.run(0.03)
    assert (board.probes.dac_code, board.probes.green) == (32768, 0)

    board.conditions.sensor = Sensor.UNPLUGGED
    board.run(0.005)
    assert board.probes.red
    assert board.violation == ""


def test_the_dac_sleeps_gently_once_the_drive_is_silent_and_a_start_wakes_it():
    wire = Wire()
    board = wire.board
    press(board)
    wire.write(Register.SLEEP, 1)  # a running loop ignores it
    wire.write(Register.COMMAND, Command.STOP)
    board.run(0.08)
    assert board.probes.dac_code == 32768

    for command, last in ((None, 0), (Command.START, 32768)):
        wire.write(Register.REFERENCE, -1000)  # so that a start drives nothing
        wire.write(Register.COMMAND, wire.keyed(command)) if command else wire.write(Register.SLEEP, 1)
        codes = [board.run(0.001) or board.probes.dac_code for _ in range(60)]
        assert (codes[-1], np.abs(np.diff(codes)).max() < 1000, abs(codes[0] - last) > 30_000) == (last, True, True)
        assert (State.DAC_ASLEEP in State(wire.read(Register.STATE))) == (last == 0)
    assert board.violation == ""


def test_the_ulx3s_clock_and_the_second_dac():
    rig = changed(example_design().rig, converters={"dac": "dac121s101"})
    wire = Wire(make_board(parameters_of(rig), rig, 25e6))
    press(wire.board)
    wire.board.run(0.03)
    assert mean_pascals(wire.board) == pytest.approx(50, abs=1)
    wire.write(Register.REFERENCE, 20_000)
    wire.board.run(0.02)
    assert 0.79 < wire.board.probes.peak_drive <= 0.8
    assert wire.board.violation == ""


def test_the_converter_models_notice_a_clock_that_is_too_fast():
    parameters = example_parameters()
    board = VirtualBoard(parameters, twin_model(example_design().rig), 60e6, library=compiled(parameters, 12e6, False))
    board.run(0.001)
    assert board.violation.startswith("AD7476A: SCLK")


def test_the_first_conversion_after_power_on_is_dropped():
    assert Wire().read(Register.FAULTS) == 0  # the model's first is at the rail


@pytest.mark.parametrize("name", DACS)
def test_ldac_stays_high_until_a_whole_word_is_in(name):
    dac, seen = Dac(DACS[name], 12e6, centred=False, ceiling=1000), []

    async def bench(context):
        for clock in range(120):
            context.set(dac.i.valid, clock in (10, 60))
            seen.append((context.get(dac.pins.cs_n), context.get(dac.pins.ldac_n)))
            await context.tick()

    simulator = Simulator(dac)
    simulator.add_clock(1 / 12e6)
    simulator.add_testbench(bench)
    simulator.run()
    changes = [levels for levels, _ in groupby(seen)]
    first_frame = [(1, 1), (0, 1), (1, 1)] if name == "ad5541a" else [(1, 0), (0, 0)]
    assert changes == [*first_frame, (1, 0), (0, 0), (1, 0)]


def test_a_dac121s101_above_100_khz_gets_a_warning_and_still_fits():
    def prepared(rate_hz):
        return prepare(
            changed(
                example_design().rig,
                converters={"dac": "dac121s101"},
                sample_rate_hz=rate_hz / 2,
                actuator={"drive_rate_hz": rate_hz},
            )
        )

    assert not any("settle" in warning for warning in prepared(100e3).warnings)
    assert any("may not settle" in warning for warning in prepared(125e3).warnings)
    assert "icebreaker" in prepared(125e3).boards


@pytest.mark.parametrize(
    ("milliseconds", "moved", "rejoins"), [(1, 900, False), (5, 40, False), (5, 900, True), (5, -900, True)]
)
def test_after_the_pin_the_state_is_out_of_date_only_if_a_long_hold_saw_the_sensor_move(milliseconds, moved, rejoins):
    holder = Holder(tolerance=100)

    async def bench(context):
        async def pulse(signal):
            for level in (1, 0, 0, 0):
                context.set(signal, level)
                await context.tick()

        context.set(holder.running, 1)
        context.set(holder.code, 20_000)
        await pulse(holder.sample)
        for pin_n, signals in ((0, [holder.millisecond, holder.sample] * milliseconds), (1, [])):
            context.set(holder.pin_n, pin_n)
            for signal in (holder.tick, holder.tick, *signals):
                await pulse(signal)
            context.set(holder.code, 20_000 + moved)
        assert (context.get(holder.holding), context.get(holder.rejoining)) == (0, rejoins)

    simulator = Simulator(holder)
    simulator.add_clock(1e-6)
    simulator.add_testbench(bench)
    simulator.run()


def test_the_enable_pin_is_high_only_while_the_dac_holds_mid_scale():
    dac, seen = Dac(DACS["ad5541a"], 1e6, centred=True, ceiling=1000), []

    async def bench(context):
        context.set(dac.silent, 1)
        for sample in range(9):  # so slow that the bias is ready long before the DAC is told of it
            context.set(dac.sleep, sample >= 7)
            await context.tick().repeat(15_000)
            seen.append((context.get(dac.pins.enable), context.get(dac.frame.i.payload) == 0x8000))
            for level in (1, 0):
                context.set(dac.i.valid, level)
                await context.tick()

    simulator = Simulator(dac)
    simulator.add_clock(1e-6)
    simulator.add_testbench(bench)
    simulator.run()
    enabled, sent_mid_scale = zip(*seen, strict=True)
    assert enabled == (0, 0, 0, 0, 0, 0, 1, 0, 0)
    assert sent_mid_scale[4:7] == (True, True, True)
