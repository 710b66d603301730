"""The waveform, the hold and the slow log."""

from pathlib import Path

import numpy as np
import pytest

from coanda.contract.registers import SEGMENTS
from coanda.design.recordings.labels import same_unit, trailing_unit
from coanda.host import Board, Capture, CheckError, InputError, UnavailableError
from coanda.signals.capture import block_means
from coanda.signals.waveform import Waveform
from coanda.sim.virtual.board import Sensor
from support import read_capture, run, run_json, write
from virtual import pass_time, serving, stays_silent

pytestmark = pytest.mark.slow

TRIANGLE = "time_s,reference\n0,40\n0.1,60\n0.2,40\n"


@pytest.fixture
def server():
    with serving(ideal=True) as running:
        yield running


@pytest.fixture
def running(board):
    board.start()
    board.set_reference(40)
    assert board.wait_until_tracking()
    return board


@pytest.mark.parametrize("seed", range(12))
def test_the_segments_stay_within_an_lsb_of_the_lines_and_end_exactly(seed):
    random = np.random.default_rng(seed)
    places = np.append(0, np.cumsum(10 ** random.uniform(-1, 1 + seed % 4, 30)))
    codes, repeat = random.uniform(-1, 1, 31) * random.choice([10, 30_000]), 1 + seed % 3
    waveform = Waveform(places, codes, repeat)
    words = np.array(list(waveform.segments()))
    assert np.abs(words).max() < 2**31
    played = waveform.first_code + np.append(0, np.repeat(words >> 8, (words & 255) + 1)).cumsum() / 128
    assert len(played) == waveform.samples + 1 == np.ceil(repeat * places[-1]) + 1
    assert played[:-1] == pytest.approx(np.interp(np.arange(waveform.samples) % places[-1], places, codes), abs=1.3)
    assert played[-1] == round(codes[-1])


def test_a_smooth_waveform_with_a_point_for_each_sample_needs_few_segments():
    places = np.arange(50_000.0)
    assert len(list(Waveform(places, 400 * np.sin(places / 800), 1).segments())) < 1000


def test_a_triangle_is_followed_and_recorded_from_its_start(server, running):
    found = run_json("play", write(Path("w.csv"), TRIANGLE), "--repeat", 2, "--capture", "c.csv", "--port", server.url)
    capture = read_capture("c.csv")
    assert capture["time_s"] == pytest.approx(np.arange(20_001) / 50e3)
    assert capture["measured"] == pytest.approx(np.interp(capture["time_s"] % 0.2, [0, 0.1, 0.2], [40, 60, 40]), abs=1)
    assert (found["seconds"], found["reference"], found["lost"]) == (0.4, pytest.approx(40, abs=0.02), 0)
    pass_time(server, 0.55)
    assert (running.status().playing, running.status().faults) == (False, [])


def test_a_step_in_a_waveform_reaches_the_control_at_its_very_sample(running):
    running.capture(0.05)
    running.play([5, 5.01, 5.01002, 5.02], [40, 40, 60, 60], capture="c.npz")
    assert np.diff(read_capture("c.npz")["control_v"]).argmax() + 1 == 501


def zigzag(points, apart_s):
    return np.arange(points) * apart_s, 40.0 + np.arange(points) % 2 + np.linspace(0, 10, points)


def test_a_waveform_longer_than_the_boards_memory_is_streamed(running):
    time_s, reference = zigzag(SEGMENTS + 1500, 3e-4)
    played = running.play(time_s, reference, capture="c.npz")
    capture = read_capture("c.npz")
    assert (played.seconds, played.reference) == pytest.approx((time_s[-1], reference[-1]), abs=0.02)
    assert capture["measured"] == pytest.approx(40.5 + 10 * capture["time_s"] / time_s[-1], abs=0.8)


def test_an_underrun_is_reported_and_the_reference_stays(server, running):
    with pytest.raises(CheckError, match=r"underrun after 0.16384 s of 0.4 s"):
        running.play(*zigzag(10_001, 4e-5), progress=lambda *_: pass_time(server, 0.2))
    assert (running.status().reference, running.status().running) == (pytest.approx(44.096, abs=0.05), True)


