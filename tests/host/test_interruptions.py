"""However a capture ends, its samples are kept."""

import fcntl
import json
import os
import pty
import signal
import subprocess
import sys
import termios
import time
from itertools import product
from pathlib import Path
from subprocess import PIPE

import pytest

from coanda.host import InputError
from coanda.signals import capture_files
from support import COANDA, only, read_capture, run_json, spawn
from virtual import pass_time, wait_for

NAMES, SIGNALS = ["c.csv", "c.npz", "c.mat"], [signal.SIGINT, signal.SIGHUP, signal.SIGTERM]


def capturing(server, spool="c.partial.*"):
    """Returns once some samples are on disk, with a number that the capture is sure to have passed."""
    wait_for(lambda: any(path.stat().st_size > 1000 for path in Path().glob(spool)))
    pass_time(server, 0.11)
    return 7500


def assert_whole(name, least):
    saved = read_capture(name)
    assert len(saved["measured"]) == len(saved["control_v"]) == round(saved["time_s"][-1] * 50e3) + 1 >= least
    return len(saved["measured"])


@pytest.mark.parametrize(
    ("name", "number"), only([("c.csv", signal.SIGINT), ("c.npz", signal.SIGTERM)], list(product(NAMES, SIGNALS)))
)
def test_a_signal_sent_again_and_again_leaves_a_valid_file(live_server, name, number):
    with spawn("capture", name, "--seconds", 1e3, "--json", "--port", live_server.url, stderr=PIPE) as process:
        least = capturing(live_server)
        while process.poll() is None:
            process.send_signal(number)
            time.sleep(0.001)
        found, errors = json.loads(process.stdout.read()), process.stderr.read()
    assert (process.returncode, found["interrupted"], "Traceback" in errors) == (0, True, False)
    assert assert_whole(name, least) == found["samples"]
    assert sorted(path.name for path in Path().iterdir()) == [name, f"{name}.origin.json"]


def test_closing_the_terminal_leaves_a_valid_file(live_server):
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [COANDA, "capture", "c.npz", "--seconds", "1e4", "--port", live_server.url],
        **dict.fromkeys(("stdin", "stdout", "stderr"), theirs),
        start_new_session=True,
        preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
    ) as process:
        os.close(theirs)
        least = capturing(live_server)
        os.close(ours)
    assert process.returncode == 0
    assert_whole("c.npz", least)


def test_under_nohup_a_hang_up_changes_nothing(live_server):
    ignore = lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN)  # noqa: E731
    with spawn("capture", "c.npz", "--seconds", 0.5, "--port", live_server.url, preexec_fn=ignore) as process:
        capturing(live_server)
        process.send_signal(signal.SIGHUP)
    assert_whole("c.npz", 25_000)


def test_a_script_saves_its_recording_before_a_hang_up_ends_it(live_server):
    script = f"from coanda.host import Board; Board({live_server.url!r}).record('c.mat', 1e3)"
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        least = capturing(live_server)
        process.send_signal(signal.SIGHUP)
    assert process.returncode == -signal.SIGHUP
    assert_whole("c.mat", least)


def test_ctrl_c_while_a_recording_is_being_saved_waits_for_it(board, monkeypatch):
    column = capture_files.ArraySpool.column
    monkeypatch.setattr(
        capture_files.ArraySpool, "column", lambda *which: signal.raise_signal(signal.SIGINT) or column(*which)
    )
    assert board.record("c.npz", 0.1).interrupted
    assert_whole("c.npz", 5000)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_an_interruption_keeps_the_samples_that_were_waiting_to_be_written(server, board):
    def fall_behind(stage, done):
        if done < 0.001:
            pass_time(server, 0.2)
            signal.raise_signal(signal.SIGINT)

    assert board.record("c.npz", 100, progress=fall_behind).samples > 12_000


@pytest.mark.parametrize(("name", "spool"), [("c.csv", "c.partial.csv"), ("c.mat", "c.partial.npy")])
def test_at_any_moment_the_samples_on_disk_open_and_the_next_capture_leaves_them_alone(server, board, name, spool):
    """What is on disk in mid-capture is what kill -9 leaves."""
    left = {}
    board.record(name, 0.1, progress=lambda *_: left.update({path: path.read_bytes() for path in Path().iterdir()}))
    for path, content in left.items():
        path.write_bytes(content)
    rows = assert_whole(spool, 2500)
    run_json("capture", name, "--seconds", 0.01, "--port", server.url)
    found = run_json("inspect", spool)
    assert (found["rows"], found["sample_period_s"]) == (rows, pytest.approx(2e-5))
    assert [channel["name"] for channel in found["channels"]] == ["measured", "control_v"]
    assert found["origin"]["parameters_id"] == board.status().parameters_id


@pytest.mark.parametrize(("name", "spool"), [("c.csv", "c.partial.csv"), ("c.npz", "c.partial.npy")])
def test_a_file_that_cannot_be_put_in_place_leaves_the_samples_and_says_where(board, name, spool):
    with pytest.raises(InputError, match=f"The samples are in {spool}"):
        board.record(name, 0.05, progress=lambda *_: Path(name).mkdir(exist_ok=True))
    assert_whole(spool, 2500)
