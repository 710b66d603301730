"""The fault campaign. docs/safety.md states each outcome."""

import resource
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from coanda.contract.bank import parameters_id
from coanda.contract.registers import FIRST_SAMPLE, Register
from coanda.design.quantise.assemble import Assembler
from coanda.design.quantise.rows import program_of
from coanda.design.rig.reader import changed
from coanda.host import Board, CheckError, Experiments, InputError, UnavailableError
from coanda.sim.virtual.board import Sensor
from support import example_design, example_parameters, parameters_of, read_capture
from virtual import holding, pass_time, serving

pytestmark = pytest.mark.slow


def hold_50(board):
    holding(board)
    board.clear_flags()


@pytest.mark.parametrize(
    ("sensor", "flags"),
    [
        (Sensor.FROZEN, ["sensor_stuck"]),
        (Sensor.AT_LOW_RAIL, ["sensor_low", "sensor_railed"]),
        (Sensor.AT_HIGH_RAIL, ["sensor_high", "sensor_railed"]),
        (Sensor.UNPLUGGED, ["sensor_unplugged"]),
    ],
)
def test_a_failed_sensor_stops_the_drive_until_it_is_started_again(server, board, sensor, flags):
    hold_50(board)
    server.board.conditions.sensor = sensor
    board.set_reference(70)  # a sensor stuck at the reference shows only once that moves
    pass_time(server, 0.1)
    now = board.status()
    assert (now.running, now.tracking, now.control_v, server.board.probes.drive) == (False, False, 0, 0)
    assert set(flags) <= set(now.faults)
    if sensor == Sensor.UNPLUGGED:
        with pytest.raises(CheckError, match="sensor_unplugged"):
            board.start()
    server.board.conditions.sensor = Sensor.WORKING
    pass_time(server, 0.01)
    assert not board.status().running
    hold_50(board)
    assert board.status().faults == []


def test_a_brief_touch_of_the_rail_is_flagged_and_the_loop_runs_on(server, board):
    hold_50(board)
    server.board.conditions.sensor = Sensor.AT_HIGH_RAIL
    pass_time(server, 0.001)
    server.board.conditions.sensor = Sensor.WORKING
    assert board.wait_until_tracking()
    assert board.status().faults == ["sensor_high"]


def test_flow_lost_and_restored(server, board):
    hold_50(board)
    server.board.conditions.flow_gain = 0
    pass_time(server, 0.2)
    now = board.status()
    assert (now.running, now.tracking, now.saturated, now.faults) == (True, False, "high", [])
    server.board.conditions.flow_gain = 1
    pass_time(server, 0.012)
    assert board.capture(0.03).measured.mean() == pytest.approx(50, abs=2)
    assert board.wait_until_tracking(0.05)
    assert "control_high" in board.status().saturations


def test_a_reset_in_the_middle_of_a_load(server):
    passed = 0

    def reset_halfway(data):
        nonlocal passed
        if passed < 2500 <= (passed := passed + len(data)):
            server.board.run(0.005, data[: len(data) // 2])
            server.board.reset()
            return data[len(data) // 2 :]
        return data

    server.to_board = reset_halfway
    with Board(server.url) as board:
        board.start()
        with pytest.raises(UnavailableError, match="restarted during the load"):
            board.load(another := replace(example_parameters(), name="Another"))
        now = board.status()  # the host sent the whole bank again, and so no mixture runs
        assert (now.restarted, now.running, now.parameters_id) == (True, False, parameters_id(another))
        hold_50(board)


def test_a_host_lost_during_a_capture_leaves_the_loop_running(server, board):
    hold_50(board)
    Path("c.csv").write_text("earlier")

    def lose_the_host(*_):
        assert Path("c.csv").read_text() == "earlier"  # as a killed host would leave it
        server.cut()

    with pytest.raises(UnavailableError, match=r"lost.* samples are saved"):
        board.record("c.csv", 100, progress=lose_the_host)
    pass_time(server, 0.55)
    with Board(server.url) as again:
        assert (again.status().tracking, again.status().faults) == (True, ["host_lost"])


def test_a_host_lost_during_an_experiment_ends_it_even_if_another_is_watching(server):
    with (
        Board(server.url) as board,
        pytest.raises(UnavailableError),
        Experiments(board, lambda *_: server.cut()) as run,
    ):
        run.ramp(0.1, 0.7, 5)
    with Board(server.url) as board:
        assert board.status().exciting
        assert board.capture(0.56).control_v[-1] == 0
        now = board.status()
    assert (now.exciting, now.faults) == (False, ["host_lost"])


@pytest.mark.parametrize("name", ["c.csv", "c.npz"])
def test_a_full_disk_keeps_the_samples_so_far_and_the_loop(board, name):
    hold_50(board)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(InputError, match="cannot grow"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (180_100, usual[1]))
            board.record(name, 100)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    measured = read_capture(name)["measured"]
    assert (len(measured) >= 5000, measured.mean(), board.status().tracking) == (True, pytest.approx(50, abs=1), True)


def test_a_valid_file_whose_loop_is_unstable_is_stopped(server, board):
    design, good = example_design(), example_parameters()
    louder = replace(
        design.law,
        dynamics=design.law.dynamics.scaled(8),
        integral_gain=8 * design.law.integral_gain,
        excess_input=design.law.excess_input / 8,
        anti_windup=design.law.anti_windup / 8,
    )
    step, hold = Assembler(program_of(louder, good.hardware), good.hardware).microprograms()
    hold_50(board)
    board.load(replace(good, step=step, hold=hold))
    pass_time(server, 0.15)
    now = board.status()
    assert (now.running, now.faults, server.board.probes.drive) == (False, ["oscillation"], 0)
    assert server.board.probes.peak_drive <= 0.8


def test_the_sample_count_and_the_sequence_number_wrap_unnoticed(server, board):
    hold_50(board)
    left = 2**32 - FIRST_SAMPLE - server.board.probes.seconds * 50e3
    assert 0 < left < 60_000
    capture = board.step(60, left / 50e3 + 0.05, before_s=0.01)
    for reference in range(140):  # two requests each
        board.set_reference(reference / 10)
    assert board.status().reference == pytest.approx(13.9, abs=0.02)
    assert (capture.lost, capture.measured[-2000:].mean()) == (0, pytest.approx(60, abs=1.5))
    assert board.connection.registers()[Register.SAMPLE_COUNT] < FIRST_SAMPLE


def test_samples_that_the_link_cannot_carry_are_counted_where_they_fell():
    rig = changed(example_design().rig, sample_rate_hz=100_000)
    with (
        serving(parameters=parameters_of(rig), rig=rig) as server,
        Board(server.url) as board,
        Experiments(board) as experiments,
    ):
        ramp = experiments.ramp(0, 0.8, 0.1)
    kept = np.isfinite(ramp.control_v)
    assert 0.25 < ramp.lost / 10_000 < 0.5
    assert ramp.control_v[kept] == pytest.approx(8 * ramp.time_s[kept], abs=6e-5)
