"""Stop means stop: for every experiment, from every source."""

import random
import threading
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from coanda import workflows
from coanda.contract.bank import unpack_words
from coanda.contract.frames import FrameParser, Kind
from coanda.contract.registers import Command
from coanda.host import Board, CheckError, Experiments
from coanda.host.link.connection import Connection
from coanda.host.link.ports import Transport
from virtual import pass_time, press_button, serving, stays_silent, wait_for

pytestmark = pytest.mark.slow

EXPERIMENTS = {
    "noise": lambda experiments: experiments.noise(0.05),
    "step": lambda experiments: experiments.step(0.2, 0.6, 0.03),
    "ramp": lambda experiments: experiments.ramp(0.1, 0.7, 0.06),
    "sweep": lambda experiments: experiments.carrier_sweep(0.4, 2000, 3500, 0.06),
    "tone": lambda experiments: experiments.tone(400, 0.4, 0.2),
}
SOURCES = {
    "thread": lambda server, board: board.stop(),
    "button": lambda server, board: press_button(server),
    "guest": lambda server, board: stop_as_a_guest(server.url),
}


def stop_as_a_guest(port):
    """As another process does."""
    with closing(Connection(Transport.to(port), guest=True)) as guest:
        guest.command(Command.STOP)


def assert_the_block_is_over(server, experiments):
    for experiment in EXPERIMENTS.values():
        with pytest.raises(CheckError, match="was stopped"):
            experiment(experiments)
    assert stays_silent(server, 0.03)


@pytest.mark.parametrize("source", SOURCES)
def test_a_stop_at_a_random_moment_holds_and_the_caller_hears_of_it(source):
    chance = random.Random(source)
    with serving() as server, Board(server.url) as board:
        for experiment in 2 * [*EXPERIMENTS.values()]:
            with Experiments(board) as experiments:
                experiment(experiments)  # a new block works, whatever ended the last
                stopped = []
                server.after(
                    chance.uniform(0.001, 0.12), lambda done=stopped: done.append(SOURCES[source](server, board))
                )
                with pytest.raises(CheckError, match="was stopped"):
                    while not stopped:
                        experiment(experiments)
                        pass_time(server, chance.choice([0, 0.03]))  # so that some fall between experiments
                    experiment(experiments)
                assert_the_block_is_over(server, experiments)


def holding_back(command, meanwhile):
    """A link's filter, which lets `meanwhile` decide the fate of each frame that carries `command`."""
    parser = FrameParser()

    def carries(frame):
        return frame.kind == Kind.WRITE and frame.address < 0x80 and unpack_words(frame.payload)[-1] & command

    return lambda data: b"".join(f.encode() for f in parser.feed(data) if not carries(f) or meanwhile())


@pytest.mark.parametrize("command", [Command.ARM, Command.EXCITE])
def test_a_frame_that_is_on_its_way_during_a_stop_drives_nothing(server, command):
    def unplug_briefly():
        server.board.conditions.sensor = 4
        pass_time(server, 0.002)
        server.board.conditions.sensor = 0
        pass_time(server, 0.002)
        return True

    server.to_board = holding_back(command, unplug_briefly)
    with Board(server.url) as board:
        with pytest.raises(CheckError, match="sensor_unplugged"), Experiments(board) as experiments:
            EXPERIMENTS["step"](experiments)
    assert server.board.probes.peak_drive == 0


def test_a_lost_frame_is_not_sent_again_after_a_stop():
    stoppers = []

    def lose_it_and_stop():
        if stoppers:
            return True
        stoppers.append(threading.Thread(target=board.stop))
        earlier = board.connection.latest_stop
        stoppers[0].start()
        wait_for(lambda: board.connection.latest_stop is not earlier)  # and now it waits for its turn

    with serving() as server, Board(server.url) as board:
        server.to_board = holding_back(Command.EXCITE, lose_it_and_stop)
        with Experiments(board) as experiments:
            with pytest.raises(CheckError, match="stop command"):
                EXPERIMENTS["step"](experiments)
            stoppers[0].join()
        assert server.board.probes.peak_drive == 0


def test_the_silence_that_noise_needs_is_no_stop():
    with serving() as server, Board(server.url) as board, Experiments(board) as experiments:
        EXPERIMENTS["step"](experiments)
        assert not EXPERIMENTS["noise"](experiments).control_v.any()
        assert EXPERIMENTS["step"](experiments).control_v == pytest.approx(0.6, abs=1e-3)


def test_a_stop_after_the_last_experiment_is_raised_on_leaving_unless_the_caller_sent_it(server, board):
    with pytest.raises(CheckError, match="stopped at the board"), Experiments(board):
        press_button(server)
    with Experiments(board) as experiments:
        EXPERIMENTS["step"](experiments)
        board.stop()
    assert not board.status().exciting


def test_a_restart_ends_the_block(server, board):
    with Experiments(board) as experiments:
        server.board.reset()
        with pytest.raises(CheckError, match="restart"):
            EXPERIMENTS["step"](experiments)


def stopping_at(board, wanted_stage, share):
    return lambda stage, done: board.stop() if wanted_stage in stage and done >= share else None


def test_measure_keeps_the_part_before_a_stop_and_any_earlier_file(board):
    for saved in ("c.npz", "c.partial.npz"):
        with pytest.raises(CheckError, match=f"stop command. The first 5000 rows are saved in {saved}"):
            workflows.measure("carrier", "c.npz", seconds=0.2, port=board, progress=stopping_at(board, "Sweep", 0.5))
        assert np.load(saved)["control_v"] == pytest.approx(0.4, abs=1e-3)
        assert np.load(saved)["carrier_hz"][[0, -1]] == pytest.approx([1300, 3050], abs=2)
    with pytest.raises(CheckError, match="rows are saved"):
        workflows.measure("response", "r.csv", seconds=0.03, port=board, progress=stopping_at(board, "sine", 0.02))
    assert np.loadtxt("r.csv", delimiter=",", skiprows=1)[:, 0] == pytest.approx([10, 40], abs=0.1)


def test_ctrl_c_during_measure_keeps_the_part_too(board):
    def interrupt(stage, done):
        if done >= 0.4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt, match=r"saved in n\.npz"):
        workflows.measure("noise", "n.npz", seconds=0.1, port=board, progress=interrupt)
    assert len(np.load("n.npz")["measured"]) == 2000


def test_identify_ends_at_a_stop_and_keeps_its_records(server, board, paper_file):
    with pytest.raises(CheckError, match=r"stop command\. The records so far are kept"):
        workflows.identify(paper_file, port=board, out="o", progress=stopping_at(board, "Stepping", 0.5))
    assert [path.name for path in Path("o").rglob("*.npz")] == ["noise.npz"]
    assert stays_silent(server)
