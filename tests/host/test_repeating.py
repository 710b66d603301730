"""A repeating demand on a virtual board."""

import re
from pathlib import Path

import numpy as np
import pytest

from coanda.design.rig.reader import rig_from
from coanda.host import Board, CheckError, InputError, UnavailableError
from coanda.signals.tones import fit_sine
from coanda.sim.twin import twin_model
from coanda.sim.virtual.board import Schedule, SquareWave, VirtualBoard
from coanda.sim.virtual.server import Bridge
from lockstep import Lockstep
from support import (
    example_design,
    example_parameters,
    parameters_of,
    read_capture,
    robust,
    run,
    run_json,
    soak,
    tables_for,
    write,
)
from virtual import compiled_quick, holding, pass_time, serving, stays_silent

pytestmark = pytest.mark.slow

SINE = {"sine": 100, "amplitude": 10, "offset": 40}
FLAGS = ("--sine", 100, "--amplitude", 10, "--offset", 40)


@pytest.fixture
def server():
    with serving(ideal=True) as running:
        yield running


@pytest.fixture
def running(board):
    holding(board, 40)
    return board


def swing(board, seconds=0.03):
    return np.ptp(board.capture(seconds).measured)


def test_a_sine_of_no_whole_number_of_samples_is_played_judged_and_recorded(server, running):
    flags = ("--sine", 77.7, "--amplitude", 10, "--seconds", 0.3, "--capture", "c.npz", "--port", server.url)
    found, capture = run_json("play", *flags), read_capture("c.npz")
    assert capture["time_s"] == pytest.approx(np.arange(15_000) / 50e3)
    assert capture["reference"] == pytest.approx(40 + 10 * np.sin(2 * np.pi * 77.7 * capture["time_s"]), abs=0.02)
    demand, output = (fit_sine(capture[name][5000:], 77.7 / 50e3)[1] for name in ("reference", "measured"))
    assert found["gain"] * np.exp(1j * np.radians(found["phase_deg"])) == pytest.approx(output / demand, abs=0.003)
    assert found["error_rms"] == pytest.approx(abs(output - demand) / 2**0.5, rel=0.01)
    assert (found["reference"], found["lost"], found["warnings"]) == (pytest.approx(40, abs=0.05), 0, [])
    assert Path(found["report"]).read_text().count("<svg") == 3
    assert (running.status().playing, running.status().faults) == (False, [])


def test_it_plays_on_with_no_host_until_it_is_ended(server):
    with Board(server.url) as board:
        holding(board, 40)
    assert run_json("play", *FLAGS, "--forever", "--port", server.url)["error_rms"] is None
    pass_time(server, 0.6)
    with Board(server.url) as board:
        assert (swing(board) > 10, board.status().repeating, board.status().faults) == (True, True, [])
        for refused, words in (
            (("play", "--sine", 9, "--amplitude", 900, "--offset", 40), "fits is 539 Pa"),
            (("measure", "loop", "m.csv"), "A waveform is repeating"),
        ):
            assert words in run(*refused, "--port", server.url).stderr
            assert board.status().repeating
        for end, level in (
            (lambda: board.set_reference(30, ramp_s=0.01), 30),
            (lambda: (board.hold(), board.start()), 40),
            (lambda: (board.stop(), stays_silent(server, 0.01), board.start()), 40),
            (lambda: board.set_reference(45), 45),
        ):
            end()
            assert board.wait_until_tracking()
            assert (swing(board) < 1, board.status().reference) == (True, pytest.approx(level, abs=0.05))
            assert not board.status().playing
            board.play(**SINE, forever=True)
        assert board.play(triangle=50, amplitude=5, seconds=0.05).reference == pytest.approx(40, abs=0.05)


@pytest.mark.parametrize(("ending", "words"), [("stop", "stopped"), ("hold", "by a hold"), ("cut", "lost")])
def test_a_waveform_of_a_set_length_ends_with_its_job(server, running, ending, words):
    def end(stage, done):
        if stage == "Playing" and done:
            getattr(server if ending == "cut" else running, ending)()

    with pytest.raises((CheckError, UnavailableError), match=words):
        running.play(**SINE, seconds=9, capture="c.csv", progress=end)
    assert len(read_capture("c.csv")) == 1000
    pass_time(server, 0.55 * (ending == "cut"))
    with Board(server.url) as board:
        assert (board.status().playing, board.status().reference) == (False, pytest.approx(40, abs=0.05))


