import json
import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from coanda.contract import CheckError
from coanda.contract.frames import Kind
from coanda.contract.registers import Command, Edge, PeriodCommand, Register
from coanda.design.rig.reader import changed, example_text
from coanda.hdl.boards import board_named
from coanda.hdl.toolchain import BoardBuild
from coanda.sim import netlist
from coanda.workflows.gateware import flashing
from support import PAPER, example_design, example_parameters, parameters_of, run, run_json, write
from virtual import queue_frames

pytestmark = pytest.mark.slow


def test_the_icebreaker_builds_and_a_netlist_that_differs_is_caught(paper_file, monkeypatch):
    netlists, check = [], netlist.check_netlist
    monkeypatch.setattr(netlist, "check_netlist", lambda text, *rest: netlists.append(text) or check(text, *rest))
    built = run_json("build", paper_file, "--board", "icebreaker", "--spare-percent", 20)
    cells = built["resources"]["logic_cells"]
    assert cells["used"] <= 0.95 * cells["available"]
    assert built["resources"]["block_ram"]["used"] <= 23
    assert built["fmax_mhz"] >= 1.2 * built["clock_mhz"] == 1.2 * 12
    assert b"\x7e\xaa\x99\x7e" in Path(built["bitstream"]).read_bytes()[:64]

    # The core is built as modules of its own, so its cells can be counted.
    core = "".join(re.findall(r"^module \\?coanda_core.*?^endmodule", netlists[0], re.MULTILINE | re.DOTALL))
    assert 0 < core.count("SB_LUT4 #") <= 1500
    assert core.count("SB_MAC16 #") == 6
    assert core.count(".A_REG(1'h1)") == core.count(".B_REG(1'h1)") == 6  # or nextpnr would not time their paths

    assert built["whole_netlist_clocks"] > 600_000

    # Held to other parameters than its own, the netlist must fail both checks. That needs no second compilation.
    parameters = example_parameters()
    other = replace(parameters, table=tuple((base + 16, rise) for base, rise in parameters.table))
    with pytest.raises(CheckError, match=r"netlist is wrong at sample \d+: `drive`"):
        check(netlists[0], "ice40", other)
    other = parameters_of(changed(example_design().rig, sample_rate_hz=100_000))
    with pytest.raises(CheckError, match=r"outside the core: during .*, the DAC's frames differ"):
        netlist.check_whole_netlist(netlists[0], board_named("icebreaker"), other)


@pytest.mark.soak
@pytest.mark.parametrize(("use", "board"), [("meter", "icebreaker"), ("meter", "ulx3s"), ("reference", "icebreaker")])
def test_the_second_channel_builds_for_either_use(use, board):
    analogue = PAPER + '[reference]\nsource = "analogue"\nunits_per_volt = 40.0\nlimits = [5, 60]\n'
    rig = write(Path("rig.toml"), example_text("scheduled") if use == "meter" else analogue)
    built = run_json("build", rig, "--board", board, "--spare-percent", 20)
    assert (Path(built["bitstream"]).exists(), built["whole_netlist_clocks"] > 600_000) == (True, True)


@pytest.mark.soak
def test_one_lost_row_of_a_sine_table_is_caught_in_the_core_and_outside_it():
    parameters, board = example_parameters(), board_named("icebreaker")
    cells = BoardBuild(parameters, board, Path()).synthesise()
    with pytest.raises(CheckError, match=r"netlist is wrong at sample \d+: `drive`"):
        netlist.check_netlist(with_a_row_lost(cells, "carrier.sines"), "ice40", parameters)
    with pytest.raises(CheckError, match="outside the core: during an experiment, the DAC's frames differ"):
        netlist.check_whole_netlist(with_a_row_lost(cells, "system.exciter.tone.sines"), board, parameters)


