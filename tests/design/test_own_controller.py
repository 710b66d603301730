import numpy as np
import pytest

from coanda.contract.formats import Inputs
from coanda.design import design_controller, quantise
from coanda.design.rig.reader import changed, rig_from
from coanda.hdl.core.datapath import CoreModel
from coanda.sim import simulate
from support import bench_failure, example_design, only, run_json, tables_for, write_rig

LAG = {"continuous": {"numerator": [2.0], "denominator": [1e-4, 0.02, 1], "delay_s": 3.5e-4}}
NOTCH = {"frequency_hz": 900.0, "width_hz": 400.0, "depth_db": 20.0}
PID = {"method": "pid", "kp": 3.0, "ki": 150.0, "kd": 0.008, "filter_hz": 600.0}
CONTROLLERS = {
    "PID": PID,
    "notched PID": PID | {"notches": [NOTCH]},
    "PI": {"method": "pid", "kp": 1.0, "ki": 60.0},
    "P": {"method": "pid", "kp": 2.0},
    "PD": PID | {"ki": 0.0},
    "a gain": {"method": "custom", "a": [], "b": [], "c": [], "d": 1.5},
    "a leaky integrator": {"method": "custom", "a": [[0.9999]], "b": [1.0], "c": [0.005], "d": 1.0},
    "two integrators": {"method": "custom", "a": [[1, 1], [0, 1]], "b": [0.005, 5e-6], "c": [1, 0], "d": 1.0},
    "unstable alone": {"method": "custom", "a": [[1.001]], "b": [1.0], "c": [0.005], "d": 1.0},
}


def designed(name):
    return design_controller(rig_from(tables_for(LAG, 1e4, **CONTROLLERS[name])))


def test_a_pid_is_the_formula():
    hz = np.array([0.1, 3, 30, 200, 900])
    s, w = 2j * np.pi * hz, 2 * np.pi * 900
    formula = 3 + 150 / s + 0.008 * s / (1 + s / (2 * np.pi * 600))
    notch = (s**2 + 0.1 * 2 * np.pi * 400 * s + w**2) / (s**2 + 2 * np.pi * 400 * s + w**2)
    for name, expected in (("PID", formula), ("notched PID", formula * notch)):
        assert designed(name).law.feedback.response(2 * np.pi * hz / 1e4) == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", only(["PID", "notched PID", "a gain", "two integrators", "unstable alone"], list(CONTROLLERS))
)
def test_each_verifies_and_comes_back_from_a_limit(name):
    design = designed(name)
    assert bench_failure(design) is None
    trace = simulate(design, "windup", engine="fixed", ideal=True, reference=0.3).trace
    loop = 2 * design.law.feedback.response(1e-9).real
    rest = 0.3 if design.law.integral_gain or name == "two integrators" else 0.3 * loop / (1 + loop)
    assert trace.output[(trace.time_s > 0.4) | (trace.time_s == trace.time_s[-1])] == pytest.approx(rest, rel=0.03)


def test_two_integrators_whose_modes_nearly_cancel_are_quantised_with_no_raw_warning():
    controller = {"method": "custom", "a": [[1, 0], [1, 1]], "b": [1, 0], "c": [0.05, 0.0004], "d": 0.8}
    tables = tables_for({"continuous": {"numerator": [1.0], "denominator": [0.002, 1.0]}}, 1e4, **controller)
    with np.errstate(all="raise", under="ignore"):
        formats = quantise(design_controller(rig_from(tables))).formats
    assert all(word.headroom_bits >= 0 for word in formats)


@pytest.mark.parametrize("name", CONTROLLERS)
def test_each_takes_over_without_a_bump(name):
    design = designed(name)
    core, error = CoreModel(quantise(designed("PI")).parameters), 0 if design.law.integral_gain else 300
    for _ in range(200):
        before = core.step(Inputs(30_000, 25_000, 5300)).control
    before = core.step(Inputs(30_000, 25_000, 5000 + error)).control
    core.load(quantise(design).parameters)
    after = [core.step(Inputs(30_000, 25_000, 5000 + error, swap=n == 0)).control for n in range(3)]
    assert before > 10_000
    assert after == pytest.approx([before] * 3, abs=0.07 * (300 << 5))  # of what the error asks for


@pytest.mark.slow
def test_a_tuned_pid_given_back_by_its_gains_is_the_same_controller():
    tuned = run_json("design", write_rig(tables_for(LAG, 1e4, method="pid", max_sensitivity=1.5, max_noise_gain=20.0)))
    assert 1.49 < tuned["worst_sensitivity"] <= 1.5
    assert tuned["worst_noise_gain"] <= 20
    given = design_controller(rig_from(tables_for(LAG, 1e4, method="pid", **tuned["tuned_pid"])))
    assert given.worst_sensitivity == pytest.approx(tuned["worst_sensitivity"])


@pytest.mark.slow
def test_the_papers_lqg_given_back_as_custom_rejects_a_disturbance_alike(paper_file, no_rivals):
    found = run_json("design", paper_file)
    assert found["warnings"] == []
    custom = design_controller(changed(example_design().rig, controller={"method": "custom"} | found["controller"]))
    ours, theirs = (simulate(each, "disturbance", engine="fixed", ideal=True) for each in (custom, example_design()))
    assert ours.figures == pytest.approx(theirs.figures, rel=0.005)
    assert bench_failure(custom) is None


@pytest.mark.slow
def test_a_controller_far_slower_than_a_tuned_pid_is_warned_of():
    (warning,) = run_json("design", write_rig(tables_for(LAG, 1e4, method="pid", ki=0.5)))["warnings"]
    assert float(warning.split(" times slower")[0].split()[-1]) > 50
