"""The flashing tools are scripts that only note their arguments, and a virtual board is read back."""

import shutil
import sys
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest

from coanda import workflows
from coanda.cli.terminal import Terminal
from coanda.contract.bank import parameters_id
from coanda.hdl.boards import board_named, flash_command
from coanda.host import InputError
from coanda.host.link.connection import Connection
from coanda.workflows.gateware import flashing
from support import example_design, example_parameters, run, run_json, write
from virtual import FT231X, FT2232H, as_released, pass_time, press_button, serving, stays_silent

pytestmark = pytest.mark.slow

ICE40, ECP5 = bytes.fromhex("ff0000ff7eaa997e"), b"\xff\0Part: LFE5U-12F\0" + bytes.fromhex("ffffffbdb3")


@pytest.fixture
def install(tmp_path, monkeypatch):
    # Only the compiler's programs stay, for a test whose board is not yet compiled.
    for program in ("g++", "as", "ld"):
        (tmp_path / program).symlink_to(shutil.which(program))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(flashing, "_SETTLE_S", 0.0)

    def install(name, exit_code=0, says="Fail"):
        script = f"import sys\nopen('called', 'w').write(' '.join(sys.argv))\nprint({says!r})\nsys.exit({exit_code})"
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
def released(server):
    return as_released(server, 1, 0)


def test_so_is_an_upgrade_that_left_the_old_gateware_with_the_same_parameters(server, install):
    released = as_released(server, 2, 255)
    install("openFPGALoader")
    running = run_json("status", "--port", released.url)["parameters_id"]
    code, said = failure(bitstream(holding=running), "--port", released.url)
    assert (code, "another version of coanda" in said) == (1, True)


def test_a_running_loop_is_ramped_down_first_and_the_board_must_restart(server, install):
    install("openFPGALoader")
    run_json("start", "--port", server.url)
    code, said = failure(bitstream(), "--port", server.url)
    assert (code, "has not restarted" in said) == (1, True)
    assert not run_json("status", "--port", server.url)["running"]


def test_a_board_that_stays_silent_exits_3(server, install, monkeypatch):
    install("iceprog")
    monkeypatch.setattr(flashing, "_WAKE_S", -1.0)
    server.to_host = lambda _: b""
    assert (failure(bitstream(), "--port", server.url)[0], Path("called").exists()) == (2, False)
    code, said = failure(bitstream(), "--port", server.url, "--yes")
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
    with closing(Connection(server)):  # as another program holds it
        assert failure(bitstream(), "--port", server.url)[0] == 3
    assert run_json("status", "--port", server.url)["running"]
    assert not Path("called").exists()


def test_the_dac_is_ramped_to_0_before_the_tool_runs_and_comes_back_if_that_fails(server, install, monkeypatch):
    install("iceprog", exit_code=1)
    codes, run_tool = [], flashing.run_tool
    monkeypatch.setattr(
        flashing, "run_tool", lambda *a, **k: codes.append(server.board.probes.dac_code) or run_tool(*a, **k)
    )
    run_json("start", "--port", server.url)
    assert failure(bitstream(), "--port", server.url)[0] == 3
    pass_time(server, 0.06)
    assert (codes, server.board.probes.dac_code) == ([0], 32768)


def test_where_the_dac_must_step_the_user_is_told_first_and_may_decline(released, install, monkeypatch):
    install("iceprog")
    press_button(released)
    with monkeypatch.context() as at_a_terminal:
        at_a_terminal.setattr(Terminal, "can_ask", True)
        code, said = failure(bitstream(), "--port", released.url)  # and no yes is typed
    assert (code, "Switch the amplifier off" in said, Path("called").exists()) == (2, True, False)
    assert run_json("status", "--port", released.url)["running"]
    said = failure(bitstream(), "--port", released.url, "--yes")[1]
    assert stays_silent(released)
    assert said.index("Switch the amplifier off") < said.index("Flashing with iceprog")


