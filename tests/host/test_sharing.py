"""One board, and several programs or several Boards."""

import json
import os
import signal
import socket
import sys
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from coanda.contract.frames import Frame, Kind
from coanda.contract.registers import Command
from coanda.host import Board, UnavailableError
from coanda.host.link import guests
from coanda.host.link.connection import Connection
from support import example_parameters, run, run_json, soak, spawn
from virtual import as_a_terminal, holding, pass_time, port_number, serving_live, wait_for


def start_capture(port):
    process = spawn("capture", "log.npz", "--seconds", 1000, "--json", "--port", port)
    wait_for(lambda: Path("log.partial.npy").exists() and Path("log.partial.npy").stat().st_size > 1000)
    return process


@pytest.mark.live
@pytest.mark.parametrize("terminal", [True, soak(False)])
def test_stop_and_status_reach_a_board_that_a_capture_holds(terminal):
    with (
        serving_live() as server,
        as_a_terminal(server) if terminal else nullcontext(server.url) as port,
    ):
        spelt_otherwise = port.replace("127.0.0.1", "localhost")
        if terminal:
            Path(spelt_otherwise := "by-id").symlink_to(port)
        with Board(port) as board:
            board.load(replace(example_parameters(), name="Over this port"))
            holding(board)
        with start_capture(port) as capture:
            try:
                assert run_json("status", "--clear", "--port", port)["tracking"]
                assert not run_json("stop", "--port", spelt_otherwise)["running"]
                assert server.board.probes.drive == 0
                refused = run("start", "--port", port)
                assert (refused.exit_code, "held by another program" in refused.stderr) == (3, True)
                pass_time(server, 0.1)
            finally:
                capture.terminate()
            assert json.loads(capture.stdout.read())["lost"] == 0
    control = np.load("log.npz")["control_v"]
    assert control[:2000].mean() == pytest.approx(0.44, abs=0.02)
    assert not control[-4000:].any()


def test_a_guest_can_only_read_and_stop_and_outlives_a_holder_that_is_suspended_and_killed(live_server, monkeypatch):
    url = live_server.url
    with start_capture(url) as capture, Board(url, guest=True) as guest:
        try:
            for forbidden in (guest.start, lambda: guest.set_reference(5), lambda: guest.capture(0.01)):
                with pytest.raises(UnavailableError, match="held by another program"):
                    forbidden()
            assert (guest.status().running, guest.status().reference) == (False, 0)
            capture.send_signal(signal.SIGSTOP)
            os.waitpid(capture.pid, os.WUNTRACED)
            with monkeypatch.context() as impatient:
                impatient.setattr(guests, "_HOLDER_PATIENCE_S", 0.2)
                result = run("stop", "--port", url)
            assert (result.exit_code, f"process {capture.pid}, which does not answer" in result.stderr) == (3, True)
        finally:
            capture.kill()
        capture.wait()
        assert guests.GuestLine.to_holder_of(url) is None
        guest.stop()
        assert not guest.status().restarted


@pytest.mark.parametrize("platform", ["linux", "darwin", "win32"])
def test_on_every_system_only_a_guest_who_can_read_the_notice_is_served(server, platform, monkeypatch):
    monkeypatch.setattr(sys, "platform", platform)
    with Board(server.url) as board:
        board.start()
        notice = guests._notice_path(server.url)  # noqa: SLF001
        assert notice.stat().st_mode & 0o077 == 0
        with socket.create_connection(("127.0.0.1", json.loads(notice.read_text())[0])) as stranger:
            stranger.sendall(b'"guess"\n')
            assert stranger.recv(99) == b""
        with Board(server.url, guest=True) as same_program, closing(Connection(server, guest=True)) as guest:
            guest.command(Command.STOP)
            assert not same_program.status().running
    assert not notice.exists()


def test_a_notebook_cell_can_run_twice(server):
    board = first = Board(server.url)
    board = Board(server.url)
    board.load(replace(example_parameters(), name="Second", units_per_volt=5.0))
    assert (first.status().name, first.units_per_volt) == ("Second", 5)
    first.close()
    with pytest.raises(UnavailableError, match="closed"):
        first.status()
    board = Board(server.url)  # and this time the one before is dropped unclosed
    assert board.capture(0.01).lost == 0
    board.close()
    assert server.is_open_at(None)


def test_a_cell_can_run_again_once_the_board_is_back(server):
    board = Board(server.url)
    server.cut()
    server.board.reset()
    pass_time(server, 0.11)
    assert guests.GuestLine.to_holder_of(server.url) is None
    with Board(server.url) as again:
        board.close()
        assert again.status().restarted


def test_a_socket_that_some_other_program_holds_is_busy_and_is_not_taken_from_it(live_server):
    with socket.create_connection(("127.0.0.1", port_number(live_server))) as other:
        result = run("stop", "--port", live_server.url)
        other.sendall(Frame(Kind.READ, 1, 0, b"").encode())
        assert other.recv(1)
    assert (result.exit_code, "held by another program" in result.stderr) == (3, True)