def test_a_lost_host_leaves_the_reference_where_it_is(server, running):
    server.after(0.05, server.cut)
    with pytest.raises(UnavailableError, match="lost"):
        running.play([0, 15], [20, 80])
    pass_time(server, 0.6)
    with Board(server.url) as board:
        first = board.status()
        pass_time(server, 0.1)
        assert first.reference == board.status().reference == pytest.approx(22, abs=0.3)  # the watchdog's 0.5 s
    assert (first.running, first.playing, first.faults) == (True, False, ["host_lost"])


@pytest.mark.parametrize(("ending", "words"), [("stop", "stopped"), ("set", "new reference")])
def test_a_stop_or_a_new_reference_ends_a_waveform(running, ending, words):
    with pytest.raises(CheckError, match=words):
        running.play(
            [0, 9], [40, 60], progress=lambda *_: running.stop() if ending == "stop" else running.set_reference(33)
        )
    assert (running.status().playing, running.status().reference < 50) == (False, True)


def test_a_ramp_to_a_new_reference(server, running):
    stream = running.stream()
    pieces = [next(stream)]
    assert run_json("set", 60, "--ramp", 0.2, "--port", server.url)["reference"] == pytest.approx(60, abs=0.02)
    while pieces[-1].measured[-1] < 59.9:
        pieces.append(next(stream))
    stream.close()
    measured = np.concatenate([piece.measured for piece in pieces])
    assert ((measured > 45) & (measured < 55)).sum() == pytest.approx(5000, rel=0.02)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("time_s,reference\n0,40\n0.1,5000\n", (), "out of range"),
        ("time_s,reference\n0,40\n0.2,50\n0.1,60\n", (), "point 3 is at 0.1 s"),
        ("time_s,reference\n0,40\n0.1,50\n0.1,60\n", (), "times must rise"),
        ("time_s,reference\n0,40\n0.1,\n0.2,60\n", (), "Point 2 lacks"),
        ("time_s,reference (kPa)\n0,40\n0.1,50\n", (), "unit is Pa"),
        ("time_s,reference_nm\n0,40\n0.1,50\n", (), "in nm, and the board's unit is Pa"),
        ("time_s,other,reference_MPa\n0,1,40\n0.1,1,50\n", (), "in MPa, and the board's unit is Pa"),
        ("time_s,reference_nm\ns,-\n0,40\n0.1,50\n", (), "in nm"),
        ("time_s,demand in psi\n0,40\n0.1,50\n", (), "in psi"),
        ("time_s,a,b\n0,40,1\n0.1,50,1\n", (), "named reference"),
        (TRIANGLE, ("--repeat", 0), "--repeat"),
        (TRIANGLE, ("--capture", "w.csv"), "would replace"),
        (TRIANGLE, (), "The loop is stopped"),
    ],
)
def test_bad_input_is_refused_before_anything_moves(server, board, text, options, words):
    result = run("play", write(Path("w.csv"), text), *options, "--port", server.url)
    assert (result.exit_code, words in result.stderr) == (2, True), result.stderr
    assert (board.status().reference, server.board.probes.peak_drive) == (0, 0)


@pytest.mark.parametrize(
    ("column", "unit", "same"),
    [
        ("reference_um", "µm", True),
        ("ref_microns", "μm", True),
        ("ref (Micrometres)", "µm", True),
        ("ref_percent", "%", True),
        ("ref_degC", "°C", True),
        ("ref_l/min", "lpm", True),
        ("ref_nm", "µm", False),
        ("ref-nm", "µm", False),
        ("ref/nm", "µm", False),
        ("ref.nanometers", "µm", False),
        ("ref_mm/s", "m/s", False),
        ("ref_mPa", "MPa", False),
    ],
)
def test_a_columns_unit_is_told_from_its_name(column, unit, same):
    assert (named := trailing_unit(column))
    assert same_unit(named, unit) == same
    assert trailing_unit("my_reference") == trailing_unit("reference_2") == trailing_unit("reference_new") == ""


