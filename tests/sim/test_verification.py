from dataclasses import replace
from pathlib import Path

import pytest

from coanda.contract.formats import TABLE_HALF
from coanda.contract.microprogram import OUTPUT_TERMS
from coanda.design import design_controller
from coanda.design.controller.design_file import design_text
from coanda.design.rig.reader import changed
from coanda.hdl.verilog import core_verilog
from coanda.sim.benches import verification
from support import bench_failure, benched, example_design, example_parameters, parameters_of, run, run_json, write

pytestmark = pytest.mark.slow


def test_the_papers_rig_verifies(paper_file):
    found = run_json("verify", paper_file)
    assert found["passed"]
    assert found["samples"] >= 50_000
    assert found["mismatches"] == 0
    assert 0 < found["control_error_lsb"] <= 1
    assert 0 < found["drive_error_lsb"] <= 4
    assert found["latency_clocks"] <= 24


def flipped_sign(parameters):
    step = list(parameters.step)
    at = max(range(OUTPUT_TERMS + 20, len(step)), key=lambda at: step[at].exponent)
    step[at] = step[at]._replace(mantissa=-step[at].mantissa)
    return replace(parameters, step=tuple(step))


def wrong_table_entry(parameters):
    table = list(parameters.table)
    base, rise = table[TABLE_HALF + 80]
    table[TABLE_HALF + 80] = (base + 16, rise)  # 8 LSB
    return replace(parameters, table=tuple(table))


def no_anti_windup(_):
    return parameters_of(changed(example_design().rig, controller={"anti_windup": 0.0}))


@pytest.mark.parametrize(
    ("fault", "signal"), [(flipped_sign, "control"), (wrong_table_entry, "drive"), (no_anti_windup, "control")]
)
def test_the_bench_catches_a_fault_that_the_integer_model_shares(fault, signal):
    found = benched(example_design(), fault(example_parameters()), 25_000)
    assert (f"`{signal}` is" in found.failure, "floating-point reference" in found.failure) == (True, True)
    assert found.mismatches == 0


def test_verify_catches_rtl_that_differs_from_the_stored_parameters_by_one_bit(monkeypatch):
    parameters = example_parameters()
    other = replace(parameters, settings=replace(parameters.settings, high=parameters.settings.high - 1))
    monkeypatch.setattr(verification, "core_verilog", lambda _: core_verilog(parameters))
    monkeypatch.setattr(verification, "SAMPLES", 5000)
    result = run("verify", write(Path("design.json"), design_text(example_design(), other, [])))
    assert (result.exit_code, "Error: Sample " in result.stderr, "the integer model has" in result.stderr) == (
        1,
        True,
        True,
    )
    assert "drive_valid" in Path("build/failure.vcd").read_text()
    assert Path("build/failure.vcd").stat().st_size > 10_000


def test_a_controller_that_is_unstable_on_its_own_verifies():
    plant = {"numerator": [0, -0.1, 0.11], "denominator": [1, -1.7, 0.6], "delay_samples": 0, "unstable": True}
    design = design_controller(changed(example_design("baseband").rig, plant=plant))
    assert any("unstable on its own" in warning for warning in design.warnings)
    assert bench_failure(design) is None
