"""The flashing tools are scripts that only note their arguments, and a virtual board is read back."""

import socket
import sys
from pathlib import Path

import pytest

from coanda.contract.bank import parameters_id
from coanda.host import Board
from coanda.workflows import flashing
from support import example_parameters, run, run_json, spawn, write
from virtual import serving

ICE40, ECP5 = bytes.fromhex("ff0000ff7eaa997e"), b"\xff\0Part: LFE5U-12F\0" + bytes.fromhex("ffffffbdb3")


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))

    def install(name, exit_code=0):
        script = f"import sys\nopen('called', 'w').write(' '.join(sys.argv))\nprint('Fail')\nsys.exit({exit_code})"
        write(tmp_path / name, f"#!{sys.executable}\n{script}\n").chmod(0o755)

    return install


def bitstream(head=ICE40, holding=None):
    (path := Path("top.bin")).write_bytes(head + bytes(1000))
    flashing.write_label(path, holding or parameters_id(example_parameters()))
    return path


def failure(*arguments):
    result = run("flash", *arguments)
    return result.exit_code, " ".join(result.stderr.split())


@pytest.mark.parametrize(
    ("head", "tool", "options"),
    [
        (ICE40, "openFPGALoader", "--board ice40_generic "),
        (ICE40, "iceprog", ""),
        (ECP5, "openFPGALoader", "--board ulx3s --write-flash "),
        (ECP5, "fujprog", "-j flash "),
    ],
)
def test_the_board_is_told_from_the_file_and_is_read_back(server, install, head, tool, options):
    install(tool)
    flashed = run_json("flash", bitstream(head), "--port", server.url)
    assert Path("called").read_text().endswith(f"{tool} {options}{Path('top.bin').resolve()}")
    assert (flashed["parameters_id"], flashed["warnings"]) == (parameters_id(example_parameters()), [])


def test_a_tool_that_fails_and_exits_0_is_found_out(server, install):
    install("openFPGALoader")
    code, said = failure(bitstream(holding="0badc0de"), "--port", server.url)
    assert (code, "the bitstream holds 0badc0de" in said, "Fail" in said) == (1, True, True)


@pytest.fixture
def released():
    with serving(protocol=1) as running:
        yield running


def test_so_is_an_upgrade_that_left_the_old_gateware_with_the_same_parameters(released, install):
    install("openFPGALoader")
    code, said = failure(bitstream(), "--port", released.url)
    assert (code, "another version of coanda" in said) == (1, True)


def test_a_running_loop_is_ramped_down_first_and_the_board_must_restart(server, install):
    install("openFPGALoader")
    run_json("start", "--port", server.url)
    code, said = failure(bitstream(), "--port", server.url)
    assert (code, "has not restarted" in said) == (1, True)
    assert not run_json("status", "--port", server.url)["running"]


def test_a_board_that_stays_silent_exits_3(install, monkeypatch):
    install("iceprog")
    monkeypatch.setattr(flashing, "_WAKE_S", 0.0)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        code, said = failure(bitstream(), "--port", f"socket://127.0.0.1:{mute.getsockname()[1]}")
    assert (code, "is silent" in said, Path("called").exists()) == (3, True, True)


def test_a_label_from_another_build_is_not_believed(server, install):
    install("iceprog")
    path = bitstream(holding="0badc0de")
    path.write_bytes(ICE40)
    assert "were not compared" in run_json("flash", path, "--port", server.url)["warnings"][0]


def test_what_cannot_be_flashed_leaves_the_loop_running(server, install, paper_file):
    run_json("start", "--port", server.url)
    code, said = failure(bitstream(), "--port", server.url)
    assert (code, "openFPGALoader or iceprog" in said) == (3, True)
    install("openFPGALoader")
    for arguments, words in [
        ([paper_file], "is not a bitstream"),
        (["absent.bin"], "cannot be read"),
        ([bitstream(), "--board", "ulx3s"], "is not a bitstream for the ULX3S"),
    ]:
        code, said = failure(*arguments, "--port", server.url)
        assert (code, words in said) == (2, True)
    with Board(server.url) as board:
        assert spawn("flash", bitstream(), "--port", server.url).wait() == 3  # another program holds it
        assert board.status().running
    assert not Path("called").exists()
