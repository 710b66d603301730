"""Nothing that a user made or measured is destroyed."""

import errno
import shutil
from pathlib import Path
from subprocess import PIPE

import numpy as np
import pytest

from coanda import workflows
from coanda.contract import InputError
from coanda.contract.origin import read_origin
from coanda.signals import capture_files
from stage import stage_file
from support import PAPER, ROOT, read_capture, run, spawn, write
from virtual import holding

pytestmark = pytest.mark.slow
RESPONSE = ROOT / "tests" / "released" / "closed-loop-1" / "response-3509d35a.csv"


@pytest.mark.parametrize("name", ["log.csv", "log.npz"])
def test_each_earlier_capture_or_measurement_is_kept_with_its_label(board, name, caplog):
    board.record(name, 0.02)
    board.record(name, 0.01)
    workflows.measure("noise", name, seconds=0.004, port=board)
    kept = [name.replace(".", f".earlier-{number}.") for number in (1, 2)]
    assert [len(read_capture(each)["measured"]) for each in (*kept, name)] == [1000, 500, 200]
    assert all(read_origin(Path(each)) for each in (*kept, name))
    assert caplog.messages == [f"The earlier {name} is kept as {each}." for each in kept]


def test_so_is_a_learnt_file_even_if_nothing_new_is_learnt():
    rig, earlier = stage_file(), write(Path("l.csv"), "earlier")
    workflows.simulate(rig, play=True, sine=40, amplitude=0, learn=1, seconds=0.05, save=earlier)
    assert Path("l.earlier-1.csv").read_text() == "earlier"
    workflows.simulate(rig, play=True, file=earlier, learn=1, seconds=0.05, save=earlier)  # updating it is the job


def test_so_is_a_rig_file_unless_the_new_one_is_the_same(paper_file):
    Path("out").mkdir()
    write(Path("out/rig.toml"), edited := PAPER + "# Edited.\n")
    for _ in range(2):
        workflows.fit(RESPONSE, rig=paper_file, out="out")
    assert [path.read_text() for path in Path("out").glob("rig.earlier*")] == [edited]


def test_the_command_says_so_in_one_line():
    rig, earlier = stage_file(), write(Path("t.csv"), "earlier")
    with spawn("simulate", rig, "--trace", earlier, "--json", stderr=PIPE) as command:
        assert "The earlier t.csv is kept as t.earlier-1.csv." in command.communicate()[1].splitlines()


def test_an_output_that_names_an_input_is_refused(server, board):
    shutil.copytree(RESPONSE.parent, ".", dirs_exist_ok=True)
    demand = write(Path("d.csv"), "time_s,reference\n0,40\n0.01,41\n0.02,40\n")
    Path("link.csv").symlink_to("rig.toml")
    Path("out").mkdir()
    shutil.copy(RESPONSE, "out/fit.html")
    before = {path: path.read_bytes() for path in Path().glob("**/*.*")}
    holding(board, 40)
    for command in (
        ("simulate", "rig.toml", "--trace", "rig.toml"),
        ("simulate", "rig.toml", "--trace", "link.csv"),
        ("simulate", "rig.toml", "--trace", RESPONSE.name),
        ("simulate", "rig.toml", "--play", demand, "--learn", 1, "--save", demand),
        ("play", demand, "--capture", demand, "--port", server.url),
        ("measure", "loop", "rig.toml", "--rig", "rig.toml", "--port", server.url),
        ("measure", "response", demand, "--compensate", demand, "--port", server.url),
        ("fit", RESPONSE.name, "--rig", "rig.toml", "--out", "."),
        ("fit", "out/fit.html", "--out", "out"),
    ):
        refused = run(*command)
        assert (refused.exit_code, "which this command reads" in refused.stderr) == (2, True), command
    assert {path: path.read_bytes() for path in Path().glob("**/*.*")} == before


def test_a_disk_with_no_room_to_convert_a_capture_loses_no_sample(board, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setitem(capture_files._BY_COLUMN, ".npz", full)  # noqa: SLF001
    with pytest.raises(InputError, match=r"No space left.* The samples are in c\.partial\.npy"):
        board.record("c.npz", 0.02)
    assert np.isfinite(np.load("c.partial.npy")["measured"]).sum() == 1000
