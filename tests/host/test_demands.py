"""A demand stays what was asked: a correction keeps to its loop, and the reference ends where it should."""

import shutil
import signal

import numpy as np
import pytest

from coanda import workflows
from coanda.host import Board, CheckError, InputError
from coanda.signals.tones import fit_sine
from coanda.sim.virtual.server import Bridge
from stage import SLOW, on_the_stage, stage, stage_file
from support import example_parameters, parameters_of, read_capture, run, tables_for, write_rig
from virtual import holding, pass_time

pytestmark = pytest.mark.slow
SINE = {"sine": 40, "amplitude": 2, "offset": 0}


def amplitude(board):
    return abs(fit_sine(board.capture(0.2).measured[400:], 40 / 8000)[1])


@pytest.fixture
def learnt():
    """A slow controller, which must be fed ten times the demand, and the file of that."""
    with on_the_stage(controller=SLOW) as (server, board):
        holding(board, 0)
        workflows.play(**SINE, learn=4, save="l.csv", seconds=0.1, port=board)
        yield server, board


def test_a_correction_is_never_fed_to_another_controller(learnt):
    server, board = learnt
    assert workflows.play("l.csv", forever=True, port=board).warnings == []
    assert workflows.load(stage_file(controller=SLOW), port=board).warnings == []
    assert amplitude(board) == pytest.approx(2, abs=0.1)
    server.board.probes.peak_drive = 0
    (warning,) = workflows.load(stage_file(), port=board).warnings
    assert ("plain demand" in warning, board.status().repeating) == (True, True)
    plain = amplitude(board)
    assert 1 < plain < 2

    columns = read_capture("l.csv")
    arrays = {name: columns[name] for name in ("time_s", "reference", "learnt_feed")}
    for play in (lambda: workflows.play("l.csv", forever=True, port=board), lambda: board.play(**arrays, forever=True)):
        assert "plain demand plays" in play().warnings[0]
        assert amplitude(board) == pytest.approx(plain, abs=0.02)
    board.load(parameters_of(stage(controller=SLOW)))
    assert (board.play(**arrays, forever=True).warnings, amplitude(board)) == ([], pytest.approx(2, abs=0.1))

    refusals = []

    def load_meanwhile(stage_name, _):
        if stage_name == "Playing" and not refusals:
            with pytest.raises(InputError) as refusal:
                board.load(parameters_of(stage()))
            refusals.append(refusal)

    workflows.play("l.csv", seconds=0.1, port=board, progress=load_meanwhile)
    assert "plays a learnt one" in str(refusals[0].value)


def test_nor_is_it_fed_for_another_demand_or_unit(learnt, paper_file):
    _, board = learnt
    shutil.copy("l.csv", "unlabelled.csv")
    assert workflows.play("unlabelled.csv", forever=True, port=board).warnings == []  # this computer learnt it
    rows = np.loadtxt("l.csv", delimiter=",", skiprows=1) * [1, 0.1, 1]
    np.savetxt("l.csv", rows, delimiter=",", header="time_s,reference,learnt_feed", comments="")
    assert "changed since it was saved" in workflows.play("l.csv", forever=True, port=board).warnings[0]
    assert amplitude(board) < 0.2
    assert "in µm, and the board's unit is Pa" in run("simulate", paper_file, "--play", "l.csv").stderr
    shutil.copy("l.csv", "unlabelled.csv")
    assert "no label to give its unit" in run("simulate", paper_file, "--play", "unlabelled.csv").stderr


def test_nor_at_another_reading_of_the_meter():
    from_the_example = workflows.init(example="scheduled").rig
    shared = {"play": True, "ideal": True, "seconds": 0.05}
    workflows.simulate(from_the_example, **shared, flow=19, sine=200, amplitude=3, offset=25, learn=2, save="l.csv")
    same, other = (workflows.simulate(from_the_example, **shared, flow=lpm, file="l.csv") for lpm in (19.3, 31.5))
    assert (same.warnings, same.gain) == ([], pytest.approx(1, abs=0.1))
    assert ("learnt at 19 lpm, and the meter reads 31.5" in other.warnings[0], other.gain < 1.1) == (True, True)


