import os
import pty
import random
from dataclasses import replace

import numpy as np
import pytest

from coanda.contract.bank import parameters_id
from coanda.host import Board, UnavailableError
from coanda.host.link import ports
from coanda.sim.virtual.server import Bridge
from support import example_parameters, soak
from virtual import holding, serving

pytestmark = pytest.mark.slow


def noisy(seed, rate=1e-3):
    """Corrupts, drops and repeats bytes, each at `rate`."""
    chance = random.Random(seed)

    def spoil(byte):
        kind = chance.random() / rate
        return [byte] if kind >= 3 else [byte ^ chance.randrange(1, 256)] if kind >= 2 else [byte] * (2 * int(kind))

    return lambda data: bytes(out for byte in data for out in spoil(byte))


@pytest.mark.parametrize("seeds", [range(2), soak(range(2, 6))])
def test_every_load_over_a_noisy_link_is_whole(server, seeds):
    with Board(server.url) as board:
        holding(board)
    for number in seeds:
        parameters = replace(example_parameters(), name=f"Load {number}")
        server.to_board, server.to_host = noisy(2 * number), noisy(2 * number + 1)
        with Board(server.url) as board:
            assert board.load(parameters) == parameters_id(parameters)
        server.to_board = server.to_host = bytes
        with Board(server.url) as board:  # a new host knows only what the board holds
            assert (board.status().name, board.status().parameters_id) == (parameters.name, parameters_id(parameters))
            assert board.wait_until_tracking()


def test_samples_lost_on_the_link_are_counted_and_marked(server, board):
    server.to_host = noisy(3, 1e-4)
    capture = board.capture(0.2)
    assert len(capture.time_s) == 10_000
    assert 0 < capture.lost < 2500
    assert np.array_equal(np.isnan(capture.measured), np.isnan(capture.control_v))
    assert np.nanmax(np.abs(capture.measured)) < 40


@pytest.mark.parametrize("cut_at", [600, 1200, 2999, 5700])
def test_a_cut_link_leaves_the_old_controller_running(server, cut_at):
    with Board(server.url) as board:
        board.start()
        board.set_reference(50)
    passed = 0

    def cut(data):
        nonlocal passed
        room, passed = cut_at - passed, passed + len(data)
        return data[:room] if room > 0 else None

    other = replace(example_parameters(), name="Another")
    server.to_board = cut
    with Board(server.url) as board, pytest.raises(UnavailableError, match="lost"):
        board.load(other)
    server.to_board = bytes
    with Board(server.url) as board:
        assert board.status().parameters_id == parameters_id(example_parameters())
        assert board.wait_until_tracking()
        assert board.load(other) == parameters_id(other)


def test_absent_silent_and_held_ports_each_have_their_own_message():
    _, terminal = pty.openpty()
    with pytest.raises(UnavailableError, match="is absent"):
        Board("no-such-port")
    with pytest.raises(UnavailableError, match="is silent"):
        Board(os.ttyname(terminal))
    with ports.open_port(os.ttyname(terminal)), pytest.raises(UnavailableError, match="held by another program"):
        Board(os.ttyname(terminal))


@pytest.mark.parametrize(
    ("bridge", "stall_ms", "lost"),
    [soak("ft231x", 2, 0), ("ft231x", 15, 630), ("ft2232h", 15, 0), soak("ft2232h", 50, 1540)],
)
def test_a_stalled_host_loses_what_the_bridge_cannot_hold_and_every_loss_is_marked(bridge, stall_ms, lost):
    with serving(bridge=Bridge(bridge, stall_ms), ideal=True) as server, Board(server.url) as board:
        board.start()
        board.set_reference(50)
        assert board.wait_until_tracking()
        capture = board.capture(2)
        assert board.status().tracking
    assert capture.lost / 2 == pytest.approx(lost, abs=130 if lost else 0)  # a frame at each end goes whole
    assert np.nanmax(np.abs(capture.measured - 50)) < 1