@pytest.mark.parametrize(
    ("flow", "ideal", "share"), [(50, True, 0.02), soak(30, True, 0.02), soak(30, False, 0.05), soak(50, False, 0.05)]
)
def test_the_robust_example_learns_a_sine_and_plays_it_again(flow, ideal, share):
    with serving(ideal=ideal, flow_lpm=flow, rig=example_design("robust").rig) as server, Board(server.url) as board:
        board.load(example_parameters("robust"))
        board.start()
        length = ("--seconds", 0.2 if ideal else 10, "--port", server.url)
        found = run_json("play", *FLAGS, "--learn", 10, "--save", "learnt.mat", *length)
        assert (found["error_rms"] < share * 10, found["learning_rms"][0] > 6, found["learning_s"] < 15) == (True,) * 3
        assert (board.status().saturations, Path(found["report"]).read_text().count("<svg")) == ([], 4)
        assert run_json("play", "learnt.mat", *length)["error_rms"] < share * 10


@pytest.mark.soak
@pytest.mark.parametrize("rate_hz", [50e3, 200e3])  # at which the link loses most of the samples
def test_a_piezo_stage_learns_a_triangle(rate_hz):
    plant = {"continuous": {"numerator": [2.025e7], "denominator": [1, 48.63, 1.042e7]}, "delay_samples": 1}
    rig = rig_from(tables_for(plant, rate_hz, **robust(1.6, 10)))
    with serving(parameters=parameters_of(rig), rig=rig, clock_hz=25e6) as server, Board(server.url) as board:
        board.start()
        found = board.play(triangle=20, amplitude=1, learn=10)
    assert found.error_rms < found.learning_rms[0] / 20
    # Whether the gaps fall on the same part of every period is chance.
    is_partial = bool(found.traces.mean.played.mean() < 0.98)
    assert [each.split(",")[0] for each in found.warnings] == ["The link lost samples"] * is_partial
    assert rate_hz == 200e3 or not is_partial


def test_figures_that_miss_part_of_the_period_say_so():
    with serving(Bridge("ft231x", stall_ms=200), ideal=True) as server, Board(server.url) as board:
        board.start()
        found = board.play(sine=1, amplitude=10, offset=40, seconds=2)
    (warning,) = found.warnings
    assert re.fullmatch(r"The link lost samples, so the figures are of (79|8[01]) % of the period\.", warning)
    assert found.gain is None


def test_periods_start_at_the_edges_after_the_delay_and_rest_when_they_stop(server, running):
    server.board.trigger = SquareWave(61.3)
    list(server.board.trigger(server.seconds))
    found = running.play(**SINE, trigger="falling", delay=0.002, seconds=0.2, capture="c.csv")
    capture = read_capture("c.csv")
    since = capture["time_s"] % (1 / 61.3)
    assert capture["reference"] == pytest.approx(40 + 10 * np.sin(2 * np.pi * np.minimum(100 * since, 1)), abs=0.13)
    assert (found.trigger_flags, found.phase_deg < -30) == ([], True)

    running.play(**SINE, trigger="falling", delay=0.002, forever=True)
    server.board.run(0.1)
    late = (np.array([time_s for time_s, level in server.board.sync_changes if level]) - 0.5 / 61.3) % (1 / 61.3)
    assert (len(late), late.min() > 0.002, late.max() < 0.002 + 21e-6) == (6, True, True)
    assert running.status().trigger == "following"
    server.board.trigger = None
    pass_time(server, 0.06)
    assert (running.status().trigger, swing(running) < 1) == ("waiting", True)
    assert "No edge has come" in run("status", "--port", server.url).stdout


@pytest.mark.parametrize(("times", "flag"), [([0, 0.003], "fast"), ([0, 0.0001, 0.0002, 0.0052], "bounce")])
def test_a_bad_trigger_is_reported_and_causes_no_jump(server, running, times, flag):
    interval = 0.0075 if flag == "fast" else 0.01
    changes = [(time_s, 1 - number % 2) for number, time_s in enumerate(times)]
    server.board.trigger = Schedule(
        (server.seconds + number * interval + time_s, level) for number in range(200) for time_s, level in changes
    )
    found = running.play(**SINE, trigger="rising", seconds=0.1, capture="c.csv")
    assert (found.trigger_flags, running.status().trigger_flags) == ([flag], [flag])
    assert (flag in found.warnings[0], "75 % of the period" in found.warnings[-1]) == (True, flag == "fast")
    assert np.abs(np.diff(read_capture("c.csv")["reference"])).max() < 0.16


