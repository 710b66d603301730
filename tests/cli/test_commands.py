import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from coanda.cli.app import app
from coanda.contract import read_parameters
from coanda.design.rig.reader import example_names
from manual import blocks, page
from support import PAPER, edited, example_parameters, only, run, run_json, write


@pytest.mark.parametrize("example", only(["baseband"], sorted(set(example_names()) - {"blank"})))
@pytest.mark.slow
def test_init_writes_a_rig_that_designs_and_never_overwrites(example):
    rig = Path(run_json("init", "new", "--example", example)["rig"])
    assert run_json("design", rig)["warnings"] == []
    write(rig, "mine")
    assert run("init", "new").exit_code == 2
    assert rig.read_text() == "mine"


@pytest.mark.slow
def test_the_blank_example_exports_and_says_how_to_find_its_plant():
    rig = run_json("init", "--example", "blank")["rig"]
    assert Path(run_json("export", rig)["verilog"]).exists()
    refused = run("design", rig)
    assert (refused.exit_code, "`coanda identify`" in refused.output) == (2, True)


def test_design_gives_a_controller_that_has_the_margins_it_reports(paper_file):
    found = run_json("design", paper_file, "--out", "out")
    a, b, c, d = (np.array(found["controller"][name]) for name in "abcd")
    z = np.exp(2j * np.pi * found["margins"]["crossover_hz"] / 50e3)
    plant = (
        z**-37
        * 1.16015625e-5
        / np.polyval([0.899330977622869, -3.68242022839252, 5.6661211359776, -3.88298085437898, 1], 1 / z)
    )
    loop = (c @ np.linalg.solve(z * np.eye(len(a)) - a, b) + d).item() * plant
    assert abs(loop) == pytest.approx(1, abs=1e-6)
    assert 180 + np.degrees(np.angle(loop)) == pytest.approx(found["margins"]["phase_deg"], abs=1e-4)
    assert (read_parameters(found["parameters"]), found["warnings"]) == (example_parameters(), [])
    report = Path(found["report"]).read_text()
    assert report.count("<svg") >= 8
    assert not re.search(r"https?:|<script|<link", report)


def test_users_text_stays_text(no_rivals):
    text = edited(PAPER, ("Piezo-fluidic amplifier", "<script>*/ `x` [red]"), ('"Pa"', '"<b>$x^$"'))
    rig = write(Path("rig.toml"), text)
    assert "<script>*/ `x` [red]" in run("design", rig).stdout
    exported = run_json("export", rig)
    for path in ("build/report.html", exported["verilog"], exported["ports"]):
        assert not re.search("<script|<b>\\$", Path(path).read_text())
    assert "&lt;script&gt;" in Path("build/report.html").read_text()


def test_simulate_writes_a_trace_with_zero_at_the_event(paper_file):
    figures = run_json("simulate", paper_file, "--scenario", "disturbance", "--ideal", "--trace", "t.csv")
    trace = np.genfromtxt("t.csv", delimiter=",", names=True)
    assert set(figures) == {"recovery_ms", "iae_ms"}
    assert trace.dtype.names == ("time_s", "reference", "output", "measured", "control_v", "drive_v")
    (event,) = np.flatnonzero(trace["time_s"] == 0)
    assert trace["control_v"][event] == pytest.approx(trace["control_v"][event - 1] / 2, rel=0.01)


@pytest.mark.parametrize(
    "options", [("--scenario", "x"), ("--engine", "x"), ("--flow", 500), ("--reference", 5000), ("--reference", "nan")]
)
def test_simulate_refuses_bad_options(paper_file, options):
    result = run("simulate", paper_file, *options)
    assert result.exit_code == 2
    assert options[0] in result.stderr


def test_an_output_folder_that_cannot_be_made(paper_file):
    result = run("export", paper_file, "--out", paper_file / "below")
    assert result.exit_code == 2
    assert "cannot be written" in result.stderr


@pytest.mark.parametrize(
    "arguments",
    [["--help"], ["status", "--port", "absent"], ["stop", "--port", "absent"], ["load", "p.json", "--port", "absent"]],
)
def test_light_commands_load_neither_scipy_nor_amaranth(arguments):
    write(Path("p.json"), "{}")
    log = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "coanda.cli", *arguments], capture_output=True, text=True
    )
    assert "coanda.cli.app" in log.stderr
    assert not re.search(r"\| +(scipy|amaranth|matplotlib|starlette)", log.stderr)


def test_the_host_package_loads_only_numpy_and_pyserial():
    script = (
        "import sys; before = set(sys.modules); import coanda.host; "
        "print(*{name.split('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    assert set(subprocess.check_output([sys.executable, "-c", script], text=True).split()) == {
        "coanda",
        "numpy",
        "serial",
    }


@pytest.mark.parametrize("command", [each.name for each in app.registered_commands])
def test_help_is_in_whole_sentences(command):
    text = " ".join(run(command, "--help").stdout.replace("│", " ").split())
    assert not re.search(r"<bool>| [.,] ", text)
    assert ("--case" in text) == ("[plant.cases]" in text)


def test_help_leads_with_the_tutorials_commands():
    used = dict.fromkeys(re.findall(r"^coanda ([\w-]+)", "".join(blocks(page("tutorial.md"), "sh")), re.MULTILINE))
    assert re.findall(r"^│ (\w[\w-]*)", run("--help").stdout, re.MULTILINE)[: len(used)] == list(used)
