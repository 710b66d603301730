"""A router that never ends, played by a stand-in for nextpnr."""

import sys
from pathlib import Path

import pytest

from coanda.contract.errors import CheckError
from coanda.hdl.toolchain import FAMILIES, place_and_route
from support import write

ROUTER = """
import itertools, json, sys
seed = int(sys.argv[sys.argv.index("--seed") + 1])
for done in itertools.count(1000, 1000):
    left = max(9000 - done // 30, 5697 if seed < {good_seed} else 0)  # slow, but no stall until then
    if "--quiet" not in sys.argv:
        print(f"Info: {{done:10}} |       84        915 |   84   915 | {{left:9}}|       3.19       3.19|", flush=True)
    if not left or done > 10**7:
        break
json.dump({{"fmax": {{"clk": {{"achieved": seed}}}}, "utilization": {cells}}}, open("report.json", "w"))
"""


def routed(monkeypatch, good_seed):
    script = ROUTER.format(good_seed=good_seed, cells=dict.fromkeys(FAMILIES["ice40"].resources.values(), 0))
    write(Path("yowasp-router"), f"#!{sys.executable}{script}").chmod(0o755)
    monkeypatch.setenv("PATH", str(Path.cwd()))
    return place_and_route(["router", "--quiet"], "ice40", Path())


@pytest.mark.parametrize("good_seed", [1, 3])
def test_a_placement_that_cannot_be_routed_is_made_again(monkeypatch, good_seed):
    assert routed(monkeypatch, good_seed).fmax_mhz == good_seed


def test_but_not_for_ever(monkeypatch):
    with pytest.raises(CheckError, match="could not route any of 5 placements"):
        routed(monkeypatch, 6)
