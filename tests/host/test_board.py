from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from coanda.design.rig.reader import changed
from coanda.host import Board, InputError
from support import example_design, example_parameters, parameters_of
from virtual import holding, pass_time, recording, serving


def test_a_later_host_reads_the_units_from_the_board_and_changes_nothing(server):
    with Board(server.url) as first:
        loaded = first.load(replace(example_parameters(), unit="mbar", units_per_volt=5.0, name="Renamed"))
        holding(first, 0.5)
    with Board(server.url) as second:
        now = second.status()
    assert (now.parameters_id, now.name, now.unit, now.running, now.tracking) == (loaded, "Renamed", "mbar", True, True)
    assert (now.reference, now.output) == pytest.approx((0.5, 0.5), abs=0.03)


def test_status_is_honest_about_rails(board):
    assert not board.status().tracking
    holding(board)
    board.clear_flags()
    assert board.status().saturations == []
    board.set_reference(92)  # within the tolerance of the most that the rig can give
    assert not board.status().tracking
    board.set_reference(150)
    assert not board.wait_until_tracking(0.1)
    assert board.status().saturated == "high"
    board.set_reference(50)
    assert board.wait_until_tracking()
    now = board.status()
    assert (now.saturated, now.saturations, now.faults) == (None, ["control_high"], [])


@pytest.mark.slow
def test_a_controller_of_another_order_takes_over_without_a_bump():
    second_order = {"numerator": [0, 0.00227], "denominator": [1, -1.9, 0.91]}
    other = parameters_of(
        changed(example_design().rig, plant=second_order, controller={"feedforward": 1.0, "effort_weight": 3e6})
    )
    assert len(other.step) != len(example_parameters().step)
    with serving(ideal=True) as server, Board(server.url) as board:
        holding(board)
        ids = []
        with recording(server, board) as chunks:
            for parameters in (other, example_parameters()):
                pass_time(server, 0.02)
                ids.append(board.load(parameters))
                assert board.status().parameters_id == ids[-1]
            pass_time(server, 0.06)
    assert ids[0] != ids[1]
    assert np.abs(np.concatenate(chunks) - 50).max() < 0.01 * 50


def test_commands_work_during_a_capture_and_the_stop_is_gentle(board):
    holding(board, 30)
    chunks = []
    for number, chunk in enumerate(board.stream(0.4)):
        chunks.append(chunk)
        if number == 0:
            board.set_reference(60)
        if number == 3:
            board.stop()
    time, measured, control = (
        np.concatenate([getattr(c, name) for c in chunks]) for name in ("time_s", "measured", "control_v")
    )
    assert time == pytest.approx(np.arange(20_000) / 50e3)
    assert [np.mean(measured[start : start + 1500]) for start in (0, 8000, 18_500)] == pytest.approx([30, 60, 0], abs=2)
    assert control[-1] == 0
    assert np.diff(control[10_000:]).min() > -0.01


def test_tare_zeroes_an_offset_but_never_under_a_running_loop():
    with (
        serving(rig=changed(example_design().rig, sensor={"unforced_volts": 1.1})) as server,
        Board(server.url) as board,
    ):
        assert board.status().output == pytest.approx(50, abs=4)
        board.tare()
        assert board.capture(0.1).measured.mean() == pytest.approx(0, abs=1.5)
        board.start()
        with pytest.raises(InputError, match="left running"):
            board.tare()
        assert board.status().running


@pytest.mark.slow
def test_a_centred_baseband_drive_gives_negative_controls():
    design = example_design("baseband")
    with serving(parameters=example_parameters("baseband"), rig=design.rig) as server, Board(server.url) as board:
        holding(board, 10)
        capture = board.capture(0.05)
    assert capture.measured.mean() == pytest.approx(10, abs=0.1)
    assert capture.control_v.mean() == pytest.approx(10 / 40 / -0.9, rel=0.02)


def test_a_board_says_what_it_was_loaded_with(board):
    narrower = changed(example_design().rig, actuator={"limits_volts": [0.0, 0.6], "carrier_hz": 3000.0})
    board.load(parameters_of(narrower))
    now = board.status()
    assert board.limits_v == now.limits_v == pytest.approx((0, 0.6), abs=1e-4)
    assert board.tare_v == now.tare_v == pytest.approx(1.0, abs=1e-4)
    assert (board.carrier_hz, board.units_per_volt) == pytest.approx((3000, 500))
    low, high = board.reference_range
    assert (low, high) == pytest.approx((-500, 1150), abs=0.1)
    for reference in (low, high):
        board.set_reference(reference)
    with pytest.raises(InputError, match="out of range"):
        board.check_reference(high + 0.1)
    assert board.status().reference == high


def test_the_tracking_band_is_the_rig_files(board):
    def tracks_a_lasting_error(band):
        """With the integrator all but off, the feedforward leaves the output a fifth short of 10 Pa."""
        tuning = {"integral_weight": 1e-3, "effort_weight": 1e9, "feedforward": 0.8, "tracking_band": band}
        board.load(parameters_of(changed(example_design().rig, controller=tuning)))
        board.stop()
        board.set_reference(0)
        board.start()
        board.set_reference(10)
        tracking = board.wait_until_tracking(0.15)
        assert 1 < 10 - board.capture(0.1).measured.mean() < 3
        return tracking

    assert [tracks_a_lasting_error(band) for band in (0.2, 4.0)] == [False, True]
    assert example_parameters().settings.tolerance == 99  # without the key: 5 % of 50 Pa


@pytest.mark.parametrize("band", [0.001, 1e4])
def test_a_band_that_the_board_cannot_judge_is_refused(band):
    with pytest.raises(InputError, match=r"controller.tracking_band: .* from 0.0253 to 1.64e\+03 Pa"):
        changed(example_design().rig, controller={"tracking_band": band})


def test_a_mat_file_too_long_for_matlab_is_refused_at_the_start(board):
    with pytest.raises(InputError, match="at most 100,000,000 samples"):
        board.record("long.mat", 2001)
    assert list(Path().iterdir()) == []
