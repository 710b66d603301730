"""Identification from end to end, on virtual boards whose rigs `identify` is not told."""

from pathlib import Path

import numpy as np
import pytest
import tomlkit

from coanda.design import design_controller, read_rig
from coanda.design.controller.analysis import margins
from coanda.design.identification import dynamics
from coanda.design.plant.curve import curve_of
from coanda.design.plant.model import plant_of
from coanda.design.rig.reader import changed
from coanda.host import Experiments
from plants import modes
from support import edited, example_design, only, parameters_of, run, run_json, write
from virtual import serving

pytestmark = pytest.mark.slow


PAPER, STAGE = example_design().rig, example_design("baseband").rig
WRONG_PAPER = changed(
    PAPER, plant=modes(50e3, 0.15, [], [300]) | {"delay_samples": 5}, actuator={"curve": None}, flow=None
)
PAPERS, STAGES = "the paper's", "a stage with two sharp modes and no carrier"
# Each is what the board is built from and `identify` is given, the truth, and the last resonance.
RIGS = {
    PAPERS: (WRONG_PAPER, PAPER, 715),
    "a slower valve with a zero outside the circle": (
        WRONG_PAPER,
        changed(
            PAPER,
            plant=modes(50e3, 0.18, [(420, 0.2)], [900], [-1500]) | {"delay_samples": 55},
            actuator={"curve": {"numerator": [0.0, 2.0, 0.5], "denominator": [1.0, 1.5]}},
        ),
        420,
    ),
    STAGES: (
        STAGE,
        changed(
            STAGE,
            plant=modes(10e3, -0.6, [(260, 0.08), (930, 0.04)]) | {"delay_samples": 6},
            actuator={"curve": {"numerator": [0.0, 1.0, 0.1, -0.2]}},
            twin={"turbulence_rms": 0.5, "tones": [{"frequency_hz": 50.0, "amplitude": 0.2}]},
        ),
        930,
    ),
}


def rig_file(rig, *left_out):
    tables = rig.model_dump(exclude_unset=True, exclude_none=True, exclude=set(left_out))
    return write(Path("guess.toml"), tomlkit.dumps(tables))


def assert_matches(found, truth, last_resonance_hz):
    angles = 2 * np.pi * np.linspace(1, last_resonance_hz, 500) / truth.sample_rate_hz
    ratio = plant_of(found).response(angles) / plant_of(truth).response(angles)
    assert np.abs(20 * np.log10(np.abs(ratio))).max() < 1
    assert np.abs(np.degrees(np.angle(ratio))).max() < 5
    amplitude = np.linspace(*truth.actuator.limits_volts, 200)
    assert (
        np.abs(curve_of(found.actuator)(amplitude) - curve_of(truth.actuator)(amplitude)).max() < 0.02 * amplitude[-1]
    )
    design = design_controller(found)
    real = margins(plant_of(truth), design.law.feedback, truth.sample_rate_hz)
    assert real.gain_db == pytest.approx(design.margins.gain_db, abs=1)
    assert real.phase_deg == pytest.approx(design.margins.phase_deg, abs=3)


@pytest.mark.parametrize("name", only([STAGES], list(RIGS)))
def test_an_unknown_rig_is_identified_within_30_seconds(name):
    guess, truth, last_resonance_hz = RIGS[name]
    built = parameters_of(PAPER if guess is WRONG_PAPER else guess)  # which other tests have compiled
    with serving(parameters=built, rig=truth) as server:
        run_json("load", rig_file(guess), "--port", server.url)
        result = run_json("identify", rig_file(guess), "--port", server.url)
        assert server.board.probes.peak_drive <= truth.actuator.peak_volts
        assert server.board.probes.drive == 0
    found = read_rig(result["rig"])
    assert result["rig_seconds"] < 30
    assert_matches(found, truth, last_resonance_hz)
    measured_with = run_json("inspect", Path(result["measurements"]) / "noise.npz")["origin"]["parameters_id"]
    assert measured_with == run_json("inspect", found.plant.response)["origin"]["parameters_id"]
    assert f"parameters {measured_with}" in Path(result["report"]).read_text()
    assert found.twin.turbulence_rms == pytest.approx(truth.twin.turbulence_rms, rel=0.2)
    assert design_controller(found).open_loop_rms == pytest.approx(truth.twin.turbulence_rms, rel=0.2)
    assert sum("reject = [{ frequency_hz = " in warning for warning in result["warnings"]) == len(truth.twin.tones)
    if truth.actuator.carrier_hz:
        assert result["recommended_carrier_hz"] == pytest.approx(2750, abs=150)

    # With the board gone, the same measurements give the same rig, even from a file with no plant or controller.
    again = read_rig(run_json("identify", rig_file(guess, "plant", "controller"), "--refit")["rig"])
    assert (again.controller.method, again.model_copy(update={"controller": found.controller})) == ("robust", found)


