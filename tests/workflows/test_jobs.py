"""The jobs as a script calls them, each held to its command."""

import dataclasses
import inspect
import json
import re
import shutil
from pathlib import Path

import control
import matplotlib
import numpy as np
import pytest
import typer
from scipy import signal

from coanda import sim, workflows
from coanda.cli.app import app
from coanda.contract import CoandaError
from coanda.contract.results import plain
from coanda.design.rig.reader import example_text
from coanda.sim.benches.scoreboard import Verification
from support import PAPER, edited, run, run_json, write


def as_arguments(name, *values, **options):
    flags = [(f"--{key.replace('_', '-')}", *[value] * (value is not True)) for key, value in options.items()]
    return [name, *values, *(word for flag in flags for word in flag)]


@pytest.fixture
def files():
    write(Path("rig.toml"), example_text("baseband"))
    write(Path("bad.toml"), edited(PAPER, ("effort_weight", "efort_weight")))
    drive = np.repeat(np.random.default_rng(0).normal(size=200), 3)
    np.savetxt("record.dat", np.transpose([drive, signal.lfilter([0, 0, 0.2], [1, -0.8], drive)]))


@pytest.mark.parametrize("name", workflows.__all__)
def test_a_job_takes_its_commands_arguments_with_the_same_defaults(name):
    command, job = (
        typer.main.get_command(app).commands[name.replace("_", "-")],
        inspect.signature(getattr(workflows, name)).parameters,
    )
    theirs = {
        option.opts[0].lstrip("-").replace("-", "_"): inspect.Parameter.empty if option.required else option.default
        for option in command.params
    }
    del theirs["json"]
    assert {
        key: parameter.default for key, parameter in job.items() if key not in ("progress", "plant", "settings")
    } == theirs
    assert "progress" in job or name in ("init", "inspect")


@pytest.mark.parametrize(
    ("name", "values", "options"),
    [
        ("fit", ["record.dat"], {"period": 1e-4, "input": 1, "output": 2, "order": 1, "rig": "rig.toml", "out": "o"}),
        ("design", ["rig.toml"], {"out": "o"}),
        ("simulate", ["rig.toml"], {"scenario": "disturbance", "seed": 3, "out": "o"}),
        ("export", ["rig.toml"], {"out": "o"}),
    ],
)
def test_a_job_prints_nothing_and_returns_its_commands_json(files, capfd, name, values, options, no_rivals):
    stages = []
    result = getattr(workflows, name)(*values, **options, progress=lambda stage, _: stages.append(stage))
    assert capfd.readouterr() == ("", "")
    assert stages
    assert list(Path("o").iterdir())
    printed = run_json(*as_arguments(name, *values, **options))
    assert plain(result) == printed
    assert [field.name for field in dataclasses.fields(result)] == list(printed)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(result, next(iter(printed)), None)


@pytest.mark.parametrize(
    ("name", "values", "options", "cause"),
    [
        *(
            (name, ["bad.toml"], {}, "bad.toml: controller.efort_weight")
            for name in ("design", "simulate", "verify", "prove", "export", "build", "identify")
        ),
        ("design", ["./absent.toml"], {}, "absent.toml: cannot be read"),
        ("fit", ["./record.dat"], {}, "no period"),
        ("fit", ["record.dat"], {"period": -1}, "--period: must be a positive"),
        ("fit", ["record.dat"], {"period": 1, "rig": "rig.toml", "out": "."}, "would replace rig.toml"),
        ("simulate", ["rig.toml"], {"seed": -1}, "--seed: must be"),
        ("simulate", ["rig.toml"], {"scenario": "chirp"}, "there is no 'chirp'"),
        ("simulate", ["rig.toml"], {"out": "rig.toml/below"}, "cannot be written"),
        ("build", ["rig.toml"], {"board": "arty"}, "arty"),
        ("build", ["rig.toml"], {"spare_percent": -5}, "--spare-percent: must be"),
        ("identify", ["rig.toml"], {"refit": True}, "holds no finished run"),
        ("identify", ["rig.toml"], {"flow": 0}, "--flow: must be"),
        ("identify", ["rig.toml"], {"port": "absent"}, "is absent"),
        ("measure", ["chirp", "m.csv"], {}, "no experiment 'chirp'"),
        ("measure", ["noise", "m.xlsx"], {}, ".csv, .npz or .mat"),
        ("load", ["rig.toml"], {"port": "absent"}, "is absent"),
        ("reproduce", [], {"out": "rig.toml/below"}, "cannot be written"),
    ],
)
def test_bad_input_raises_the_commands_error_with_its_cause(files, name, values, options, cause):
    with pytest.raises(CoandaError, match=re.escape(cause)) as raised:
        getattr(workflows, name)(*values, **options)
    printed = run(*as_arguments(name, *values, **options), "--json")
    assert (printed.exit_code, json.loads(printed.stdout)) == (raised.value.exit_code, {"error": str(raised.value)})


