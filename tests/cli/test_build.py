import json
import re
import sys
from pathlib import Path

import pytest

from coanda.contract import CheckError
from coanda.hdl.toolchain import BoardBuild, Placement
from coanda.sim import netlist
from support import example_parameters, run, run_json, write

pytestmark = pytest.mark.slow


def test_the_icebreaker_builds_and_a_corrupt_netlist_is_caught(paper_file, monkeypatch):
    netlists, check = [], netlist.check_netlist
    monkeypatch.setattr(netlist, "check_netlist", lambda text, *rest: netlists.append(text) or check(text, *rest))
    built = run_json("build", paper_file, "--board", "icebreaker", "--spare-percent", 20)
    cells = built["resources"]["logic_cells"]
    assert cells["used"] <= 0.8 * cells["available"]
    assert built["resources"]["block_ram"]["used"] <= 23
    assert built["fmax_mhz"] >= 1.2 * built["clock_mhz"] == 1.2 * 12
    assert b"\x7e\xaa\x99\x7e" in Path(built["bitstream"]).read_bytes()[:64]

    # The core is built as modules of its own, so its cells can be counted.
    core = "".join(re.findall(r"^module \\?coanda_core.*?^endmodule", netlists[0], re.MULTILINE | re.DOTALL))
    assert 0 < core.count("SB_LUT4 #") <= 1500
    assert core.count("SB_MAC16 #") == 6

    # One row of the sine table is lost, as a faulty Yosys might lose it.
    end = netlists[0].index(r"\carrier.sines.0.0 ")
    row = netlists[0].rindex(".INIT_7(256'h", 0, end) + len(".INIT_7(256'h")
    with pytest.raises(CheckError, match=r"netlist is wrong at sample \d+: `drive`"):
        check(netlists[0][:row] + "0" * 64 + netlists[0][row + 64 :], "ice40", example_parameters())


@pytest.fixture
def instant_tools(monkeypatch):
    """The slow tools are replaced, to test what `build` does with their results."""
    monkeypatch.setattr(BoardBuild, "synthesise", lambda self: "")
    monkeypatch.setattr(netlist, "check_netlist", lambda *_: 1)
    monkeypatch.setattr(BoardBuild, "place", lambda self: Placement(13.0, {}))
    monkeypatch.setattr(BoardBuild, "pack", lambda self: b"bits")


def test_missing_timing_exits_1_and_leaves_no_bitstream(paper_file, instant_tools):
    bitstream = Path(run_json("build", paper_file)["bitstream"])
    result = run("build", paper_file, "--spare-percent", 20, "--json")
    assert result.exit_code == 1
    assert "Timing is not met" in result.stderr
    assert json.loads(result.stdout)["bitstream"] is None
    assert not bitstream.exists()


def test_flash_uses_whichever_tool_is_there(paper_file, instant_tools, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    result = run("build", paper_file, "--flash")
    assert result.exit_code == 3
    assert "openFPGALoader or iceprog" in result.stderr

    write(tmp_path / "iceprog", f"#!{sys.executable}\nimport shutil, sys\nshutil.copy(sys.argv[1], 'flashed')\n").chmod(
        0o755
    )
    assert run("build", paper_file, "--flash", "--out", "a folder; with $(words)").exit_code == 0
    assert Path("flashed").read_bytes() == b"bits"