@pytest.mark.soak
def test_the_netlist_repeats_a_period_and_takes_a_trigger_as_the_rtl_does(monkeypatch):
    """A table takes too long to send for every build to try one."""
    syncs = []

    def exchange(pair, _):
        pair.run(0.001)
        for command in (Command.START, Command.ARM):
            pair.write(Register.COMMAND, command)
        for frame in queue_frames(np.random.default_rng(0).integers(-99, 0, 8192).astype("<i2").view("<u4").tolist()):
            pair.request(Kind.WRITE, *frame)
        pair.write(Register.PERIOD_STEP, 200_000_000, 9000, 3, Edge.NONE, PeriodCommand.SWAP | PeriodCommand.RESTART)
        for edge in Edge:
            pair.write(Register.EDGE, edge)
            for level in (1, 0) * 4:
                pair.rtl.conditions.trigger = pair.netlist.conditions.trigger = level
                pair.run(0.0003)
                syncs.extend(pair.netlist.sync_changes)
            pair.watch()
            pair.request(Kind.READ, Register.TRIGGER.address)

    parameters, board = example_parameters(), board_named("icebreaker")
    monkeypatch.setattr(netlist, "_exchange", exchange)
    netlist.check_whole_netlist(BoardBuild(parameters, board, Path()).synthesise(), board, parameters)
    assert len(syncs) > 20


def with_a_row_lost(cells, memory):
    """As a faulty Yosys might lose it."""
    row = cells.rindex(".INIT_7(256'h", 0, cells.index(f") \\{memory}.0.0 ")) + len(".INIT_7(256'h")
    return cells[:row] + "0" * 64 + cells[row + 64 :]


@pytest.mark.parametrize("device", ["12F", "25f", "45F", "85F"])
def test_each_ulx3s_is_placed_for_its_size_and_drives_the_esp32_pin_of_both_revisions(device, no_verilog):
    BoardBuild(example_parameters(), board_named("ulx3s", device), Path())
    assert f"--{device[:2]}k" in json.loads(Path("build_top.json").read_text())["commands"][1]
    sites = re.findall(r'LOCATE COMP "coanda_high_\d__io" SITE "(\w+)"', Path("top.lpf").read_text())
    assert sorted(sites) == ["F1", "L2"]


@pytest.mark.parametrize(("board", "words"), [("ulx3s", "12F, 25F, 45F, 85F"), ("icebreaker", "one size")])
def test_a_device_that_does_not_exist_is_refused(paper_file, board, words):
    result = run("build", paper_file, "--board", board, "--device", "86F")
    assert (result.exit_code, words in result.stderr) == (2, True)


def test_missing_timing_exits_1_and_leaves_no_bitstream(paper_file, instant_tools):
    bitstream = Path(run_json("build", paper_file)["bitstream"])
    result = run("build", paper_file, "--spare-percent", 20, "--json")
    assert result.exit_code == 1
    assert "Timing is not met" in result.stderr
    assert json.loads(result.stdout)["bitstream"] is None
    assert not bitstream.exists()


def test_a_wrong_whole_netlist_leaves_no_bitstream(paper_file, instant_tools, monkeypatch):
    def wrong(*_):
        raise CheckError("It is wrong.")

    monkeypatch.setattr(netlist, "check_whole_netlist", wrong)
    result = run("build", paper_file)
    assert (result.exit_code, "It is wrong. There is no bitstream" in result.stderr) == (1, True)
    assert not Path("build/icebreaker.bin").exists()


def test_flash_uses_whichever_tool_is_there(paper_file, instant_tools, tmp_path, monkeypatch):
    monkeypatch.setattr("serial.tools.list_ports.comports", list)
    monkeypatch.setattr(flashing, "_WAKE_S", 0.0)
    monkeypatch.setenv("PATH", str(tmp_path))
    result = run("build", paper_file, "--flash")
    assert result.exit_code == 3
    assert "openFPGALoader or iceprog" in result.stderr

    write(tmp_path / "iceprog", f"#!{sys.executable}\nimport shutil, sys\nshutil.copy(sys.argv[1], 'flashed')\n").chmod(
        0o755
    )
    built = run_json("build", paper_file, "--flash", "--yes", "--out", "a folder; with $(words)")
    assert "could not be read after flashing" in built["warnings"][-1]
    assert Path("flashed").read_bytes() == b"bits"
