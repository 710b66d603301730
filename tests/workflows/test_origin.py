"""Every capture, measurement and report says where it came from."""

import json
import shutil
from datetime import datetime
from importlib import metadata
from pathlib import Path

import pytest

from coanda import workflows
from coanda.host import CheckError
from support import run, run_json, write
from virtual import holding

WRITERS = {
    "capture": lambda board, file: board.record(file, 0.01, progress=lambda *_: board.set_reference(60)),
    "slow log": lambda board, file: board.record(file, 0.05, rate_hz=100),
    "waveform": lambda board, file: board.play([0, 0.01], [50, 55], capture=file),
    "noise in the loop": lambda board, file: workflows.measure("noise", file, seconds=0.01, port=board),
    "noise": lambda board, file: board.stop() or workflows.measure("noise", file, seconds=0.01, port=board),
}


@pytest.mark.parametrize(("job", "file"), [*zip(WRITERS, ["c.csv", "c.npz", "c.mat", "n.csv", "n.mat"], strict=True)])
def test_a_file_says_how_things_stood_at_its_start(board, job, file):
    holding(board)
    WRITERS[job](board, file)
    origin, now = run_json("inspect", file)["origin"], board.status()
    assert datetime.fromisoformat(origin.pop("date")).utcoffset() is not None
    assert origin == {
        "version": metadata.version("coanda"),
        "parameters_id": now.parameters_id,
        "name": "Piezo-fluidic amplifier at 40 lpm",
        "unit": "Pa",
        "tare_v": pytest.approx(1, abs=1e-4),
        "reference": pytest.approx(50, abs=0.02),
        "meter": None,
    }
    assert now.parameters_id in run("inspect", file).stdout
    assert sorted(path.name for path in Path().iterdir()) == [file, f"{file}.origin.json"]


def test_a_csv_keeps_its_header_and_a_part_of_a_measurement_has_its_origin_too(board):
    with pytest.raises(CheckError, match="rows are saved"):
        workflows.measure("noise", "n.csv", seconds=0.1, port=board, progress=lambda *_: board.stop())
    assert Path("n.csv").read_text().startswith("time_s,measured,control_v\n0,")
    assert workflows.inspect("n.csv").origin.unit == "Pa"


def relabelled(**changes):
    label = Path("c.csv.origin.json")
    write(label, json.dumps(json.loads(label.read_text()) | changes))


SPOILERS = {
    "the file is replaced": lambda: write(Path("c.csv"), "time_s,y\n0,1\n1,2\n2,4\n"),
    "the label is cut short": lambda: write(Path("c.csv.origin.json"), '{"format": 1, "da'),
    "the label is no object": lambda: write(Path("c.csv.origin.json"), "[1]"),
    "a value is wrong": lambda: relabelled(tare_v="high"),
    "a text is missing": lambda: relabelled(name=None),
    "the label is newer": lambda: relabelled(format=2),
}


@pytest.mark.parametrize("how", SPOILERS)
def test_a_label_that_cannot_be_trusted_is_not_shown_and_the_file_still_opens(board, how):
    board.record("c.csv", 0.002)
    shutil.copy("c.csv", "alone.csv")
    SPOILERS[how]()
    found, alone = workflows.inspect("c.csv"), workflows.inspect("alone.csv")
    assert (found.origin, "origin is not known" in found.warnings[-1]) == (None, True)
    assert (alone.origin, alone.warnings) == (None, [])


def test_a_simulation_is_labelled_as_one_and_its_report_has_the_date_the_version_and_the_id(paper_file):
    found = workflows.simulate(paper_file)
    origin, page = workflows.inspect(found.trace).origin, found.report.read_text()
    assert origin.name.endswith("(simulated)")
    assert f" · coanda {origin.version} · parameters {origin.parameters_id}</p>" in page
    assert datetime.fromisoformat(page.partition('<p class="small">')[2].partition(" · ")[0]).utcoffset() is not None