def test_a_rig_with_no_plant_and_no_controller_is_loaded_with_one_that_does_nothing():
    with serving(parameters=parameters_of(STAGE), rig=STAGE) as server:
        loaded = run_json("load", rig_file(STAGE, "plant", "controller"), "--port", server.url)
        assert "has no controller" in loaded["warnings"][0]
        for command in (["start"], ["set", 5], ["capture", "idle.csv", "--seconds", 0.3]):
            run_json(*command, "--port", server.url)
        assert server.board.probes.peak_drive == 0


@pytest.mark.soak
def test_an_actuator_that_saturates_gives_a_rig_that_verifies(fewer_tones, instant_verify):
    truth = changed(STAGE, actuator={"curve": {"numerator": [0.0, 1.0], "denominator": [1.0, 0.0, 0.99]}})
    with serving(parameters=parameters_of(STAGE), rig=truth) as server:
        result = run_json("identify", rig_file(STAGE), "--port", server.url)
    assert not any("inverse table" in warning for warning in result["warnings"])
    assert run_json("verify", result["rig"])["passed"]


def test_an_interrupted_run_resumes_and_flows_combine(monkeypatch):
    flow = {"design_lpm": 10.0, "range_lpm": [10.0, 20.0], "lpm": [10.0, 20.0], "relative_gain": [1.0, 0.7]}
    truth, guess = changed(STAGE, plant={"delay_samples": 8}, flow=flow), rig_file(changed(STAGE, name="<script>"))
    tones, tone = [], Experiments.tone

    def interrupted_once(self, frequency_hz, *arguments, **options):
        tones.append(frequency_hz)
        if len(tones) == 12:
            raise KeyboardInterrupt
        return tone(self, frequency_hz, *arguments, **options)

    monkeypatch.setattr(Experiments, "tone", interrupted_once)
    monkeypatch.setattr(dynamics, "_PAPER_GRID_HZ", np.arange(60.0, 900.0, 30.0))  # fewer tones, to save time
    with serving(parameters=parameters_of(STAGE), rig=truth, flow_lpm=10) as server:
        assert run("identify", guess, "--flow", 10, "--port", server.url).exit_code == 130
        assert server.board.probes.drive == 0
        assert "Resuming" in run("identify", guess, "--flow", 10, "--port", server.url).stdout
    assert len(tones) == len(set(tones)) + 1
    with serving(parameters=parameters_of(STAGE), rig=truth, flow_lpm=20) as server:
        result = run_json("identify", guess, "--flow", 20, "--port", server.url)
    found = read_rig(result["rig"])
    assert (found.flow.lpm, found.flow.design_lpm) == ([10, 20], 10)
    assert found.flow.relative_gain == pytest.approx([1, 0.7], abs=0.01)
    assert any("it is interpolated" in warning for warning in result["warnings"])
    report = Path(result["report"]).read_text()
    assert "Across flows" in report
    assert "<h1>&lt;script&gt;</h1>" in report
    assert "<script" not in report

    # One of the flows, as though measured with another carrier.
    manifest = Path("build/measurements/10-lpm/run.json")
    write(manifest, edited(manifest.read_text(), ('"carrier_hz": 0.0', '"carrier_hz": 900.0')))
    with serving(parameters=parameters_of(STAGE), rig=truth, flow_lpm=20) as server:
        for how in (["--refit"], ["--port", server.url]):
            result = run("identify", guess, "--flow", 20, *how)
            assert (result.exit_code, "a carrier of 900 Hz" in " ".join(result.stderr.split())) == (2, True)
        assert server.board.probes.peak_drive == 0