def test_a_rig_whose_dac_at_0_is_full_negative_drive_needs_a_yes_too(install):
    install("iceprog")
    parameters = example_parameters("baseband")
    with serving(parameters=parameters, rig=example_design("baseband").rig) as server:
        path = bitstream(holding=parameters_id(parameters))
        for job in (partial(workflows.flash, path), workflows.selftest):  # with no terminal to ask at
            with pytest.raises(InputError, match="give --yes, or yes=True"):
                job(port=server.url)
        assert (Path("called").exists(), server.board.probes.dac_code) == (False, 32768)
        (warning,) = workflows.flash(path, port=server.url, yes=True).warnings
    assert "full negative drive. Switch the amplifier off" in warning


@pytest.mark.parametrize(
    ("head", "chip", "tool", "choice"),
    [
        (ECP5, FT231X, "openFPGALoader", "--ftdi-serial second"),
        (ICE40, FT2232H, "iceprog", "-d s:0x0403:0x6010:second"),
        (ECP5, FT231X, "fujprog", "-S second"),
    ],
)
def test_the_tool_is_told_the_board_at_the_port(install, plug_in, head, chip, tool, choice):
    install(tool)
    if head == ICE40:
        install("openFPGALoader")  # which cannot choose among iCE40 boards
    with serving(url=(device := str(Path("ttyUSB91").absolute()))):
        plug_in("/dev/ttyUSB90", chip, "first", "1-1:1.1")
        plug_in(device, chip, "second", "1-2:1.1")
        run_json("flash", bitstream(head), "--port", device)
    assert f" {choice} " in Path("called").read_text()


@pytest.mark.parametrize(
    ("boards", "port", "words"),
    [
        ([(FT2232H, None), (FT2232H, None)], "/dev/ttyUSB91", "no serial number of its own"),
        ([(FT2232H, "same"), (FT2232H, "same")], "/dev/ttyUSB91", "no serial number of its own"),
        ([(FT2232H, "a"), (FT2232H, "b")], "/dev/ttyUSB91", "would write the first iCEBreaker"),
        ([(FT2232H, "a"), (FT231X, "b")], "/dev/ttyUSB91", "another kind of board"),
        ([(FT2232H, "a"), (FT2232H, "b")], None, "Choose one with --port"),
        ([(FT2232H, "a")], "/dev/ttyUSB99", "is absent"),
        ([], "/dev/ttyUSB99", "is absent"),
        ([(FT2232H, "a")], "virtual", "not the UART of a board"),
    ],
)
def test_where_another_board_might_be_written_nothing_is(server, install, plug_in, boards, port, words):
    install("openFPGALoader")
    for number, (chip, serial_number) in enumerate(boards):
        plug_in(f"/dev/ttyUSB9{number}", chip, serial_number, f"1-{number}:1.1")
    code, said = failure(bitstream(), *(["--port", server.url if port == "virtual" else port] if port else []))
    assert (code in (2, 3), words in said, Path("called").exists()) == (True, True, False), said


@pytest.mark.parametrize(
    ("tool", "exit_code", "says"), [("openFPGALoader", 0, "Error: block protection is set"), ("fujprog", 139, "")]
)
def test_a_write_protected_flash_is_named_and_its_cure_is_an_option(server, install, tool, exit_code, says):
    install(tool, exit_code, says)
    code, said = failure(bitstream(ECP5), "--port", server.url)
    assert (code, "write-protected" in said, "erases that bootloader" in said) == (3, True, True)
    assert "--unprotect-flash" not in Path("called").read_text()
    install("openFPGALoader")
    run_json("flash", bitstream(ECP5), "--port", server.url, "--unprotect-flash")
    assert "--unprotect-flash" in Path("called").read_text()


def test_on_windows_a_ulx3s_is_flashed_with_fujprog(monkeypatch):
    ulx3s = board_named("ulx3s")
    monkeypatch.setattr("shutil.which", lambda name: name)
    assert flash_command(ulx3s)[0] == "openFPGALoader"
    monkeypatch.setattr(sys, "platform", "win32")
    assert flash_command(ulx3s)[0] == "fujprog"
