from dataclasses import replace
from pathlib import Path

import pytest

from coanda.contract.formats import TABLE_HALF
from coanda.contract.schedule import OUTPUT_TERMS
from coanda.design import design_controller, quantise
from coanda.design.controller.design_file import design_text
from coanda.design.rig.reader import changed, example_text
from coanda.hdl.verilog import core_verilog
from coanda.sim.benches import verification
from coanda.sim.benches.verification import Job, run_bench
from support import example_design, example_parameters, parameters_of, run, run_json, write

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("example", ["paper", "baseband"])
def test_the_examples_verify(example):
    found = run_json("verify", write(Path("rig.toml"), example_text(example)))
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
def test_verify_catches_a_fault_that_the_integer_model_shares(monkeypatch, fault, signal):
    stored = write(Path("design.json"), design_text(example_design(), fault(example_parameters()), []))
    monkeypatch.setattr(verification, "SAMPLES", 25_000)
    result = run("verify", stored)
    assert result.exit_code == 1
    assert "Error: Sample " in result.stderr
    assert f"`{signal}` is" in result.stderr
    assert "floating-point reference" in result.stderr
    assert "drive_valid" in Path("build/failure.vcd").read_text()


def test_verify_catches_rtl_that_differs_from_the_integer_model_by_one_bit():
    parameters = example_parameters()
    other = replace(parameters, settings=replace(parameters.settings, high=parameters.settings.high - 1))
    found = run_bench(Job(example_design(), parameters, 5000), core_verilog(other), Path())
    assert found.mismatches > 0
    assert "the integer model has" in found.failure
    assert found.waveform.stat().st_size > 10_000


def test_a_controller_that_is_unstable_on_its_own_verifies():
    plant = {"numerator": [0, -0.1, 0.11], "denominator": [1, -1.7, 0.6], "delay_samples": 0, "unstable": True}
    design = design_controller(changed(example_design("baseband").rig, plant=plant))
    assert any("unstable on its own" in warning for warning in design.warnings)
    parameters = quantise(design).parameters
    assert run_bench(Job(design, parameters, 5000), core_verilog(parameters), Path()).failure is None
