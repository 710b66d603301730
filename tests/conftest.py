import os
import signal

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

from coanda.host import Board
from coanda.host.link import ports
from support import PAPER, write
from virtual import serving

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, phases=[Phase.generate])
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def paper_file(tmp_path):
    return write(tmp_path / "paper.toml", PAPER)


@pytest.fixture
def server():
    """The paper's rig on a virtual board, with noise."""
    with serving() as running:
        yield running


@pytest.fixture
def board(server):
    with Board(server.url) as connected:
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