def test_a_failed_verification_is_returned_and_its_command_exits_1(files, monkeypatch):
    monkeypatch.setattr(sim, "verify", lambda *_, **__: Verification(samples=9, mismatches=2, failure="Sample 7."))
    found, printed = workflows.verify("rig.toml"), run("verify", "rig.toml", "--json")
    assert (found.passed, found.mismatches, printed.exit_code) == (False, 2, 1)
    assert json.loads(printed.stdout) == plain(found) | {"error": found.failure}


def test_simulate_writes_its_samples_and_a_plot_to_the_output_folder(files):
    found = workflows.simulate("rig.toml", out="o")
    assert (found.trace, found.report) == (Path("o/simulation.csv").resolve(), Path("o/simulation.html").resolve())
    trace = np.genfromtxt(found.trace, delimiter=",", names=True)
    risen = trace["time_s"][np.argmax(trace["output"] / trace["reference"][-1] >= 0.9)]
    assert 1e3 * risen == pytest.approx(found.rise_ms)
    assert found.report.read_text().count("<svg") == 1


def test_a_report_neither_changes_nor_takes_the_callers_matplotlib_settings(files):
    with matplotlib.rc_context({"axes.facecolor": "#123456", "text.usetex": True}):
        before = matplotlib.rcParams.copy()
        page = workflows.simulate("rig.toml").report.read_text()
        assert matplotlib.rcParams.copy() == before
    assert ("#123456" in page, "#e8ecf0" in page) == (False, True)


def test_simulate_still_gives_its_figures_where_the_default_folder_cannot_be_made(files):
    Path("build").touch()
    found = workflows.simulate("rig.toml")
    assert (found.rise_ms > 0, found.report) == (True, None)
    assert "cannot be written" in found.warnings[-1]


def test_jobs_can_use_a_board_that_is_already_open(board):
    rig = write(Path("rig.toml"), edited(PAPER, ("Piezo-fluidic amplifier at 40 lpm", "Renamed")))
    loaded = workflows.load(rig, port=board)
    noise = workflows.measure("noise", "noise.npz", seconds=0.05, port=board)
    assert (board.status().name, board.status().parameters_id) == ("Renamed", loaded.parameters_id)
    assert noise.rms == pytest.approx(np.load(noise.file)["measured"].std())


@pytest.mark.soak
def test_from_a_real_recording_to_a_verified_bitstream(others_data):
    for name in ("recordings/sysid/daisy_dryer.dat", "responses/stage.toml"):
        shutil.copy(others_data(name), ".")
    rig = workflows.fit("daisy_dryer.dat", period=0.08, rig="stage.toml", out="o").rig
    assert workflows.design(rig, out="o").worst_sensitivity <= 1.5
    assert workflows.verify(rig, out="o").passed
    assert b"\x7e\xaa\x99\x7e" in workflows.build(rig, board="icebreaker", out="o").bitstream.read_bytes()[:64]


def test_a_copy_of_a_result_keeps_what_its_json_leaves_out(files):
    found = workflows.simulate("rig.toml", reference=60)
    copy = dataclasses.replace(found, rise_ms=1.0)
    assert (copy.trace, copy.report, copy.warnings) == (found.trace, found.report, found.warnings)
    assert (copy.report.exists(), len(copy.warnings)) == (True, 1)


def test_a_design_and_a_fit_become_python_control_systems(files, no_rivals):
    designed, z = workflows.design("rig.toml"), np.exp(0.3j)
    controller, plant, loop = (designed.to_control(part) for part in ("controller", "plant", "loop"))
    gain, phase, *_ = control.stability_margins(control.frd(loop, np.geomspace(10, 3e4, 3000)))
    assert (20 * np.log10(gain), phase) == pytest.approx(
        (designed.margins.gain_db, designed.margins.phase_deg), abs=0.1
    )
    assert (loop(z), loop.dt) == pytest.approx((controller(z) * plant(z), 1e-4))
    fitted = workflows.fit("record.dat", period=1e-4, input=1, output=2, order=1).to_control()
    assert (fitted(z), fitted.dt) == pytest.approx((0.2 / z / (z - 0.8), 1e-4), rel=1e-3)
