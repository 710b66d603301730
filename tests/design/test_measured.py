"""Limits that hold on the measurement, where that has more in it than the model."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from coanda.design import design_controller, read_rig
from coanda.design.plant.cases import cases_of
from coanda.design.rig.reader import changed
from support import robust, run, run_json, tables_for, write, write_rig

RATE = 20e3
HZ = np.geomspace(3, 6000, 500)
LAG = {"numerator": [0.0, 0.1], "denominator": [1.0, -0.9]}
GENTLE = {"method": "pid", "ki": 5.0}


def stage(hz):
    s = 2j * np.pi * hz
    modes = ((400, 0.05, 0.8), (1100, 0.01, -0.12), (1900, 0.012, 0.06))
    return np.exp(-2e-4 * s) * sum(
        k / (1 + 2 * z * s / (2 * np.pi * f) + (s / (2 * np.pi * f)) ** 2) for f, z, k in modes
    )


def fitted(controller, *flags, plant=LAG):
    random = np.random.default_rng(1)
    values = stage(HZ) * (1 + 0.007 * (random.normal(size=len(HZ)) + 1j * random.normal(size=len(HZ))))
    np.savetxt("a.csv", np.transpose([HZ, values.real, values.imag]), delimiter=",", header="Frequency (Hz),Re,Im")
    return run_json("fit", "a.csv", "--rig", write_rig(tables_for(plant, RATE, **controller)), "--order", 2, *flags)


@pytest.mark.slow
def test_a_tone_is_rejected_on_the_measurement_and_a_disturbance_alone_changes_nothing():
    rig = read_rig(fitted(robust(1.6, 4) | {"max_states": 4})["rig"])
    write(Path("noise.csv"), "frequency_hz,density\n1,1e-4\n9000,1e-5\n")
    plain, disturbed = design_controller(rig), design_controller(changed(rig, disturbance={"file": "noise.csv"}))
    assert disturbed.law.integral_gain == plain.law.integral_gain
    design = design_controller(changed(rig, controller={"reject": [{"frequency_hz": 150.0}]}))
    assert true_peak(design, np.linspace(149.85, 150.15, 21)) <= 0.1
    assert true_peak(design) <= 1.6


def true_peak(design, hz=np.geomspace(3, RATE / 2, 20_000)):  # noqa: B008
    return 1 / np.abs(1 + stage(hz) * design.law.feedback.response(2 * np.pi * hz / RATE)).min()


@pytest.mark.slow
def test_robust_keeps_its_limit_on_modes_that_the_model_lacks():
    rig = read_rig(fitted(robust(1.5, 5))["rig"])
    design = design_controller(rig)
    assert true_peak(design) <= 1.5
    assert design.measured_sensitivity <= 1.5
    assert true_peak(design_controller(changed(rig, plant={"response": None}))) > 2


@pytest.mark.slow
def test_any_method_reports_and_warns_of_the_sensitivity_on_the_data(no_rivals):
    found = run_json("design", fitted({"method": "pid", "ki": 100.0, "kd": 2e-5, "filter_hz": 5000.0})["rig"])
    assert found["measured_sensitivity"] == pytest.approx(
        true_peak(design_controller(read_rig(found["rig"])), HZ), rel=0.03
    )
    assert found["measured_sensitivity"] > 1.1 * found["margins"]["peak_sensitivity"]
    assert any("on the measured response" in warning for warning in found["warnings"])
    assert "On the measurement" in Path(found["report"]).read_text()


def test_the_response_travels_with_the_rig_and_knows_its_noise():
    fitted(GENTLE)
    shutil.move("build", "elsewhere")
    measurement = cases_of(read_rig("elsewhere/rig.toml"))[0].measurement
    assert np.median(measurement.uncertainty / np.abs(measurement.values)) == pytest.approx(0.01, rel=0.3)


def test_a_time_record_gives_a_response_that_is_true_within_its_uncertainty():
    random = np.random.default_rng(2)
    top, bottom = [0, 0, 0, 0.02, -0.028, 0.0175], np.convolve([1, -0.95], [1, -1.5, 0.97])
    control = random.normal(size=20_000)
    measured = 2 + signal.lfilter(top, bottom, control) + 0.01 * random.normal(size=len(control))
    np.savetxt("a.csv", np.transpose([control, measured])[500:], delimiter=",", header="u,y", comments="")
    rig = write_rig(tables_for(LAG, RATE, **GENTLE))
    found = cases_of(read_rig(run_json("fit", "a.csv", "--period", 1 / RATE, "--rig", rig, "--order", 1)["rig"]))[0]
    hz, values, uncertainty = vars(found.measurement).values()
    truth = signal.freqz(top, bottom, hz, fs=RATE)[1]
    assert np.mean(np.abs(values - truth) < 2 * uncertainty + 0.02 * np.abs(truth)) > 0.95
    near_the_mode = np.abs(hz - 2240) < 100  # which a model of order 1 lacks
    assert np.abs(values[near_the_mode]).max() == pytest.approx(np.abs(truth[near_the_mode]).max(), rel=0.15)


def test_a_fit_keeps_the_cases_and_their_files():
    fitted(GENTLE, "--out", "first")
    case = read_rig("first/rig.toml").plant.model_dump(exclude_unset=True)
    case["response"] = str(Path(case["response"]).relative_to(Path.cwd()))
    cases = cases_of(read_rig(fitted(GENTLE, "--out", "deep/second", plant=LAG | {"cases": {"cold": case}})["rig"]))
    assert [(each.name, len(each.measurement.values)) for each in cases] == [(None, 500), ("cold", 500)]


DAMAGE = {
    "missing": lambda text: None,
    "empty": lambda text: "",
    "cut at a line": lambda text: "".join(text.splitlines(keepends=True)[:200]),
    "not a number": lambda text: text.replace("\n3,", "\n3,nan,0,0\n3.01,", 1),
    "a time record": lambda text: "t,u,y\n" + "".join(f"{n},1,2\n" for n in range(500)),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_missing_or_damaged_response_is_an_error(name):
    rig = fitted(GENTLE)["rig"]
    (path,) = Path("build").glob("response-*.csv")
    text = DAMAGE[name](path.read_text())
    path.unlink() if text is None else write(path, text)
    for command in ("design", "simulate"):
        result = run(command, rig)
        assert (result.exit_code, "plant.response" in result.stderr, path.name in result.stderr) == (2, True, True)