def test_a_waveform_as_a_spreadsheet_saves_it(server, running):
    file = write(Path("w.csv"), "\ufeffTime (ms);Reference (Pa)\r\n0;40,0\r\n20;45,5\r\n")
    found = run_json("play", file, "--port", server.url)
    assert (found["seconds"], found["reference"]) == pytest.approx((0.02, 45.5), abs=0.015)


def controls_while(board, action, pieces=5):
    stream = board.stream()
    seen = [next(stream)]
    action()
    board.capture(0.001)
    seen += [next(stream) for _ in range(pieces)]
    stream.close()
    return np.concatenate([piece.control_v for piece in seen])


@pytest.mark.parametrize("by", ["command", "pin"])
def test_a_hold_freezes_the_control_with_the_carrier_on_and_resumes_without_a_bump(server, running, by):
    def pin(level):
        server.board.conditions.hold = level
        pass_time(server, 0.002)

    run_json("hold", "--port", server.url) if by == "command" else pin(1)
    held = controls_while(running, lambda: running.set_reference(70))
    assert (np.ptp(held), running.status().holding) == (0, True)
    assert running.status().output == pytest.approx(40, abs=1)  # so the carrier still drives the rig
    resumed = controls_while(running, running.start if by == "command" else lambda: pin(0))
    assert np.abs(np.diff(resumed)).max() < 0.005  # a step of the reference would give 0.13
    assert running.wait_until_tracking()
    assert (running.status().holding, running.status().output) == (False, pytest.approx(70, abs=1))


def test_blanking_by_the_pin_keeps_the_sensor_from_the_controller(server, running):
    def blank():
        for _ in range(5):
            for pin, sensor, seconds in ((1, "WORKING", 1e-3), (1, "AT_LOW_RAIL", 1e-3), (0, "WORKING", 3e-3)):
                server.board.conditions.hold, server.board.conditions.sensor = pin, Sensor[sensor]
                pass_time(server, seconds)

    running.capture(0.05)
    assert np.std(controls_while(running, blank)) < 1e-4


@pytest.mark.parametrize("winner", ["stop", "fault"])
def test_a_stop_and_the_sensors_faults_win_over_a_hold(server, running, winner):
    running.hold()
    server.board.conditions.hold = 1
    running.stop() if winner == "stop" else setattr(server.board.conditions, "sensor", Sensor.AT_HIGH_RAIL)
    pass_time(server, 0.045)  # a fault takes a whole status block
    assert stays_silent(server)
    assert (running.status().running, running.status().holding) == (False, False)
    with pytest.raises(InputError, match="The loop is stopped"):
        running.hold()


def test_a_slow_log_has_a_row_for_each_block(server, running):
    assert run_json("capture", "log.csv", "--seconds", 0.5, "--rate", 100, "--port", server.url)["samples"] == 50
    log = read_capture("log.csv")
    assert (log["time_s"], log["measured"][5:]) == (
        pytest.approx(np.arange(50) / 100),
        pytest.approx([40] * 45, abs=0.1),
    )
    for rate in (0, 60e3, 0.1):
        assert run("capture", "log.csv", "--seconds", 0.5, "--rate", rate, "--port", server.url).exit_code == 2


@pytest.mark.parametrize(("block", "piece"), [(10, 7), (10, 50), (2.5, 3), (300, 7)])
def test_means_over_blocks_whatever_the_pieces(block, piece):
    values = np.random.default_rng(0).normal(size=600)
    values[[0, 1] if block < 100 else slice(40)] = np.nan
    pieces = [Capture(part, part, 2 * part) for part in np.split(values, range(piece, 600, piece))]
    rows = list(block_means(pieces, 1000, 1000 / block))
    expected = np.repeat(values, 2).reshape(-1, int(2 * block)).mean(axis=1)
    assert np.concatenate([row.measured for row in rows]) == pytest.approx(expected, nan_ok=True)
    assert np.concatenate([row.control_v for row in rows]) == pytest.approx(2 * expected, nan_ok=True)
    assert np.concatenate([row.time_s for row in rows]) == pytest.approx(np.arange(600 / block) * block / 1000)
