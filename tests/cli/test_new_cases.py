"""`fit --case` and `identify --case` add a plant to a rig file, and change nothing else in it."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tomlkit

from coanda.design import read_rig
from coanda.design.fitting import Fit
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.design.plant.model import plant_of
from coanda.design.rig.reader import changed, example_text, parse_rig
from coanda.design.rig.writer import RigDraft
from coanda.workflows.identification.store import Store
from support import example_design, parameters_of, run, run_json, write
from virtual import serving

pytestmark = pytest.mark.slow
TEXT, STAGE = example_text("baseband"), example_design("baseband").rig
HZ = np.geomspace(5, 3000, 60)


def response_of(rig, case=None):
    return plant_of(rig, case).response(2 * np.pi * HZ / 1e4)


def sweep(gain):
    values = gain * response_of(STAGE)
    np.savetxt("a.csv", np.transpose([HZ, values.real, values.imag]), delimiter=",", header="f (Hz),Real,Imaginary")
    return "a.csv"


def all_but_cases(rig):
    return rig.model_dump(exclude={"plant": {"cases"}})


def test_cases_are_collected_in_one_file():
    run_json("fit", sweep(0.7), "--rig", write(Path("own.toml"), TEXT), "--case", "heavy")
    found = read_rig(run_json("fit", sweep(1.2), "--rig", "build/rig.toml", "--case", "1.5 kg")["rig"])
    assert all_but_cases(found) == all_but_cases(STAGE)
    for name, gain in (("heavy", 0.7), ("1.5 kg", 1.2)):
        assert response_of(found, name) == pytest.approx(gain * response_of(STAGE), rel=0.01)
        assert Path(found.plant.cases[name].response).exists()
    assert set(TEXT.splitlines()) <= set(Path("build/rig.toml").read_text().splitlines())

    both = Path("build/rig.toml").read_text()
    run_json("fit", "a.csv", "--rig", "build/rig.toml", "--case", "heavy")
    assert response_of(read_rig("build/rig.toml"), "heavy") != pytest.approx(response_of(found, "heavy"), rel=0.1)
    assert both in [path.read_text() for path in Path("build").glob("rig.earlier-*.toml")]
    again = run_json("fit", "a.csv", "--rig", "own.toml", "--case", "heavy")
    assert any("no longer has '1.5 kg'" in warning for warning in again["warnings"])


OLD = "numerator = [0.0, 0.5], denominator = [1.0, -0.5]"
LAYOUTS = {
    "no cases": TEXT,
    "another case, last": TEXT + "\n[plant.cases.other]\nnumerator = [0.0, 0.5]\ndenominator = [1.0, -0.5]\n",
    "the case, in s": TEXT + "\n[plant.cases.NAME]\nat = 3\n[plant.cases.NAME.continuous]\npoles = [-9]\ngain = 9\n",
    "inline": TEXT.replace("delay_samples = 2", f"delay_samples = 2\ncases = {{ other = {{ {OLD} }} }}"),
    "all dotted": TEXT.replace(
        "delay_samples = 2", "delay_samples = 2\ncases.other.numerator = [0.5]\ncases.other.denominator = [1.0]"
    ),
    "dotted": TEXT.replace("delay_samples = 2", f"delay_samples = 2\ncases.other = {{ {OLD} }}"),
}


@pytest.mark.parametrize("name", ["heavy", 'a.b "c" # ]', "überladen"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_name_goes_into_any_layout(layout, name):
    text = LAYOUTS[layout].replace("NAME", tomlkit.key(name).as_string())
    draft, before = RigDraft(text, name), parse_rig(text)
    draft.set_plant(Fit([0.0, 0.2], [1.0, -0.8], 1, 1e-4), False, FrequencyResponse(HZ, HZ + 0j, HZ))
    after = parse_rig(draft.text())
    assert (all_but_cases(after), set(after.plant.cases)) == (all_but_cases(before), {*before.plant.cases, name})
    new = after.plant.cases[name]
    assert (new.numerator, new.continuous, new.at) == ([0.0, 0.2], None, 3 if "in s" in layout else None)


FULL = TEXT + "".join(f"[plant.cases.c{n}]\nnumerator = [0.5]\ndenominator = [1.0]\n" for n in range(12))
NO_PLANT = (
    "format = 1\nsample_rate_hz = 10000\n[actuator]\nlimits_volts = [-1, 1]\n" + TEXT[TEXT.index("[controller]") :]
)


@pytest.mark.parametrize(
    ("text", "arguments", "words"),
    [
        (None, ["x"], "Name that file with --rig"),
        (TEXT, [" "], "give a name"),
        (TEXT, ["a\nb"], "on one line"),
        (FULL, ["x"], "12 cases, which is the limit"),
        (NO_PLANT, ["x"], "Find that first"),
        (TEXT, ["x", "--period", 1e-3], "every case shares the rig file's 10000 Hz"),
    ],
    ids=range(6),
)
def test_what_cannot_be_a_case_is_refused(text, arguments, words):
    result = run("fit", sweep(1), *(["--rig", write(Path("own.toml"), text)] if text else []), "--case", *arguments)
    assert (result.exit_code, words in " ".join(result.stderr.split()), Path("build").exists()) == (2, True, False)


def test_each_case_has_a_folder_of_its_own():
    names = ["heavy", "Heavy", "../heavy", "..", "10-lpm", "ü" * 200, "ö" * 200]
    folders = {Store.for_run(Path("out"), None, name).folder.parent for name in names}
    assert {folder.parent for folder in folders} == {Path("out/measurements/cases")}
    assert len({folder.name.lower() for folder in folders}) == len(names)


def test_a_case_is_identified_behind_the_rig_files_curve(fewer_tones):
    rig = changed(STAGE, actuator={"curve": {"numerator": [0.0, 1.0, 0.0, -0.2]}})
    truth = changed(rig, plant={"numerator": [0.6 * each for each in STAGE.plant.numerator], "delay_samples": 4})
    file = write(Path("own.toml"), tomlkit.dumps(rig.model_dump(exclude_unset=True, exclude_none=True)))
    other = write(Path("other.toml"), file.read_text().replace("carrier_hz = 0.0", "carrier_hz = 900.0"))
    with serving(parameters=parameters_of(STAGE), rig=truth) as server:
        assert "shares one carrier" in " ".join(
            run("identify", other, "--case", "x", "--port", server.url).stderr.split()
        )
        assert server.board.probes.peak_drive == 0
        result = run_json("identify", file, "--case", "heavy", "--port", server.url)
    found = read_rig(result["rig"])
    assert all_but_cases(found) == all_but_cases(rig)
    assert response_of(found, "heavy")[HZ < 400] == pytest.approx(response_of(truth)[HZ < 400], rel=0.03)
    assert read_rig(run_json("identify", file, "--case", "heavy", "--refit")["rig"]) == found
    assert "holds no finished run" in " ".join(run("identify", file, "--refit").stderr.split())


def test_a_case_from_measurements_under_feedback():
    released = Path(__file__).parent.parent / "released" / "closed-loop-1"
    folder = Store.for_closed_loop(Path("build"), "again").folder
    shutil.copytree(released / "measurements" / "closed-loop", folder)
    found = read_rig(run_json("identify", released / "rig.toml", "--closed-loop", "--refit", "--case", "again")["rig"])
    assert found.plant.numerator == read_rig(released / "rig.toml").plant.numerator
    assert response_of(found, "again")[HZ < 400] == pytest.approx(response_of(found)[HZ < 400], rel=0.02)
