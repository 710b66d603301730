import pytest

from coanda.design.rig.reader import changed
from coanda.sim.proofs.core_properties import UnderTheCeiling
from coanda.sim.proofs.runner import prove_one
from support import example_design, parameters_of, run_json

pytestmark = pytest.mark.slow


def test_every_property_is_proved_reachable_and_able_to_fail(paper_file):
    found = run_json("prove", paper_file)
    assert found["passed"]
    assert {
        each["name"]: (each["proved"], each["covered"], each["fault_caught"]) for each in found["properties"]
    } == dict.fromkeys(
        (
            *("ceiling", "silence", "stop_time", "stop_holds", "hold_freezes"),
            *("no_wrap", "bank_swap", "bad_crc", "deadline"),
        ),
        (True, True, True),
    )


def test_the_ceiling_holds_for_a_12_bit_dac_with_no_carrier(tmp_path):
    rig = changed(example_design().rig, converters={"dac": "dac121s101"}, actuator={"carrier_hz": 0.0})
    assert prove_one(UnderTheCeiling, parameters_of(rig), 25e6, tmp_path).passed