def test_a_slow_period_ends_at_its_rest_and_pulses_do_not_walk():
    with on_the_stage() as (_, board):
        holding(board, 0)
        assert board.play(sine=0.1, amplitude=20, offset=0, seconds=2.5).reference == pytest.approx(0, abs=0.01)
        board.set_reference(5)
        for options in ({"seconds": 0.2}, {"forever": True}, {"forever": True}, {"seconds": 0.2}):
            board.play(pulse=10, amplitude=3, **options)
        board.play(pulse=10, amplitude=3, seconds=0.2, capture="c.csv")
        assert board.status().reference == pytest.approx(5, abs=0.02)
    demand = read_capture("c.csv")["reference"]
    assert (demand.min(), demand.max()) == pytest.approx((2, 8), abs=0.02)


@pytest.mark.parametrize("ending", [KeyboardInterrupt, CheckError])
def test_a_check_that_is_cut_short_puts_the_reference_back(ending):
    with on_the_stage() as (server, board):
        holding(board, 3)
        server.after(0.2, board.stop) if ending is CheckError else server.repeat(0.2, interrupt)
        with pytest.raises(ending):
            board.play(sine=0.5, amplitude=9, offset=-20, seconds=1)
        assert board.status().reference == pytest.approx(3, abs=0.02)


def interrupt():
    signal.raise_signal(signal.SIGINT)


def test_the_check_of_reach_is_small_and_takes_seconds():
    with on_the_stage() as (server, board):
        holding(board, 0)
        began_s, server.board.probes.peak_drive = server.seconds, 0
        with pytest.raises(InputError, match=r"largest amplitude that fits is 29\.\d µm"):
            board.play(sine=0.02, amplitude=45, offset=0)
        assert (server.seconds - began_s < 6, server.board.probes.peak_drive < 0.25) == (True, True)
        assert board.status().reference == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(
    ("denominator", "rate_hz", "gains"), [([100.0, 1.0], 10.0, (3.0, 0.03)), ([0.5, 0.0], 1000.0, (20.0, 50.0))]
)
def test_a_rig_that_is_too_slow_to_check_plays_and_says_so(denominator, rate_hz, gains):
    plant = {"continuous": {"numerator": [1.0], "denominator": denominator}, "unstable": not denominator[-1]}
    rig = write_rig(tables_for(plant, rate_hz, method="pid", kp=gains[0], ki=gains[1]))
    found = workflows.simulate(rig, play=True, ideal=True, sine=rate_hz / 1e4, amplitude=0.5, offset=0, repeat=2)
    assert ("too slow to check" in found.warnings[0], found.gain) == (True, pytest.approx(1, abs=0.05))


def test_play_keeps_up_with_a_bridge_that_holds_each_reply_for_16_ms():
    with on_the_stage(bridge=Bridge()) as (server, board):
        holding(board, 0)
        began_s = server.seconds
        board.status()
        board.status()
        assert server.seconds - began_s > 0.016
        # A segment for every sample, and three times what the board holds.
        points = np.random.default_rng(0).uniform(-0.2, 0.2, 12_000)
        for capture in (None, "c.npz"):
            played = board.play(np.arange(len(points)) / 8000, points, capture=capture)
            assert (played.interrupted, played.reference) == (False, pytest.approx(points[-1], abs=0.003))
        began_s = server.seconds
        board.play(sine=40, amplitude=0, offset=0, forever=True)
        assert server.seconds - began_s < 0.8  # a frame at a time, its table alone would take 1.2 s


@pytest.mark.parametrize("given", ["load", "tare"])
def test_a_host_is_told_of_a_restart_before_anything_is_driven(server, given):
    port = "--port", server.url
    with Board(server.url) as board:
        board.load(example_parameters("robust")) if given == "load" else board.tare()
    server.board.reset()
    pass_time(server, 0.06)
    assert "built-in controller" in " ".join(run("status", *port).stdout.split())
    run("capture", "c.csv", "--seconds", 0.01, *port)  # which clears the board's own flag
    server.board.probes.peak_drive = 0
    told = run("start", *port)
    assert (told.exit_code, "has lost the " in told.stderr, server.board.probes.peak_drive) == (3, True, 0)
    assert run("start", *port).exit_code == 0
