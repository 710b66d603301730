"""The manual's examples, run as they are written."""

import os
import re
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from coanda.cli.app import app
from coanda.contract.bank import BANK_WORDS
from coanda.contract.registers import markdown_table
from coanda.contract.tools import environment
from coanda.design import read_rig
from coanda.design.rig.reader import keys_by_table
from coanda.hdl.verilog import core_verilog
from coanda.sim.rtl.verilator import compile_design
from support import ROOT, example_parameters, run
from virtual import pass_time, serving

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(name):
    return (ROOT / "docs" / name).read_text()


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


@pytest.mark.soak
@pytest.mark.live
def test_the_tutorial_in_a_shell():
    script = "".join(blocks(page("tutorial.md"), "sh"))
    with Path("log").open("w") as log:
        shell = subprocess.Popen(
            ["bash", "-ec", script], env=environment(), stdout=log, stderr=log, start_new_session=True
        )
    try:
        assert shell.wait(1200) == 0, Path("log").read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGTERM)
    assert_the_tutorial_worked(Path("log").read_text())


@pytest.mark.slow
def test_the_tutorials_commands(monkeypatch, fewer_tones, instant_verify, no_rivals):
    said = ""
    with serving(flow_lpm=28) as server:
        monkeypatch.setenv("COANDA_PORT", server.url)
        for line in "".join(blocks(page("tutorial.md"), "sh")).splitlines():
            if line.startswith("sed"):
                subprocess.run(line, shell=True, check=True)
            elif line.startswith("coanda") and "virtual-board" not in line:
                result = run(*line.split()[1:])
                assert result.exit_code == 0, result.output
                said += result.output
                pass_time(server, 0.05)  # as between two commands
    assert_the_tutorial_worked(said)


def assert_the_tutorial_worked(said):
    assert "Tracking" in said
    assert "The promise holds" in said
    assert read_rig("measured/rig.toml").plant.delay_samples == pytest.approx(51, abs=3)
    for name in ("first.csv", "gentle.csv"):
        assert np.loadtxt(name, delimiter=",", skiprows=1)[:, 1].mean() == pytest.approx(50, abs=1)


@pytest.mark.slow
def test_the_python_examples(server, monkeypatch, fewer_tones, instant_verify, instant_tools, no_rivals):
    monkeypatch.setenv("COANDA_PORT", server.url)
    run("init")
    names = {}
    for path in PAGES:
        for example in blocks(path.read_text(), "python"):
            exec(example, names)
    assert names["found"].delay_samples == pytest.approx(36, abs=3)
    assert names["built"].parameters_id == names["checked"].parameters_id
    assert names["capture"].measured.mean() == pytest.approx(50, abs=1)
    assert names["fit"].fit_percent > 90


@pytest.mark.slow
def test_the_verilog_example_compiles_with_every_input_connected():
    (example,) = blocks(page("export.md"), "verilog")
    verilog = core_verilog(example_parameters())
    top = verilog[verilog.index("module coanda_core(") :].split("endmodule")[0]
    assert set(re.findall(r"^ *input .*?(\w+);", top, re.MULTILINE)) <= set(re.findall(r"\.(\w+)\(", example))
    assert compile_design("loop", {"core.v": verilog, "loop.v": example}, cxx_options=("-shared",)).exists()


def test_the_reference_pages_cover_the_code():
    assert markdown_table() in page("link.md")
    assert f"{BANK_WORDS:,} words" in page("link.md")
    for command in app.registered_commands:
        assert f"`{command.name}" in page("commands.md")
    for path, keys in keys_by_table().items():
        for key in keys:
            assert f"`{key}`" in page("rig-file.md") or f"[{'.'.join((*path, key))}]" in page("rig-file.md")


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", path.read_text()):
        assert (path.parent / target).exists(), target
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in (path.parent / target).read_text().lower()
