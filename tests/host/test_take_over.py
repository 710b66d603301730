"""Loads, holds and flags on a board."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from coanda import workflows
from coanda.contract import write_parameters
from coanda.design.rig.reader import changed
from coanda.host import Board, Experiments, InputError
from coanda.signals.capture import joined
from coanda.sim.virtual.board import Sensor
from support import example_design, example_parameters, parameters_of, read_capture, run_json
from virtual import holding, pass_time, peak_drive, serving

pytestmark = pytest.mark.slow

PAPER = example_design().rig
OTHER_CURVE = {"curve": {"numerator": [0.0, 0.2, 1.0]}}


def paper_with(**actuator):
    return parameters_of(changed(PAPER, actuator=actuator))


def test_a_load_with_another_curve_leaves_a_held_drive_as_it_is(server, board):
    holding(board, 50)
    board.hold()
    before = peak_drive(server, 0.01)
    board.load(paper_with(**OTHER_CURVE))
    assert peak_drive(server, 0.01) == pytest.approx(before, abs=2e-4)
    board.start()
    assert board.wait_until_tracking()


def test_a_load_that_takes_the_carrier_from_a_running_drive_is_refused(board):
    steady = paper_with(carrier_hz=0.0, limits_volts=[-0.1, 0.8], curve=None)
    holding(board, 50)
    with pytest.raises(InputError, match="takes the carrier away"):
        board.load(steady)
    assert board.status().tracking
    board.stop()
    board.load(steady)


def test_a_stop_ends_on_time_with_narrow_limits_loaded():
    with serving() as server, Board(server.url) as board:
        narrow = write_parameters(paper_with(limits_volts=[0.0, 0.05], ramp_ms=100.0), "p.json")
        loaded = workflows.load(narrow, port=board)
        assert loaded.parameters_id == board.status().parameters_id
        assert loaded.warnings == []
        board.set_reference(50)
        board.start()
        pass_time(server, 0.15)
        server.board.conditions.button = 1
        pass_time(server, 0.012)
        peaks = [peak_drive(server, 0.001) for _ in range(120)]
    assert np.count_nonzero(peaks) == pytest.approx(100, abs=8)
    assert peaks[48] == pytest.approx(0.025, abs=0.003)


@pytest.mark.parametrize("by", ["command", "pin"])
def test_a_resume_after_the_gain_has_changed_has_no_kick(by):
    with serving(ideal=True) as server, Board(server.url) as board:
        board.load(example_parameters("robust"))
        holding(board, 40)
        board.hold() if by == "command" else setattr(server.board.conditions, "hold", 1)
        pass_time(server, 0.002)
        server.board.conditions.flow_gain = 0.6
        pass_time(server, 0.03)
        stream = board.stream()
        pieces = [next(stream)]
        board.start() if by == "command" else setattr(server.board.conditions, "hold", 0)
        while abs(pieces[-1].measured[-1] - 40) > 0.5:
            pieces.append(next(stream))
        stream.close()
    assert np.abs(np.diff(joined(pieces).control_v)).max() < 0.005  # the error of 16 Pa would kick it by 0.13


def test_a_record_keeps_its_unit_through_a_load(board):
    holding(board, 50)
    in_mbar = replace(example_parameters(), unit="mbar", units_per_volt=5.0)
    board.record("c.csv", 0.5, progress=lambda *_: board.unit == "mbar" or board.load(in_mbar))
    assert (read_capture("c.csv")["measured"][-5000:].mean(), board.unit) == (pytest.approx(50, abs=2), "mbar")


def test_resting_on_a_limit_at_reference_0_raises_no_flag_but_touching_it_later_does(server, board):
    board.start()
    pass_time(server, 0.1)
    board.set_reference(50)
    assert board.wait_until_tracking()
    assert board.status().saturations == []
    pass_time(server, 0.05)
    board.set_reference(-20)
    pass_time(server, 0.03)
    assert board.status().saturations == ["control_low"]


def test_experiments_keep_the_flags_and_are_not_ended_by_old_ones():
    with serving() as server, Board(server.url) as board:
        holding(board, 50)
        server.board.conditions.sensor = Sensor.AT_LOW_RAIL
        pass_time(server, 0.08)
        server.board.conditions.sensor = Sensor.WORKING
        pass_time(server, 0.002)
        before = board.status()
        assert ("sensor_railed" in before.faults, "control_high" in before.saturations) == (True, True)
        run_json("measure", "noise", Path("n.csv"), "--seconds", 0.05, "--port", server.url)
        with Experiments(board) as experiments:
            assert experiments.step(0.1, 0.4, 0.02).measured[-500:].mean() > 20
        assert (board.status().faults, board.status().saturations) == (before.faults, before.saturations)
