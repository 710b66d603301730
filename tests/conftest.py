import os
import signal
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from serial.tools.list_ports_common import ListPortInfo

# Tests run two at a time on two cores, where BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("COANDA_PORT", None)
# A run in the background, or under nohup, would pass its deafness to these on to the commands that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
pytest.register_assert_rewrite("support")

import numpy as np

import lockstep
from coanda import sim
from coanda.design.comparison import Comparison
from coanda.design.identification import dynamics
from coanda.design.robust.feasibility import USUAL_LIMITS
from coanda.hdl import toolchain
from coanda.hdl.toolchain import BoardBuild, Placement
from coanda.host import Board
from coanda.host.link import ports
from coanda.sim import netlist
from coanda.workflows.controller import design as design_job
from support import PAPER, ROOT, benched, write
from virtual import serving, serving_live

lockstep.install()

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, phases=[Phase.generate])
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # ahead of the choice by -m
def pytest_collection_modifyitems(items):
    for item in items:
        if "live_server" in item.fixturenames:
            item.add_marker("live")
        if "others_data" in item.fixturenames:
            item.add_marker("others_data")
        if any(map(item.get_closest_marker, ("live", "soak", "others_data"))):
            item.add_marker("slow")


@pytest.fixture
def others_data():
    """Finds a file that is not ours to ship, below the folder that COANDA_TEST_DATA names."""

    def find(name):
        if not (path := Path(os.environ.get("COANDA_TEST_DATA", ROOT.parent / "shared")) / name).exists():
            pytest.skip(f"COANDA_TEST_DATA names no folder that holds {name}")
        return path

    return find


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def paper_file(tmp_path):
    return write(tmp_path / "paper.toml", PAPER)


@pytest.fixture
def server():
    """The paper's rig on a virtual board, with noise, in lockstep with the host."""
    with serving() as running:
        yield running


@pytest.fixture
def live_server():
    with serving_live() as running:
        yield running


@pytest.fixture
def board(server):
    with Board(server) as connected:
        yield connected


@pytest.fixture
def plug_in(monkeypatch):
    """Adds a port to those that pyserial lists."""
    listed = []
    monkeypatch.setattr(ports.list_ports, "comports", lambda: listed)

    def add(device, pid, serial_number, location):
        listed.append(port := ListPortInfo(device, skip_link_detection=True))
        port.vid, port.pid, port.serial_number, port.location = 0x403, pid, serial_number, location

    return add


@pytest.fixture
def no_verilog(monkeypatch):
    """A build is given no Verilog, which takes seconds to generate, and which only the tools would read."""
    monkeypatch.setattr(toolchain, "system_sources", lambda *_: {})


@pytest.fixture
def instant_tools(monkeypatch, no_verilog):
    """The slow tools are replaced, to test what `build` does with their results."""
    monkeypatch.setattr(BoardBuild, "synthesise", lambda self: "")
    monkeypatch.setattr(netlist, "check_netlist", lambda *_: 1)
    monkeypatch.setattr(netlist, "check_whole_netlist", lambda *_: 1)
    monkeypatch.setattr(BoardBuild, "place", lambda self: Placement(13.0, {}))
    monkeypatch.setattr(BoardBuild, "pack", lambda self: b"bits")


@pytest.fixture
def instant_verify(monkeypatch):
    """`verify` runs a short bench on a shared core."""
    monkeypatch.setattr(sim, "verify", lambda design, _, parameters, **__: benched(design, parameters))


@pytest.fixture
def fewer_tones(monkeypatch):
    monkeypatch.setattr(dynamics, "_PAPER_GRID_HZ", np.arange(10.0, 1961.0, 75.0))


@pytest.fixture
def no_rivals(monkeypatch):
    """`design` tunes no other controllers to compare with, which is most of its time."""
    monkeypatch.setattr(design_job, "compare", lambda design, _: Comparison(design, USUAL_LIMITS, None, None, [], []))
