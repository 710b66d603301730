from pathlib import Path

import numpy as np
import pytest

from coanda.contract import write_parameters
from coanda.design import design_controller
from coanda.design.controller.analysis import closed_loop_radius
from coanda.design.plant.flow import at_flow
from coanda.design.rig.reader import example_text
from coanda.sim import simulate
from support import example_design, example_parameters, robust, run, run_json, soak, tables_for, write, write_rig

# A flexible transmission, after Landau's benchmark.
LOADS = {
    None: {"numerator": [0, 0, 0, 0.28261, 0.50666], "denominator": [1, -1.41833, 1.58939, -1.31608, 0.88642]},
    "half": {"numerator": [0, 0, 0, 0.10276, 0.18123], "denominator": [1, -1.99185, 2.20265, -1.84083, 0.89413]},
    "<b>full": {"numerator": [0, 0, 0, 0.06408, 0.10407], "denominator": [1, -2.09679, 2.31962, -1.93353, 0.87129]},
}
THREE_LOADS = LOADS[None] | {"cases": {name: load for name, load in LOADS.items() if name}}


@pytest.mark.slow
def test_three_loads_share_one_controller():
    found = run_json("design", write_rig(tables_for(THREE_LOADS, 20, **robust(2.0, 10))))
    a, b, c, d = (np.array(found["controller"][key]) for key in "abcd")
    top, bottom = np.poly(a - b @ c) + (d[0, 0] - 1) * np.poly(a), np.poly(a)
    z = np.exp(1j * np.linspace(1e-3, np.pi, 4000))
    for load, shown in zip(LOADS.values(), found["cases"], strict=True):
        open_loop = np.convolve(load["denominator"], bottom)
        loops = [open_loop + gain * np.convolve(load["numerator"], top) for gain in (0.9, 1, 1.1)]
        assert max(np.abs(np.roots(loop)).max() for loop in loops) < 1
        peak = max(np.abs(np.polyval(open_loop, z) / np.polyval(loop, z)).max() for loop in loops)
        assert peak <= 2
        assert shown["worst_sensitivity"] == pytest.approx(peak, rel=2e-3)
    assert [shown["name"] for shown in found["cases"]] == list(LOADS)
    report = Path(found["report"]).read_text()
    assert ("&lt;b&gt;full" in report, "<b>full" in report) == (True, False)


def test_a_controller_that_loses_one_case_is_refused_by_its_name():
    plant = {"numerator": [0, 0.1], "denominator": [1, -0.9]}
    tables = tables_for(plant | {"cases": {"late": plant | {"delay_samples": 60}}}, 100, method="pid", ki=10.0)
    result = run("design", write_rig(tables))
    assert (result.exit_code, "unstable on [plant.cases.late]" in result.stderr) == (2, True)


@pytest.mark.slow
@pytest.mark.parametrize(("flow", "iae_ms"), [(30, 1.95), soak(40, 1.75), soak(54, 1.75)])
def test_a_design_for_one_flow(flow, iae_ms):
    whole = example_design("robust")
    design = design_controller(whole.rig, flow=flow)
    feedback, angles = design.law.feedback, np.geomspace(1e-4, np.pi, 3000)
    assert simulate(design, "disturbance", engine="fixed", ideal=True).figures["iae_ms"] <= iae_ms
    for near in np.linspace(0.95 * flow, min(1.05 * flow, 54), 21):
        loop = at_flow(whole.plant, whole.rig, near).response(angles) * feedback.response(angles)
        assert 1 / np.abs(1 + loop).min() <= 1.58
    (warning,) = design.warnings
    assert f"for {flow} lpm alone" in warning
    lost = [at for at in range(15, 59) if closed_loop_radius(at_flow(whole.plant, whole.rig, at), feedback) >= 1]
    assert ("unstable from" in warning) == bool(lost)
    if lost:
        assert float(warning.split("unstable from ")[1].split()[0]) == pytest.approx(lost[0], abs=1.01)


def test_load_takes_a_flow_for_a_rig_file_alone(server, board, paper_file):
    before = board.status().parameters_id
    assert "30 lpm alone" in run_json("load", paper_file, "--flow", 30, "--port", server.url)["warnings"][0]
    assert (board.status().parameters_id != before, "30 lpm alone" in board.status().name) == (True, True)
    result = run("load", write_parameters(example_parameters(), "a.json"), "--flow", 30, "--port", server.url)
    assert (result.exit_code, "--flow" in result.stderr) == (2, True)


@pytest.mark.parametrize(("example", "flow", "words"), [("paper", 56, "19 to 54"), ("baseband", 30, "no [flow]")])
def test_a_flow_that_the_rig_lacks_is_refused(example, flow, words):
    result = run("design", write(Path("rig.toml"), example_text(example)), "--flow", flow)
    assert (result.exit_code, words in result.stderr) == (2, True)
