import pytest

from coanda.design.rig.reader import changed
from coanda.sim.proofs import runner
from coanda.sim.proofs.core_properties import UnderTheCeiling
from coanda.sim.proofs.runner import prove_one
from support import example_design, example_parameters, only, parameters_of, run_json

pytestmark = pytest.mark.slow


NAMES = [
    *("ceiling", "silence", "stop_time", "stop_holds", "stop_ends_repeating", "hold_freezes"),
    *("no_wrap", "bank_swap", "bad_crc", "deadline"),
]
OF_THE_CORE = [name for name in NAMES if name not in ("stop_time", "stop_ends_repeating", "bad_crc")]


@pytest.mark.parametrize("name", NAMES)
def test_each_property_is_proved(name, tmp_path):
    assert [kind.name for kind in runner.PROPERTIES] == NAMES
    assert runner.meets(runner.PROPERTIES[NAMES.index(name)](example_parameters(), 12e6), "prove", "PASS", tmp_path)


@pytest.mark.parametrize("name", only(["ceiling", "stop_holds"], OF_THE_CORE))
def test_each_property_holds_with_a_meter_too(name, tmp_path):
    harness = runner.PROPERTIES[NAMES.index(name)](example_parameters("scheduled"), 12e6)
    assert runner.meets(harness, "prove", "PASS", tmp_path)


@pytest.mark.parametrize("name", only(["no_wrap"], NAMES))
def test_each_proof_is_reachable_and_able_to_fail(paper_file, monkeypatch, name):
    monkeypatch.setattr(runner, "PROPERTIES", [runner.PROPERTIES[NAMES.index(name)]])
    found = run_json("prove", paper_file)
    (proof,) = found["properties"]
    assert [found["passed"], *(proof[key] for key in ("proved", "covered", "fault_caught"))] == [True] * 4


@pytest.mark.soak
def test_the_ceiling_holds_for_a_12_bit_dac_with_no_carrier(tmp_path):
    rig = changed(example_design().rig, converters={"dac": "dac121s101"}, actuator={"carrier_hz": 0.0})
    assert prove_one(UnderTheCeiling, parameters_of(rig), 25e6, tmp_path).passed
