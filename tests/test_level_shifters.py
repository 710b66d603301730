"""The circuits in the manual, in ngspice."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from manual import page
from support import ROOT, write

NETLIST = (ROOT / "docs" / "level-shifters.cir").read_text()
RANGES = {"five_in": (0, 3.3), "ten_in": (0, 3.3), "plain_in": (0, 3.3), "one_out": (-1, 1), "ten_out": (-10, 10)}
# Resistors that set one level together. Each gets a bit of the corner's number, so 32 corners give every combination.
GROUPS = (["R1", "R2"], ["R3", "R4", "R5", "R13"], ["R14", "R15"], ["R6", "R7", "R8", "R9"], ["R10", "R11", "R12"])
TOLERANCE = 0.001

needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")


def simulated(netlist):
    said = subprocess.run(["ngspice", "-b", write(Path("c.cir"), netlist)], capture_output=True, text=True, check=True)
    return {name: float(value) for name, value in re.findall(r"^(\w+) += +(\S+)", said.stdout, re.MULTILINE)}


def at_a_corner(number):
    """Each resistor, and the 2.5 V reference, at one end of its tolerance."""
    bits = {name: bit for group in (*GROUPS, ["R17", "R18", "R16"]) for bit, name in enumerate(group)} | {"Vref": 4}

    def moved(part):
        name, nodes, value, prefix = part.groups()
        factor = 1 + TOLERANCE * (1 if number >> bits[name] & 1 else -1) if name in bits else 1
        return f"{name}{nodes}{float(value) * factor}{prefix}"

    return re.sub(r"^(R\d+|Vref)( \S+ \S+ )([\d.]+)(k|meg|)$", moved, NETLIST, flags=re.MULTILINE)


def test_the_manual_gives_the_netlists_values():
    manual, units = page("wiring.md"), {"k": "kΩ", "meg": "MΩ", "p": "pF", "n": "nF", "u": "µF"}
    parts = re.findall(r"^([RC]\d+) \S+ \S+ ([\d.]+)(\w+)$", NETLIST, re.MULTILINE)
    assert len(parts) == 23
    for name, value, prefix in parts:
        assert f"{name} = {value} {units[prefix]}" in manual


@needs_ngspice
def test_each_input_is_filtered_and_no_output_is():
    found = simulated(NETLIST)
    assert [found[f"{name}_in_corner"] for name in ("five", "ten", "plain")] == pytest.approx([25e3] * 3, rel=0.03)
    assert min(found["one_out_corner"], found["ten_out_corner"]) > 1e6
    assert found["sync_level"] < 0.8  # which a follower takes for low


@needs_ngspice
@pytest.mark.slow
def test_at_every_corner_each_circuit_spans_its_range_and_is_safe():
    for found in map(simulated, map(at_a_corner, range(32))):
        for name, (low, high) in RANGES.items():
            levels = [found[f"{name}_{place}"] for place in ("low", "middle", "high")]
            assert levels == pytest.approx([low, (low + high) / 2, high], abs=0.005 * (high - low))
        assert found["ten_in_pulled"] == pytest.approx(1.65, abs=0.005)  # which is 0 V, to 30 mV
        # From power-on, through a flash, until the cable is pulled.
        assert found["e_least"] < -9.9  # ahead of the switch
        assert max(-found["ten_out_least"], found["ten_out_most"]) < 0.05
        assert max(-found["one_out_least"], found["one_out_most"]) < 0.005
