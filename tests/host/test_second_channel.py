"""Boards with a meter, and boards that lack one."""

import json
from pathlib import Path

import numpy as np
import pytest

from coanda import workflows
from coanda.contract import UnavailableError
from coanda.design import read_rig
from coanda.design.rig.reader import changed, example_text
from coanda.host import Board
from coanda.sim.surroundings import Surroundings
from coanda.sim.twin import Twin, twin_model
from coanda.sim.virtual.board import Sensor, twin_numbers
from coanda.workflows.identification.campaign import Campaign
from support import example_design, example_parameters, parameters_of, read_capture, run, soak, write
from virtual import holding, make_board, pass_time, serving

pytestmark = pytest.mark.slow


def with_a_meter(flow_lpm=None, quiet=False, **surroundings):
    twin = twin_model(example_design("scheduled").rig, flow_lpm, quiet, surroundings=Surroundings(**surroundings))
    return serving(parameters=example_parameters("scheduled"), twin=twin)


def metered_paper():
    return changed(example_design().rig, flow={"meter": {"lpm_per_volt": 20.0}})


@pytest.mark.parametrize(("highest_lpm", "over_s"), [(32.5, 0.6), soak(50, 2.0)])  # both at 25 lpm a second
def test_a_sweep_holds_the_reference_and_a_capture_shows_the_flow(highest_lpm, over_s):
    with with_a_meter(flows_lpm=(25, highest_lpm, 25), over_s=over_s) as server, Board(server.url) as board:
        holding(board)
        began_s = server.board.probes.seconds
        assert board.record("log.npz", over_s - 0.1 - began_s).lost == 0
        status = board.status()
    capture = read_capture("log.npz")
    means = capture["measured"][: len(capture["measured"]) // 5000 * 5000].reshape(-1, 5000).mean(axis=1)
    assert means == pytest.approx(50, abs=0.6)
    flows = np.interp(began_s + capture["time_s"] - 0.01, [0, over_s / 2, over_s], [25, highest_lpm, 25])
    assert capture["second_channel"] == pytest.approx(flows, abs=0.7)
    assert (status.schedule, status.second_channel_unit, status.faults, status.tracking) == (
        "following",
        "lpm",
        [],
        True,
    )
    assert status.second_channel == pytest.approx(27.5, abs=1)


@pytest.mark.parametrize(
    ("failure", "flag"),
    [(Sensor.AT_LOW_RAIL, "second_low"), (Sensor.AT_HIGH_RAIL, "second_high"), (Sensor.UNPLUGGED, "second_unplugged")],
)
def test_a_meter_is_lost_and_found_without_a_bump(failure, flag):
    with with_a_meter(50, quiet=True) as server, Board(server.url) as board:
        holding(board)
        pass_time(server, 0.3)
        for condition, schedule in ((failure, "fallback"), (Sensor.WORKING, "following")):
            pieces = board.stream(0.1)
            before = next(pieces)
            server.board.conditions.second = condition
            (after,) = pieces
            assert np.ptp([before.measured, after.measured]) < 0.5  # one step of the ADC,
            assert np.abs(np.diff(after.control_v)).max() < 0.005  # and what that does to the control
            status = board.status()
            assert (status.schedule, status.faults, status.tracking) == (schedule, [flag, "meter_lost"], True)
        assert "The meter read outside" in run("status", "--port", server.url).stdout
        board.clear_flags()
        assert board.status().faults == []


def test_banks_with_and_without_a_gain_table_take_over_from_each_other():
    with with_a_meter(30) as server, Board(server.url) as board:
        holding(board)
        for parameters, schedule, unit, second in (
            (example_parameters(), None, "V", 1.5),
            (parameters_of(metered_paper()), None, "lpm", 30),
            (example_parameters("scheduled"), "following", "lpm", 30),
        ):
            loaded = board.load(parameters)
            with Board(server.url) as newcomer:
                status = newcomer.status()
            assert (status.parameters_id, status.schedule, status.second_channel_unit) == (loaded, schedule, unit)
            means = board.capture(0.1, rate_hz=10)
            assert (*means.measured, *means.second_channel) == pytest.approx((50, second), rel=0.02)
            assert board.status().faults == []
        board.play(sine=50, amplitude=5, seconds=0.05, capture="period.csv")
        assert read_capture("period.csv")["second_channel"] == pytest.approx(30, abs=0.6)


def test_a_board_without_the_channel_refuses_a_schedule_by_name_and_runs_on():
    with serving() as server, Board(server.url) as board:
        holding(board)
        before = board.status()
        with pytest.raises(UnavailableError, match="lacks the feature `schedule`"):
            board.load(example_parameters("scheduled"))
        pass_time(server, 0.01)
        now = board.status()
        assert (now.running, now.parameters_id, now.second_channel, now.schedule) == (
            True,
            before.parameters_id,
            None,
            None,
        )
        board.stop()
        with pytest.warns(UserWarning) as caught:
            board.load(parameters_of(metered_paper()))
        assert "lacks the feature `second_channel`" in " ".join(str(each.message) for each in caught)


@pytest.mark.soak
def test_block_means_carry_the_channel_too():
    rig = changed(metered_paper(), sample_rate_hz=125_000, twin={"meter_error": 0.04})
    with serving(parameters=parameters_of(rig), rig=rig) as server, Board(server.url) as board:
        means = board.capture(0.2, rate_hz=100)
    assert (means.lost, means.second_channel) == (0, pytest.approx(np.full(20, 41.6), abs=0.02))


def test_the_compiled_twin_drifts_as_the_python_one_does():
    model = twin_model(example_design("scheduled").rig, ideal=True, surroundings=Surroundings((25, 50, 30), 0.02))
    drives, found, twin = 0.5 * np.sin(2 * np.pi * 0.055 * np.arange(1500)), np.zeros(1500), Twin(model)
    library = make_board(quick=True)._library  # noqa: SLF001
    library.twin_response(twin_numbers(model, 0).ctypes, drives.ctypes, 1500, 1, found.ctypes)
    assert found == pytest.approx([twin.advance([drive]) or twin.sensor_volts for drive in drives], abs=1e-9)


@pytest.mark.soak
def test_identify_makes_a_flow_table_from_the_meters_readings(fewer_tones):
    flows = [28, 45]
    text = example_text("paper")
    text = text[: text.index("[flow]")] + "[flow.meter]\nlpm_per_volt = 20.0\n" + text[text.index("[twin]") :]
    rig = write(Path("rig.toml"), text)
    for flow in flows:
        with with_a_meter(flow) as server:
            found = workflows.identify(rig, port=server.url)
        assert found.measurements.name == f"{flow}-lpm"
    new = read_rig(found.rig)
    assert (new.second_channel.unit, new.flow.lpm, new.meters_the_flow) == ("lpm", flows, True)


def test_identify_files_a_run_under_the_meters_reading_and_resumes_it(monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Campaign, "run", interrupt)
    rig = write(Path("rig.toml"), example_text("scheduled"))
    for flow in (28, 28.2):
        with with_a_meter(flow) as server, pytest.raises(KeyboardInterrupt):
            workflows.identify(rig, port=server.url)
    assert [path.name for path in Path("build/measurements").glob("*-lpm")] == ["28-lpm"]


def test_a_bitstreams_label_names_the_features_that_its_board_shows(instant_tools):
    built = workflows.build(write(Path("rig.toml"), example_text("scheduled")))
    label = json.loads(Path(f"{built.bitstream}.json").read_text())
    with with_a_meter() as server, Board(server.url) as board:
        assert board.status().features == label["features"]
    assert label["features"][-2:] == ["second_channel", "schedule"]


def test_identify_does_not_guess_a_flow_that_the_meter_has_lost():
    rig = write(Path("rig.toml"), example_text("scheduled"))
    with with_a_meter(meter_pulled_s=0.0) as server:
        result = run("identify", rig, "--port", server.url)
    assert (result.exit_code, "give --flow" in result.stderr) == (1, True)


@pytest.mark.soak
def test_measure_loop_judges_the_loop_that_the_meter_picks():
    rig = write(Path("rig.toml"), example_text("scheduled"))
    with with_a_meter(48) as server, Board(server.url) as board:
        holding(board, 30)
        found = workflows.measure("loop", "loop.csv", rig=rig, port=board)
    assert (found.promise_holds, "reading of 48 lpm" in found.verdict) == (True, True)


def test_a_noisy_meter_at_the_end_of_its_range_does_not_flip_between_the_controllers():
    rig = changed(example_design("scheduled").rig, twin={"meter_noise_rms": 0.8})  # the table ends 2.7 of those away
    with (
        serving(parameters=example_parameters("scheduled"), twin=twin_model(rig, 54)) as server,
        Board(server.url) as board,
    ):
        holding(board, 30)
        assert board.capture(0.3).second_channel.max() > 56.2
        assert (board.status().schedule, board.status().faults) == ("following", [])
