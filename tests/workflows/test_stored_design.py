"""A design is made once: design.json, and the cache."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from coanda import sim, workflows
from coanda.contract import InputError, read_parameters, write_parameters
from coanda.contract.checked_json import checked_text
from coanda.design import design_controller, quantise
from coanda.design.controller.design_file import design_text
from coanda.design.rig.reader import example_text, parse_rig, rig_from
from coanda.sim.benches.scoreboard import Verification
from coanda.workflows.controller import preparation
from coanda.workflows.controller.preparation import prepare, prepare_file
from support import PAPER, edited, example_design, example_parameters, run, run_json, tables_for, write, write_rig

LAG = {"numerator": [0.0, 0.1], "denominator": [1.0, -0.9], "delay_samples": 2}
NOTCHED = {"method": "pid", "kp": 1.0, "ki": 50.0, "notches": [{"frequency_hz": 900.0, "width_hz": 400.0}]}


@pytest.fixture
def stored():
    return write(Path("design.json"), design_text(example_design(), example_parameters(), ["Mind this."]))


@pytest.fixture
def designs_made(monkeypatch, tmp_path):
    made = []
    monkeypatch.setenv("COANDA_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(
        preparation, "design_controller", lambda rig, flow, **_: made.append(flow) or design_controller(rig, flow=flow)
    )
    return made


@pytest.mark.slow
def test_a_design_for_one_flow_has_one_id_in_every_job_and_in_a_capture(
    paper_file, server, instant_tools, monkeypatch, no_rivals
):
    designed = run_json("design", paper_file, "--flow", 30)
    path, wanted = shutil.move(designed["design"], "moved.json"), designed["parameters_id"]
    assert wanted != prepare_file(paper_file).parameters_id
    paper_file.unlink()
    verified = []
    monkeypatch.setattr(preparation, "design_controller", None)
    monkeypatch.setattr(sim, "verify", lambda *_, parameters, **__: verified.append(parameters) or Verification(1))
    for job in (("verify",), ("export",), ("build",), ("load", "--port", server.url)):
        assert run_json(*job, path)["parameters_id"] == wanted
        assert wanted in run(*job, path).stdout
    assert verified[0] == read_parameters(designed["parameters"]) == read_parameters(path)
    run_json("capture", "c.csv", "--seconds", 0.01, "--port", server.url)
    assert run_json("inspect", "c.csv")["origin"]["parameters_id"] == wanted
    assert wanted in workflows.simulate(path, engine="fixed").report.read_text()
    assert wanted in Path(designed["report"]).read_text()

    assert "30 lpm alone" in run_json("load", path, "--flow", 30, "--port", server.url)["warnings"][0]
    for job in (("load", path), ("measure", "loop", "l.csv", "--rig", path)):
        refused = run(*job, "--flow", 40, "--port", server.url)
        assert (refused.exit_code, "a design for 30 lpm" in refused.stderr) == (2, True)


@pytest.mark.parametrize(
    "rig",
    [
        parse_rig(PAPER),
        rig_from(tables_for(LAG, 1e4, **NOTCHED)),
        rig_from(tables_for(LAG, 1e4, method="custom", a=[], b=[], c=[], d=1.5)),
        pytest.param(parse_rig(example_text("robust")), marks=pytest.mark.slow),
    ],
    ids=["lqg", "pid", "a gain", "robust"],
)
def test_each_method_comes_back_as_it_was_made(rig, monkeypatch):
    monkeypatch.setenv("COANDA_CACHE", "cache")  # a search ends a little elsewhere with another count of BLAS threads
    made = design_controller(rig)
    text = design_text(made, parameters := quantise(made).parameters, [])
    found = prepare_file(write(Path("design.json"), text))
    assert design_text(found.design, found.parameters, []) == text
    assert (found.design.rig, found.design.pid, type(found.design.controller)) == (rig, made.pid, type(made.controller))
    assert found.design.worst_sensitivity == pytest.approx(made.worst_sensitivity, rel=1e-9)
    assert quantise(found.design).parameters == found.parameters == parameters == prepare(rig).parameters


def with_a_response(gain=1.0):
    hz = np.geomspace(5, 4000, 40)
    z = np.exp(2j * np.pi * hz / 1e4)
    values = gain * 0.1 / (z - 0.9) / z**2
    rows = np.transpose([hz, values.real, values.imag, 0.01 * np.abs(values)])
    np.savetxt("r.csv", rows, delimiter=",", header="frequency_hz,real,imaginary,uncertainty", comments="")
    return write_rig(tables_for(LAG | {"response": "r.csv"}, 1e4, **NOTCHED))


def test_it_holds_the_measured_response_and_no_path():
    made = prepare_file(with_a_response(1.3))
    text = design_text(made.design, made.parameters, [])
    Path("r.csv").unlink()
    found = prepare_file(write(Path("design.json"), text)).design
    assert found.measured_sensitivity == made.design.measured_sensitivity > found.margins.peak_sensitivity
    assert str(Path.cwd()) not in text


def resealed(text, **changes):
    return checked_text({key: value for key, value in json.loads(text).items() if key != "checksum"} | changes)


DAMAGE = {
    "cut short": (lambda text: text[: len(text) // 2], "damaged stored design"),
    "an edited rig": (lambda text: edited(text, ('"delay_samples": 36', '"delay_samples": 37')), "as after an edit"),
    "newer": (lambda text: resealed(text, format=3), "Upgrade coanda"),
    "another id": (lambda text: resealed(text, parameters_id="0badc0de"), "its parameters_id is not"),
    "empty": (lambda text: "", "damaged"),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_one_that_is_damaged_edited_or_newer_is_refused_by_every_job(stored, server, name):
    change, cause = DAMAGE[name]
    write(stored, change(stored.read_text()))
    on_a_board = [("load", "--port", server.url), ("measure", "loop", "l.csv", "--port", server.url, "--rig")]
    for job in [("simulate",), ("verify",), ("prove",), ("export",), ("build",), *on_a_board]:
        result = run(*job, stored)
        assert (result.exit_code, "design.json: " in result.stderr, cause in result.stderr) == (2, True, True), job


def test_one_that_another_program_saved_again_is_not_damaged(stored):
    stored.write_bytes(json.dumps(json.loads(stored.read_text()), sort_keys=True).encode("utf-16"))
    assert (prepare_file(stored).parameters, prepare_file(stored).warnings) == (example_parameters(), ["Mind this."])


def test_each_kind_of_file_is_named_where_it_cannot_serve(stored):
    with pytest.raises(InputError, match="is a parameter file, which holds no model"):
        workflows.export(write_parameters(example_parameters(), "p.json"))
    with pytest.raises(InputError, match="a rig file is needed here"):
        workflows.design(stored)


def test_the_cache_follows_a_rigs_content_its_response_and_the_flow(designs_made, paper_file):
    first = prepare_file(paper_file)
    assert prepare_file(write(Path("copy.toml"), f"# A remark.\n{PAPER}")).parameters == first.parameters
    assert designs_made == [None]
    prepare_file(paper_file, flow_lpm=30)
    prepare_file(write(Path("copy.toml"), edited(PAPER, ("= 1e6", "= 2e6"))))
    for gain in (1.0, 1.0, 1.1):
        prepare_file(with_a_response(gain))
    assert designs_made == [None, 30, None, None, None]


def test_a_damaged_cache_is_made_again_and_one_that_cannot_be_written_is_done_without(designs_made, paper_file):
    first = prepare_file(paper_file).parameters
    (entry,) = (path for path in Path("cache/designs").iterdir() if not path.suffix)
    write(entry, entry.read_text()[:-99])
    assert prepare_file(paper_file).parameters == prepare_file(paper_file).parameters == first
    assert len(designs_made) == 2
    shutil.rmtree("cache")
    Path("cache").touch()
    assert prepare_file(paper_file).parameters == first
