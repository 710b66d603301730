"""The circuits in the manual, in ngspice."""

import re
import shutil
import subprocess

import pytest

from manual import page
from support import ROOT

NETLIST = ROOT / "docs" / "level-shifters.cir"


def test_the_manual_gives_the_netlists_values():
    manual = page("wiring.md")
    parts = re.findall(r"^([RC]\d+) \S+ \S+ ([\d.]+)([kp])$", NETLIST.read_text(), re.MULTILINE)
    assert len(parts) == 14
    for name, value, prefix in parts:
        assert f"{name} = {value} {'kΩ' if prefix == 'k' else 'pF'}" in manual


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_each_circuit_spans_its_range_and_each_input_is_filtered():
    said = subprocess.run(["ngspice", "-b", NETLIST], capture_output=True, text=True, check=True).stdout
    found = {name: float(value) for name, value in re.findall(r"^(\w+) += +(\S+)", said, re.MULTILINE)}
    for name, low, high in (("five_in", 0, 3.3), ("ten_in", 0, 3.3), ("one_out", -1, 1), ("ten_out", -10, 10)):
        levels = [found[f"{name}_{place}"] for place in ("low", "middle", "high")]
        assert levels == pytest.approx([low, (low + high) / 2, high], abs=0.005 * (high - low))
    assert [found["five_in_corner"], found["ten_in_corner"]] == pytest.approx([25e3, 25e3], rel=0.03)
    assert min(found["one_out_corner"], found["ten_out_corner"]) > 1e6