@pytest.mark.parametrize(("edges", "flags"), [(100, []), (14, ["waiting"])])
def test_edges_that_stop_are_reported_and_slow_ones_are_not(server, running, edges, flags):
    server.board.trigger = Schedule((server.seconds + 0.025 * half, 1 - half % 2) for half in range(2 * edges))
    assert running.play(**SINE, trigger="rising", seconds=0.49).trigger_flags == flags


@pytest.mark.soak
def test_a_trigger_that_never_comes_is_reported(running):
    with pytest.raises(CheckError, match="No rising edge came on the trigger pin in 2 s"):
        running.play(**SINE, trigger="rising")
    assert not running.status().repeating


def test_it_learns_under_a_trigger_that_leaves_a_rest(server, running):
    server.board.trigger = SquareWave(83.1)
    found = running.play(**SINE, trigger="rising", delay=0.001, learn=2, seconds=0.1)
    assert (found.frequency_hz, found.error_rms < 0.2) == (pytest.approx(83.1, rel=1e-3), True)


@pytest.mark.parametrize("frequency_hz", [1000, soak(97.3)])
def test_a_board_keeps_in_step_with_a_leader_whose_clock_differs(frequency_hz):
    parameters, twin = example_parameters(), twin_model(example_design().rig, None, True)
    library = compiled_quick(parameters, 12e6, True)
    leader, led = (VirtualBoard(parameters, twin, hz, ideal=True, library=library) for hz in (12e6, 12e6 * 1.0001))
    for each, options in ((led, {"trigger": "rising"}), (leader, {})):
        with Lockstep(each) as server, Board(server.url) as board:
            board.start()
            board.play(sine=frequency_hz, amplitude=2, offset=40, forever=True, **options)
    led.trigger, ahead, starts = Schedule(), led.probes.seconds - leader.probes.seconds, ([], [])
    while len(starts[1]) < 1000:
        leader.run(0.05)
        led.trigger.extend((time_s + ahead, level) for time_s, level in leader.sync_changes)
        led.run(leader.probes.seconds + ahead - led.probes.seconds)
        for times, each, shift in zip(starts, (leader, led), (0, ahead), strict=True):
            times.extend(time_s - shift for time_s, level in each.sync_changes if level)
    lags = (np.array(starts[1][:1000]) - starts[0][:1000]) * 50e3
    assert 0 < lags.min() < 0.1 < 0.9 < lags.max() < 1.05  # the clocks have slipped by whole samples


def test_a_file_can_be_a_period(server, running):
    file = write(Path("w.csv"), "time_s,reference\n2,40\n2.004,50\n2.0123,40\n")
    found = run_json("play", file, "--seconds", 0.1, "--capture", "c.csv", "--port", server.url)
    capture = read_capture("c.csv")
    expected = np.interp(capture["time_s"] % 0.0123, [0, 0.004, 0.0123], [40, 50, 40])
    assert (capture["reference"], found["frequency_hz"]) == (
        pytest.approx(expected, abs=0.01),
        pytest.approx(1 / 0.0123),
    )
    for flags, words in ((("--learn", 1, "--save", file), "would replace"), (("--offset", 3), "its own values")):
        refused = run("play", file, *flags, "--port", server.url)
        assert (refused.exit_code, words in refused.stderr) == (2, True)


def test_a_demand_out_of_reach_leaves_the_loop_as_it_was(running):
    with pytest.raises(InputError, match=r"largest amplitude that fits is (29\.\d|30) Pa"):
        running.play(sine=20, amplitude=45, offset=60)
    now = running.status()
    assert (now.running, now.reference, now.saturations) == (True, pytest.approx(40, abs=0.05), [])


def test_a_loop_that_is_stopped_or_on_hold_is_left_so(board):
    for change, words in ((board.stop, "stopped"), (lambda: (board.start(), board.hold()), "on hold")):
        change()
        with pytest.raises(InputError, match=words):
            board.play(**SINE)
